"""The shipped driver settings, each on messages laid out as its driver's are, and real bags."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from bag_tools import (
    ROOT,
    SITE,
    distances,
    header,
    path_error,
    refusal,
    replay,
    ticks,
    write_mcap,
    write_ros1,
    write_ros2,
)

SHARED = ROOT.parent / "shared"
FRAME = "uint8 role;uint8 id;uint32 local_time;uint32 system_time;float32 voltage;"
MOTION = "float32[3] pos_3d;float32[3] eop_3d;float32[3] vel_3d;"
LAYOUTS = {
    "nlink_parser/msg/LinktrackNode2": "uint8 role;uint8 id;float32 dis;float32 fp_rssi",
    "nlink_parser/msg/LinktrackNodeframe2": FRAME + MOTION + "LinktrackNode2[] nodes",
    "nlink_parser/msg/LinktrackNodeframe3": FRAME + "LinktrackNode2[] nodes",
    "nlink_parser/msg/LinktrackTagframe0": FRAME
    + MOTION
    + "float32[8] dis_arr;float32[3] angle_3d",
    "range_msgs/msg/P2PRange": "std_msgs/Header header;uint8 RADIO=1;uint8 radiation_type;"
    "uint64 source_id;uint8 source_type;uint64 destination_id;uint8 destination_type;"
    "float64 rssi;float64 range;float64 variance",
    "mrpt_msgs/msg/SingleRangeBeaconObservation": "float64 range;int32 id",
    "mrpt_msgs/msg/ObservationRangeBeacon": "std_msgs/Header header;"
    "geometry_msgs/Pose sensor_pose_on_robot;float64 sensor_std_range;"
    "SingleRangeBeaconObservation[] sensed_data",
    "kit/msg/Peer": "string[] notes;string name;int16 cm",
    "kit/msg/Scan": "bool ok;float64[] unused;Peer[] peers",
}
TYPES = {name: layout.replace(";", "\n") for name, layout in LAYOUTS.items()}
TAG = 2**64 - 3
SCAN_IDL = """================================================================================
IDL: kit/msg/Scan
#include "kit/msg/Peer.idl"
module kit { module msg {
  module Scan_Constants { const string NAME = "a;{b"; };
  @verbatim (language="comment", text="One (\\") scan.")
  struct Scan { boolean ok; sequence<double> unused; sequence<kit::msg::Peer, 8> peers; };
}; };
================================================================================
IDL: kit/msg/Peer
module kit { module msg { typedef short length; // centimetres
  struct Peer { sequence<string<9>> notes; string name; @default (value=0) length cm; };
}; };
"""
SCAN = ["input.ranges.range=peers[].cm", "input.ranges.to=peers[].name", "input.ranges.unit=cm"]


def reports(driver, time_s):
    """Each message of one round of ranging, as (topic, type, fields)."""
    ranges, stamp = distances(time_s), {"header": header(time_s)}
    if driver.startswith("nooploop"):
        frame = driver.split("_")[1]
        nodes = [{"id": id, "dis": it} for id, it in reversed(ranges.items())]
        fields = {"id": 9, "nodes": nodes, "dis_arr": [*ranges.values(), 0, 0, 0, 0]}
        yield f"/nlink_linktrack_{frame}", f"nlink_parser/msg/Linktrack{frame.title()}", fields
    elif driver == "mrpt_beacon":
        sensed = [{"id": id, "range": it} for id, it in ranges.items()]
        sensed.append({"id": -1, "range": 3.0})
        yield "/beacon", "mrpt_msgs/msg/ObservationRangeBeacon", stamp | {"sensed_data": sensed}
    elif driver == "scan":
        peers = [
            {"notes": ["a"] * id, "name": str(id), "cm": round(100 * it)}
            for id, it in ranges.items()
        ]
        yield "/scan", "kit/msg/Scan", {"peers": peers}
    for id, it in ranges.items():
        if driver == "p2p_range":
            source, destination = (TAG, id) if id % 2 else (id, TAG)
            ends = {"source_id": source, "destination_id": destination, "variance": 0.0025}
            yield "/range", "range_msgs/msg/P2PRange", stamp | ends | {"range": it}
        elif driver == "sensor_msgs_range":
            yield f"/uwb/{TAG}/{id}", "sensor_msgs/msg/Range", stamp | {"range": it}


def messages(driver):
    return [(topic, name, at, it) for at in ticks(160) for topic, name, it in reports(driver, at)]


def check(result):
    assert result.summary["received"]["ranges"] == 640 and result.warnings == ""
    assert path_error(result) < 0.1


@pytest.mark.parametrize("write", [write_ros1, write_ros2])
@pytest.mark.parametrize(
    "file", sorted((ROOT / "config/drivers").iterdir()), ids=lambda it: it.stem
)
def test_shipped_settings(file, write, tmp_path):
    bag, out = write(tmp_path / "b.bag", messages(file.stem), types=TYPES), tmp_path / "out"
    site = [*SITE, f"tags.{TAG}=[0, 0, 0]"]
    check(replay(bag, out, *site, flags=["--config", file]))
    check(replay(bag, out, *site, f"input.ranges.driver={file.stem}"))
    if file.stem == "sensor_msgs_range":
        assert "input.ranges.topic" in refusal(bag, out, *site)
    else:
        check(replay(bag, out, *site))


def test_an_unnamed_tag_and_a_wrong_field_are_explained(tmp_path):
    bag = write_mcap(tmp_path / "b.mcap", messages("p2p_range"), types=TYPES)
    message = refusal(bag, tmp_path, *SITE)
    assert "tags.<id>" in message and f'"{TAG}" is in every range' in message
    wrong = ["input.ranges.topic=range", "input.ranges.range=dist", "input.ranges.to=source_id"]
    message = refusal(bag, tmp_path, *wrong)
    assert "no field `dist`" in message and "destination_id" in message


@pytest.mark.parametrize("idl", [None, SCAN_IDL], ids=["msg", "idl"])
def test_a_new_driver_is_found_by_its_fields(idl, tmp_path):
    bag = write_mcap(tmp_path / "b.mcap", messages("scan"), types=TYPES, idl=idl)
    check(replay(bag, tmp_path, *SITE, *SCAN))


def test_definitions_from_a_folder(tmp_path):
    bag = write_ros2(tmp_path / "b", messages("scan"), types=TYPES)
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as connection:
        connection.executescript("DROP TABLE message_definitions")
    assert "input.definitions" in refusal(bag, tmp_path, *SITE, *SCAN)
    (tmp_path / "kit/msg").mkdir(parents=True)
    for name in ("kit/msg/Scan", "kit/msg/Peer"):
        (tmp_path / f"{name}.msg").write_text(TYPES[name])
    check(replay(bag, tmp_path, *SITE, *SCAN, f"input.definitions={tmp_path}"))


real = pytest.mark.skipif(not (SHARED / "bags").is_dir(), reason="../shared/bags is absent")


@real
@pytest.mark.parametrize(
    ("bag", "dataset", "fields"),
    [
        ("data_example.bag", "ntu_vicon", "range=distance to=responder_id"),
        ("ISAS-Walk1.bag", "isas_walk1", "range=ranges[].range to=ranges[].id valid=ranges[].ra"),
    ],
)
def test_a_real_bag_agrees_with_its_log_folder(bag, dataset, fields, tmp_path):
    folder = SHARED / "datasets" / dataset
    # The folder has no IMU.
    settings = ["input.imu.topic=none", *(f"input.ranges.{field}" for field in fields.split())]
    flags = ["--config", folder / "config.yaml"]
    ours, theirs = (
        replay(SHARED / "bags" / bag, tmp_path, *settings, flags=flags),
        replay(folder, tmp_path),
    )
    assert ours.summary["received"] == theirs.summary["received"]
    # The folder's times start at zero, and its values are rounded to milliseconds and millimetres.
    times = ours.path[:, 0] - ours.path[-1, 0] + theirs.path[-1, 0]
    between = [np.interp(times, theirs.path[:, 0], theirs.path[:, axis]) for axis in (1, 2, 3)]
    assert np.median(np.linalg.norm(ours.path[:, 1:4] - np.column_stack(between), axis=1)) < 0.01


@real
def test_a_real_bags_imu_is_found_by_its_type(tmp_path):
    fields = ["input.ranges.range=distance", "input.ranges.to=responder_id"]
    flags = ["--config", SHARED / "datasets/ntu_vicon/config.yaml"]
    summary = replay(SHARED / "bags/data_example.bag", tmp_path, *fields, flags=flags).summary
    assert summary["input"]["sources"]["imu"] == ["/imu/data"] and summary["received"]["imu"] > 1000
    assert not any(reason.startswith("imu_") for reason in summary["rejected"])


@real
def test_a_real_bag_with_a_topic_for_each_pair(tmp_path):
    bag = SHARED / "bags/tiers_shortbag"
    settings = ["input.ranges.topic=/uwb/tof/n_{from}/n_{to}/distance", "tags.1=[0, 0, 0]"]
    assert "input.odometry.topic=/turtle02/odom" in refusal(bag, tmp_path, *settings)
    result = replay(
        bag, tmp_path, *settings, "input.odometry.topic=/cali/turtle01/odom", "dimensions=2"
    )
    assert result.summary["received"] == {"ranges": 4020, "odometry": 338, "altitude": 0, "imu": 0}
    assert len(result.summary["input"]["sources"]["ranges"]) == 28
    assert sum(result.summary["beacons"].values()) == 7 and np.isfinite(result.path).all()
