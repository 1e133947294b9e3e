"""`tdoa` and `fix` in, and `fix/filtered` out."""

import math

import pytest
import yaml
from harness import header, range_message, seconds, xyz
from kit import geodetic
from ro_slam.msg import Range, RangeDifference
from sensor_msgs.msg import NavSatFix, NavSatStatus
from test_parameters import dump

ANCHORS = {"a": (0, 0, 0), "b": (12, 0, 4), "c": (12, 10, 0.5), "d": (0, 10, 3.5)}


def test_geodetic_anchors_give_the_pose_as_a_fix_and_survive_a_dump(client, tmp_path):
    anchors = [f"geodetic_anchors.{id}:={geodetic(*at)}" for id, at in ANCHORS.items()]
    fixes = client.listen("fix/filtered", NavSatFix)
    first = client.start_slam(*anchors, "range.sigma:=0.05")
    client.advertise({"ranges": Range})
    for step, (id, at) in enumerate([*ANCHORS.items()] * 60):
        range_m = math.dist(at, (4, 3, 1)) + 0.01 * math.sin(step)
        client.play([("ranges", range_message(1 + step / 40, id, range_m))])
    client.until(lambda: fixes and client.poses and seconds(fixes[-1]) > 6.9)
    client.until(lambda: seconds(client.poses[-1]) == seconds(fixes[-1]))
    fix, pose = fixes[-1], client.poses[-1].pose
    assert xyz(pose.pose.position) == pytest.approx([4, 3, 1], abs=0.3)
    expected = geodetic(*xyz(pose.pose.position))
    assert [fix.latitude, fix.longitude] == pytest.approx(expected[:2], abs=1e-8)
    assert fix.altitude == pytest.approx(expected[2], abs=1e-3)
    assert fix.position_covariance[[0, 4, 8]] == pytest.approx(
        pose.covariance[[0, 7, 14]], rel=1e-4
    )
    assert (fix.header.frame_id, fix.status.status) == ("base_link", NavSatStatus.STATUS_FIX)
    assert float(client.values["georeference.latitude"]) == 47

    values = dump(client)
    assert "anchors.a" not in values
    first.terminate()
    first.wait()
    file = tmp_path / "dump.yaml"
    file.write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))
    client.start_slam(file=file)
    assert dump(client) == values


def test_differences_and_fixes_are_counted_and_no_fix_is_no_fault(client):
    client.start_slam("input.gnss.topic:=receiver")
    client.advertise({"tdoa": RangeDifference, "receiver": NavSatFix})
    for step in range(20):
        stamp = header(1 + step / 10)
        ends = {"from_id": "robot", "a_id": "a", "b_id": "a" if step < 2 else "b"}
        difference = RangeDifference(header=stamp, difference=-1 - step / 100, **ends)
        status = NavSatStatus(status=-1 if step < 5 else 0)
        fix = NavSatFix(header=stamp, status=status, latitude=47.0, longitude=8.0, altitude=500.0)
        client.play([("tdoa", difference), ("receiver", fix)])
    client.until(lambda: (client.count("received.tdoa"), client.count("received.gnss")) == (20, 15))
    counts = ["events.gnss_no_fix", "rejected.same_ends", "rejected.undecodable"]
    assert [client.count(key) for key in counts] == [5, 2, 0]


def test_the_simulator_publishes_both(client):
    differences, fixes = client.listen("tdoa", RangeDifference), client.listen("fix", NavSatFix)
    client.start("sim_node", "scenario:=tdoa", "gnss.enabled:=true", "duration:=1", "speedup:=5")
    client.until(lambda: len(differences) > 150 and len(fixes) == 5)
    assert {it.b_id for it in differences} == {f"A{number}" for number in range(1, 9)}
    assert [fixes[0].latitude, fixes[0].longitude] == pytest.approx([47, 8], abs=1e-4)
    assert fixes[0].position_covariance[0] == pytest.approx(0.6**2 + 0.05**2)
