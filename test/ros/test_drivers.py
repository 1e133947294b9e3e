"""Ranges from messages that are not ours."""

import pytest
from harness import distance, header, places, seconds
from sensor_msgs.msg import Range as SensorRange
from shape_msgs.msg import Plane
from std_msgs.msg import Float32MultiArray
from test_radio_msgs.msg import Frame, Peer

ANCHORS = {0: [0, 0, 0], 1: [10, 0, 3], 2: [10, 10, 0], 3: [0, 10, 3], 4: [5, 5, 8]}
ROBOT = [3.0, 4.0, 1.5]
RANGES_M = {name: distance(place, ROBOT) for name, place in ANCHORS.items()}
TIMES_S = [1 + step / 20 for step in range(100)]


def start(client, tmp_path, remaps=(), **settings):
    anchors = "".join(f"      '{name}': {place}\n" for name, place in ANCHORS.items())
    lines = "".join(f"    input.ranges.{key}: '{value}'\n" for key, value in settings.items())
    file = tmp_path / "driver.yaml"
    file.write_text(
        f"/**:\n  ros__parameters:\n    range.sigma: 0.1\n    anchors:\n{anchors}{lines}"
    )
    client.start_slam(file=file, reliable=False, remaps=remaps)


def assert_located(client, ranges):
    client.until(lambda: client.poses and client.count("received.ranges") == ranges)
    position = client.poses[-1].pose.pose.position
    assert distance([position.x, position.y, position.z], ROBOT) < 0.1


def test_an_array_in_millimetres_from_a_package_named_at_build_time(client, tmp_path):
    fields = {"range": "peers[].distance_mm", "to": "peers[].address"}
    start(client, tmp_path, topic="uwb", unit="mm", **fields)
    client.advertise({"uwb": Frame})
    ranges_m = RANGES_M | {4660: 6.0}
    peers = [Peer(address=name, distance_mm=round(1000 * m)) for name, m in ranges_m.items()]
    client.play([("uwb", Frame(header=header(t), peers=peers)) for t in TIMES_S], rate_hz=500)
    assert_located(client, 600)
    assert "4660" in places(client.until_map_of(TIMES_S[-1]))


def test_one_topic_for_each_pair(client, tmp_path):
    start(client, tmp_path, topic="uwb/{from}/to_{to}", range="range")
    topics = {f"uwb/robot/to_{name}": range_m for name, range_m in RANGES_M.items()}
    client.node.create_publisher(SensorRange, "another_vehicle/uwb/robot/to_1", 1)
    client.advertise(dict.fromkeys(topics, SensorRange), reliable=False)
    client.play(
        (topic, SensorRange(header=header(time_s), range=range_m))
        for time_s in TIMES_S
        for topic, range_m in topics.items()
    )
    assert_located(client, 500)
    assert client.node.count_subscribers("another_vehicle/uwb/robot/to_1") == 0


def test_messages_with_no_header_take_the_time_of_arrival(client, tmp_path):
    start(client, tmp_path, range="data[]", unit="cm")
    client.advertise({"ranges": Float32MultiArray})
    message = Float32MultiArray(data=[100 * range_m for range_m in RANGES_M.values()])
    before_s = client.node.get_clock().now().nanoseconds / 1e9
    client.play([("ranges", message)] * 100, rate_hz=30)
    assert_located(client, 500)
    assert before_s < seconds(client.poses[-1]) < client.node.get_clock().now().nanoseconds / 1e9


@pytest.mark.parametrize(
    ("remap", "settings"),
    [
        ("ranges:=ranges", {"type": "std_msgs/msg/Float32MultiArray"}),
        ("ranges:=uwb", {"topic": "kit"}),
        ("slam_node:kit:=uwb", {"topic": "kit"}),
    ],
)
def test_a_launch_files_remapping_applies_to_a_driver(client, tmp_path, remap, settings):
    start(client, tmp_path, remaps=[remap], range="data[]", **settings)
    client.advertise({"uwb": Float32MultiArray})
    client.play([("uwb", Float32MultiArray(data=[1.0]))])
    client.until(lambda: client.count("received.ranges") == 1)


def test_a_wrong_field_is_named_in_the_diagnostics(client, tmp_path):
    start(client, tmp_path, range="distances[]")
    client.advertise({"ranges": Float32MultiArray})
    client.play([("ranges", Float32MultiArray(data=[1.0]))] * 3)
    client.until(lambda: client.count("rejected.undecodable") == 3)
    assert "distances" in client.status.message


def test_a_type_that_was_not_built_in_says_how_to_build_it(client, tmp_path):
    start(client, tmp_path, range="coef[]")
    client.node.create_publisher(Plane, "ranges", 1)
    client.until(lambda: "RO_SLAM_DRIVERS=shape_msgs" in client.status.message)
