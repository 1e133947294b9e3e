"""Inputs as they come in the field: in bursts, late, broken, looping, or not at all."""

import math

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from harness import distance, header, places, range_message, seconds
from nav_msgs.msg import Path
from ro_slam.msg import Range
from sensor_msgs.msg import FluidPressure
from visualization_msgs.msg import MarkerArray


def steady_ranges(count, rate_hz):
    return [("ranges", range_message(1 + i / rate_hz, f"b{i % 5}", 5.0)) for i in range(count)]


@pytest.mark.parametrize("reliable_publisher", [True, False])
def test_a_burst_of_500_loses_nothing(client, reliable_publisher):
    client.start_slam(reliable=False)
    client.advertise({"ranges": Range}, reliable=reliable_publisher)
    client.play(steady_ranges(500, 70), rate_hz=None)
    client.until(lambda: client.count("received.ranges") == 500)
    assert client.count("rejected.late") == 0


def test_2000_ranges_a_second_lose_nothing(client):
    client.start_slam(reliable=False)
    client.advertise({"ranges": Range}, reliable=False)
    client.play(steady_ranges(6000, 2000), rate_hz=2000)
    client.until(lambda: client.count("received.ranges") == 6000)


def test_late_messages_are_put_back_in_order(client, log):
    client.start_slam(file=log.config)
    client.play(log.between(0, 40))
    in_order = places(client.until_map_of(40))
    assert client.call("reset").success
    client.until(lambda: len(client.maps[-1].beacons) == 4)

    def arrival_s(pair):
        topic, message = pair
        is_delayed = topic == "ranges" and message.header.stamp.nanosec % 3 == 0
        return seconds(message) + (0.2 if is_delayed else 0)

    client.play(sorted(log.between(0, 40), key=arrival_s))
    client.until_map_of(40)
    client.until(lambda: client.count("received.ranges") == 2 * len(log.between(0, 40, ["ranges"])))
    client.spin_for(1)
    shuffled = places(client.maps[-1])
    assert client.count("rejected.late") == 0
    assert max(distance(shuffled[name], in_order[name]) for name in in_order) < 0.05


def test_poses_go_on_from_odometry_when_ranges_stop(client, log):
    client.start_slam(file=log.config)
    client.play(log.between(0, 20) + log.between(20, 35, ["odom"]))
    client.until(lambda: client.poses and seconds(client.poses[-1]) > 34.9)
    coasting = [pose for pose in client.poses if seconds(pose) > 20]
    assert len(coasting) >= 15 * 29
    assert log.error_m(coasting[-1]) < 1.5
    assert coasting[-1].pose.covariance[0] > 2 * coasting[0].pose.covariance[0]
    client.until(lambda: "ranges input has been silent" in client.status.message)


def test_poses_keep_their_inputs_stamps_to_the_nanosecond(client):
    client.start_slam()
    messages = [range_message(1_800_000_000 + i / 10, "b", 5.0) for i in range(30)]
    for message in messages:
        message.header.stamp.nanosec += 123
    client.play([("ranges", message) for message in messages])
    client.until(
        lambda: client.poses and client.poses[-1].header.stamp == messages[-1].header.stamp
    )
    assert {pose.header.stamp.nanosec % 1000 for pose in client.poses} == {123}


def test_silence_is_reported_even_when_nothing_arrives(client, log):
    client.start_slam("use_sim_time:=true", file=log.config)
    client.until(lambda: "silent since the start" in client.status.message)
    assert client.status.level == DiagnosticStatus.WARN
    client.play(log.between(0, 2))
    client.until(lambda: "silent" not in client.status.message)
    for name in ["ranges", "odometry", "altitude"]:
        client.until(lambda name=name: f"{name} input has been silent" in client.status.message)


def test_a_looping_bag_starts_afresh_and_one_late_message_does_not(client, log):
    pictures = client.listen("markers", MarkerArray)
    paths = client.listen("path", Path)
    client.start_slam("map.frequency:=2", file=log.config)
    stale = log.between(0, 1, ["ranges"])[:1]
    client.play(log.between(0, 20) + stale + log.between(20, 30))
    client.until(lambda: client.count("rejected.late") == 1 and seconds(paths[-1]) > 29.9)
    assert client.count("resets") == 0 and seconds(paths[-1].poses[0]) < 1

    # The lap's end and the next one's start reach the node in one burst.
    lap = [pair for pair in log.between(0, 2) if getattr(pair[1], "to_id", "A1").startswith("A")]
    lap = [pair for pair in lap if getattr(pair[1], "from_id", "robot") == "robot"]
    client.play(log.between(30, 32) + lap, rate_hz=None)
    client.until(lambda: client.count("resets") == 1 and 1.9 < seconds(paths[-1]) <= 2)
    client.until(lambda: seconds(pictures[-1].markers[0]) <= 2)
    labels = [marker.text for marker in pictures[-1].markers if marker.ns == "labels"]
    assert labels == ["A1", "A2", "A3", "A4"]
    assert all(seconds(pose) <= 2 for pose in paths[-1].poses)


def test_bad_values_are_counted_and_do_no_harm(client, log):
    client.start_slam(file=log.config)
    client.play(log.between(0, 5))
    client.advertise({"pressure": FluidPressure})
    values = [math.nan, math.inf, 0.0, -1.0, 4e5]
    bad = [
        ("ranges", range_message(5.001 + i / 1e3, "A1", value)) for i, value in enumerate(values)
    ]
    bad += [("ranges", range_message(time_s, "A1", 20.0)) for time_s in [0, 2e9]]
    bad += [("ranges", range_message(5.01, name, 9.0)) for name in ["corrupt", "x" * 100, ""]]
    bad += [("pressure", FluidPressure(header=header(5.01), fluid_pressure=math.nan))]
    client.play(bad + log.between(5, 15))
    assert "corrupt" not in places(client.until_map_of(15))
    expected = {
        "range_not_finite": 2,
        "range_not_positive": 2,
        "range_too_long": 1,
        "stamp_zero": 1,
        "stamp_far_future": 1,
        "bad_id": 2,
        "altitude_implausible": 1,
    }
    client.until(lambda: {key: client.count(f"rejected.{key}") for key in expected} == expected)
    assert client.status.level == DiagnosticStatus.WARN and client.count("resets") == 0
    assert max(log.error_m(pose) for pose in client.poses) < 1.5


def test_stamps_too_old_to_predict_from_are_reported(client):
    client.start_slam("predict_to_current_time:=true")
    client.play(steady_ranges(100, 70))
    client.until(lambda: "behind the node's clock" in client.status.message)
    assert not client.poses


def test_a_driver_that_stamps_nothing_goes_by_arrival(client, log):
    slam = client.start_slam(file=log.config)
    before_s = client.node.get_clock().now().nanoseconds / 1e9
    ranges = [message for _, message in log.between(0, 1, ["ranges"]) if message.from_id == "robot"]
    client.play([("ranges", range_message(0, it.to_id, it.range)) for it in ranges], rate_hz=70)
    client.until(lambda: client.poses and client.count("received.ranges") == len(ranges))
    assert seconds(client.poses[0]) > before_s and client.count("rejected.stamp_zero") == 0
    slam.terminate()
    assert "times of arrival" in slam.stdout.read()
