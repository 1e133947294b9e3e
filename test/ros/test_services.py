"""Resetting, and saving and loading a map."""

import math

import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from harness import distance, places, seconds, xyz
from nav_msgs.msg import Path
from visualization_msgs.msg import MarkerArray


def test_reset_clears_the_map_the_path_and_the_markers(client, log):
    pictures = client.listen("markers", MarkerArray)
    paths = client.listen("path", Path)
    client.start_slam("map.frequency:=2", file=log.config)
    client.play(log.between(0, 10))
    assert len(client.until_map_of(10).beacons) == 14
    client.until(lambda: paths and paths[-1].poses)
    assert client.call("reset").success
    client.until(lambda: len(client.maps[-1].beacons) == 4 and not paths[-1].poses)
    client.until(
        lambda: {marker.ns for marker in pictures[-1].markers} == {"", "anchors", "labels"}
    )
    client.play(log.between(0, 5))
    assert len(client.until_map_of(5).beacons) == 14


def test_a_saved_map_relocalises_a_new_flight(client, log, tmp_path):
    first = client.start_slam(file=log.config)
    client.play(log.between(0, 70))
    mapped = places(client.until_map_of(70))
    answer = client.call("save_map")
    assert answer.success and str(tmp_path / "map.yaml") in answer.message
    assert yaml.safe_load((tmp_path / "map.yaml").read_text())
    first.terminate()
    first.wait()

    client.start_slam("map.load:=map.yaml")
    loaded = places(client.maps[-1])
    assert max(distance(loaded[name], mapped[name]) for name in mapped) < 1e-3
    client.spin_for(1)
    client.play(log.between(70, 90))
    client.until(lambda: client.poses and seconds(client.poses[-1]) > 89.9)
    assert max(log.error_m(pose) for pose in client.poses if seconds(pose) > 80) < 1.0


def test_a_map_that_cannot_be_saved_is_refused_with_the_cause(client, log, tmp_path):
    (tmp_path / "file").write_text("no folder")
    client.start_slam("map.save:=file/map.yaml", file=log.config)
    answer = client.call("save_map")
    assert not answer.success and "file" in answer.message
    assert client.call("reset").success


def test_an_empty_map_does_not_replace_a_saved_one(client, log, tmp_path):
    (tmp_path / "map.yaml").write_text("yesterday's survey")
    client.start_slam(file=log.config)
    answer = client.call("save_map")
    assert not answer.success and "empty" in answer.message
    assert (tmp_path / "map.yaml").read_text() == "yesterday's survey"


def test_initialpose_places_the_vehicle_unless_it_is_in_another_frame(client, log):
    client.start_slam()
    client.play(log.between(0, 1))
    client.advertise({"initialpose": PoseWithCovarianceStamped})
    for frame, x_m in [("map", 20.0), ("odom", -20.0)]:
        message = PoseWithCovarianceStamped()
        message.header.frame_id, message.pose.pose.position.x = frame, x_m
        message.pose.pose.orientation.z = message.pose.pose.orientation.w = math.sqrt(0.5)
        client.play([("initialpose", message)])
    client.spin_for(0.3)
    client.play(log.between(1, 1.5))
    client.until(lambda: client.poses and seconds(client.poses[-1]) > 1.4)
    pose = client.poses[-1].pose.pose
    assert distance(xyz(pose.position)[:2], [20, 0]) < 1.5
    assert abs(2 * math.atan2(pose.orientation.z, pose.orientation.w) - math.pi / 2) < 0.5
