"""`replay --mcap`, through two readers that share no code with ours."""

import csv
import json
import struct
from collections import defaultdict

import numpy as np
import pytest
from bag_tools import run
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory
from rosbags.typesys import Stores, get_typestore

# The definitions that ROS itself ships, so that a slip in the bag's own would show.
JAZZY = get_typestore(Stores.ROS2_JAZZY)


class Result:
    def __init__(self, log, out, *flags):
        done = run("replay", log, "--out", out, "--mcap", *flags)
        assert done.returncode == 0, done.stderr
        self.out, self.summary = out, json.loads((out / "summary.json").read_text())
        self.records, self.times_ns = defaultdict(list), []
        with open(out / "result.mcap", "rb") as file:
            for schema, channel, record in make_reader(file).iter_messages(log_time_order=False):
                self.records[channel.topic].append((schema, record.data))
                self.times_ns.append(record.log_time)
        self._decoders = DecoderFactory()

    def read(self, topic, part=slice(None)):
        """By the definitions in the bag."""
        records = self.records[topic][part]
        return [self._decoders.decoder_for("cdr", schema)(data) for schema, data in records]

    def rows(self, name):
        return list(csv.DictReader((self.out / name).read_text().splitlines()))


def simulated(folder, *settings):
    flags = [f"--set={it}" for it in ["beacons.count=3", *settings]]
    assert run("simulate", "--out", folder, *flags).returncode == 0
    return folder


def xyz(point):
    return [point.x, point.y, point.z]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    log = simulated(tmp_path_factory.mktemp("log"), "duration=12", "imu.enabled=true")
    return Result(log, tmp_path_factory.mktemp("out"), "--set=frame.geodetic=[47,8,500]")


def test_every_standard_message_is_laid_out_as_ros_defines_it(result):
    outputs = "pose odometry/filtered fix/filtered integrity tf beacons markers path diagnostics"
    others = "ranges odom imu altitude truth/pose truth/markers"
    views = "view/hypotheses view/path view/pose view/id_B1/sigma"
    assert {f"/{it}" for it in f"{outputs} {others} {views}".split()} <= result.records.keys()
    for topic, records in result.records.items():
        schema, data = records[-1]
        assert result.read(topic, slice(-1, None))
        if not schema.name.startswith("ro_slam/"):
            message = JAZZY.deserialize_cdr(data, schema.name)
            assert bytes(JAZZY.serialize_cdr(message, schema.name)) == data, topic


def test_the_topics_agree_with_the_files(result):
    path = np.loadtxt(result.out / "trajectory.tum")
    assert len(result.records["/pose"]) == len(result.records["/integrity"]) == len(path)
    poses = result.read("/pose", slice(None, None, 20))
    stamps_s = [it.header.stamp.sec + it.header.stamp.nanosec / 1e9 for it in poses]
    assert stamps_s == pytest.approx(path[::20, 0], abs=1e-6)
    assert [xyz(it.pose.pose.position) for it in poses] == pytest.approx(path[::20, 1:4], abs=1e-6)
    for message, row in zip(result.read("/integrity"), result.rows("integrity.csv"), strict=True):
        assert ["starting", "tracking", "degraded", "lost"][message.state] == row["state"]
        assert message.horizontal == pytest.approx(float(row["horizontal"]), abs=1e-4)
    for topic, name in [("/ranges", "ranges"), ("/odom", "odometry"), ("/imu", "imu")]:
        assert len(result.records[topic]) == result.summary["received"][name]
    final = {it.id: xyz(it.position) for it in result.read("/beacons", slice(-1, None))[0].beacons}
    for row in result.rows("beacons.csv"):
        assert final[row["id"]] == pytest.approx([float(row[axis]) for axis in "xyz"])
    links = {(it.header.frame_id, it.child_frame_id) for it in transforms(result)}
    assert links == {("map", "odom"), ("odom", "base_link")}


def transforms(result):
    return [it.transforms[0] for it in result.read("/tf", slice(-20, None))]


def test_the_markers_and_the_cloud_show_the_hypotheses(result):
    early = slice(10, 11)
    (beacons,), (markers,) = result.read("/beacons", early), result.read("/markers", early)
    ambiguous = [it for it in beacons.beacons if it.state == 1]
    hypotheses = sorted(xyz(it.position) for beacon in ambiguous for it in beacon.hypotheses)
    drawn = [xyz(it) for each in markers.markers if each.ns == "hypotheses" for it in each.points]
    assert len(hypotheses) > 3 * len(ambiguous) > 0 and sorted(drawn) == hypotheses
    (cloud,) = result.read("/view/hypotheses", early)
    assert [it.name for it in cloud.fields] == ["x", "y", "z", "weight", "rgb"]
    points = np.array(list(struct.iter_unpack("<4f4x", bytes(cloud.data))))
    assert len(points) == cloud.width == sum(len(it.hypotheses) for it in beacons.beacons)
    assert points[:, 3].sum() == pytest.approx(len(beacons.beacons), rel=1e-3)
    assert np.linalg.norm(points[:, :3] - hypotheses[0], axis=1).min() < 1e-4


def test_the_bag_replays_as_its_log_did(result, tmp_path):
    log = result.summary["input"]["sources"]["ranges"][0].removesuffix("ranges.csv")
    bag = result.out / "result.mcap"
    assert run("replay", bag, "--config", f"{log}config.yaml", "--out", tmp_path).returncode == 0
    again, first = [np.loadtxt(it / "trajectory.tum") for it in (tmp_path, result.out)]
    assert again[-1] == pytest.approx(first[-1], abs=0.01)


def test_wild_and_negative_stamps_leave_the_time_line_alone(tmp_path):
    log = simulated(tmp_path / "log", "duration=4", "odometry.enabled=false")
    (log / "altitude.csv").unlink()
    header, *rows = (log / "ranges.csv").read_text().splitlines()
    rows = [f"{float(time) - 2},{rest}" for time, rest in (row.split(",", 1) for row in rows)]
    wild = [f"{time},robot,A1,5,0" for time in ("4e9", "nan")]
    (log / "ranges.csv").write_text("\n".join([header, *rows, *wild]))
    result = Result(log, tmp_path / "out")
    assert len(result.records["/ranges"]) == len(rows) + len(wild)
    assert result.times_ns == sorted(result.times_ns)
    assert result.times_ns[-1] - result.times_ns[0] == pytest.approx(4e9, abs=2e8)
    assert "result.mcap is from an earlier run" in run("replay", log, "--out", result.out).stderr
