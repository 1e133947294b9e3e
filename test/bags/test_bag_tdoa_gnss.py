"""Differences and fixes in bags of independent writers, and ours in an independent reader."""

import csv

import pytest
from bag_tools import (
    ANCHORS,
    SITE,
    distances,
    flight,
    header,
    refusal,
    replay,
    run,
    ticks,
    write_mcap,
    write_ros1,
    write_ros2,
)
from rosbags.highlevel import AnyReader

DIFFERENCE, FIX = "ro_slam/msg/RangeDifference", "sensor_msgs/msg/NavSatFix"


def differences(topic="/uav/tdoa"):
    for step, time_s in enumerate(ticks(64)):
        a, b = step % len(ANCHORS), (step + 1) % len(ANCHORS)
        fields = {"header": header(time_s), "from_id": "robot", "a_id": str(a), "b_id": str(b)}
        fields["difference"] = distances(time_s)[b] - distances(time_s)[a]
        yield topic, DIFFERENCE, time_s, fields


def fixes(topic="/gps/fix"):
    """Ten, of which the last three say that there is no fix."""
    for step, time_s in enumerate(ticks(40)[::4]):
        place = {"latitude": 47.0, "longitude": 8.0, "altitude": 500.0}
        status = {"status": {"status": -1 if step >= 7 else 0}}
        yield topic, FIX, time_s, {"header": header(time_s)} | status | place


@pytest.mark.parametrize("write", [write_ros2, write_mcap, write_ros1])
def test_both_are_found_by_their_types_and_a_fused_fix_is_not(write, tmp_path):
    fused = [*fixes("/fix/filtered"), *fixes("/mavros/global_position/global")]
    name = {write_ros2: "b", write_mcap: "b.mcap", write_ros1: "b.bag"}[write]
    bag = write(tmp_path / name, [*flight(64), *differences(), *fixes(), *fused])
    summary = replay(bag, tmp_path / "out", *SITE).summary
    assert (summary["received"]["tdoa"], summary["received"]["gnss"]) == (64, 7)
    assert summary["input"]["skipped"] == {"gnss_no_fix": 3}
    assert summary["input"]["sources"]["gnss"] == ["/gps/fix"]


def test_of_two_receivers_none_is_used_until_one_is_named(tmp_path):
    bag = write_mcap(tmp_path / "b.mcap", [*flight(64), *fixes(), *fixes("/rtk/fix")])
    result = replay(bag, tmp_path / "out", *SITE)
    assert "gnss" not in result.summary["received"]
    assert "--set input.gnss.topic=/rtk/fix" in result.warnings
    named = replay(bag, tmp_path / "out", *SITE, "input.gnss.topic=/rtk/fix")
    assert named.summary["received"]["gnss"] == 7


def test_differences_need_no_ranges_and_are_never_read_as_ranges(tmp_path):
    bag = write_mcap(tmp_path / "b.mcap", list(differences()))
    # Whatever the estimator would make of them, this shows that they reach it.
    assert "no difference has the vehicle's radio" in refusal(bag, tmp_path, "tags.t=[0, 0, 0]")
    as_ranges = ["topic=/uav/tdoa", "range=difference", "to=b_id"]
    assert "(TDoA)" in refusal(bag, tmp_path, *[f"input.ranges.{it}" for it in as_ranges])


def test_a_simulated_bag_holds_what_its_folder_does(tmp_path):
    settings = ["duration=1", "gnss.enabled=true", "range.report_variance=true"]
    for log in ["log", "log.mcap"]:
        done = run("simulate", "--scenario=tdoa", "--out", tmp_path / log, settings=settings)
        assert done.returncode == 0, done.stderr
    with AnyReader([tmp_path / "log.mcap"]) as reader:
        read = [(it.topic, reader.deserialize(raw, it.msgtype)) for it, _, raw in reader.messages()]

    def rows(name):
        return list(csv.reader((tmp_path / "log" / name).read_text().splitlines()))[1:]

    tdoa = [it for topic, it in read if topic == "/tdoa"]
    assert len(tdoa) > 150 and [
        [it.from_id, it.a_id, it.b_id, it.difference, it.variance] for it in tdoa
    ] == [[*row[1:4], *map(float, row[4:])] for row in rows("tdoa.csv")]
    gnss = [it for topic, it in read if topic == "/fix"]
    for fix, row in zip(gnss, rows("gnss.csv"), strict=True):
        sigmas = fix.position_covariance[[4, 8]] ** 0.5
        found = [fix.latitude, fix.longitude, fix.altitude, *sigmas]
        assert found == pytest.approx([float(it) for it in row[1:]], abs=1e-12)
    assert [(it.status.status, it.position_covariance_type) for it in gnss] == [(0, 2)] * 5
