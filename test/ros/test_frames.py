"""Sensors that sit elsewhere on the vehicle, use other axes, or keep another time."""

import copy

import numpy as np
from geometry_msgs.msg import Point, Quaternion, TransformStamped, Vector3
from harness import distance, header, range_message, rotate, seconds, xyz
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

ARM_M = np.array([1.0, 0.5, 0.0])
HALF_ROLL = Quaternion(x=1.0, w=0.0)


def publish_static(client, **places):
    links = []
    for child, (place_m, turn) in places.items():
        link = TransformStamped(child_frame_id=child)
        link.header.frame_id, link.transform.rotation = "base_link", turn
        link.transform.translation = Vector3(**dict(zip("xyz", place_m, strict=True)))
        links.append(link)
    qos = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    client.node.create_publisher(TFMessage, "tf_static", qos).publish(TFMessage(transforms=links))


def as_ned_camera(message):
    """The pose of a camera at `ARM_M`, in a world and a body whose z is down."""
    message = copy.deepcopy(message)
    pose, turn = message.pose.pose, message.pose.pose.orientation
    east, north, up = xyz(pose.position) + rotate(turn, ARM_M)
    pose.position = Point(x=north, y=east, z=-up)
    parts = np.array([turn.w + turn.z, turn.x + turn.y, turn.x - turn.y, turn.w - turn.z])
    pose.orientation = Quaternion(**dict(zip("wxyz", parts / np.sqrt(2), strict=True)))
    message.child_frame_id = "camera"
    return message


def test_tf_places_the_odometry_and_the_imu(client, log):
    filtered = client.listen("odometry/filtered", Odometry)
    publish_static(client, camera=(ARM_M, Quaternion()), imu_link=(np.zeros(3), HALF_ROLL))
    client.start_slam("input.odometry.axes:=ned", file=log.config)
    client.advertise({"odom": Odometry, "imu": Imu})
    flight = []
    for _, message in log.between(0, 10, ["odom"]):
        reading = Imu(header=header(seconds(message)))
        reading.header.frame_id = "imu_link"
        reading.angular_velocity.z, reading.linear_acceleration.z = -0.1, -9.81
        flight += [("odom", as_ned_camera(message)), ("imu", reading)]
    client.play(flight)
    client.until(lambda: filtered and seconds(filtered[-1]) > 9.9)
    bodies = {seconds(message): message.pose.pose for _, message in log.between(0, 10, ["odom"])}
    first, last = filtered[len(filtered) // 4], filtered[-1]
    flown_m = xyz(bodies[seconds(last)].position) - xyz(bodies[seconds(first)].position)
    assert np.linalg.norm(flown_m) > 3
    assert distance(xyz(last.pose.pose.position) - xyz(first.pose.pose.position), flown_m) < 0.05
    assert abs(last.twist.twist.angular.z - 0.1) < 0.02


def test_tf_places_a_tag_and_a_twist_is_enough_for_odometry(client):
    publish_static(client, uwb=(ARM_M, Quaternion()))
    anchors = {"a": [-9, -9, 0], "b": [9, -9, 5], "c": [9, 9, 0], "d": [-9, 9, 5]}
    site = [f"anchors.{name}:={place}" for name, place in anchors.items()]
    client.start_slam(*site, "start.yaw:=0", "range.calibrate:=none")
    flight = []
    for time_s in np.arange(1, 100) / 20:
        odometry = Odometry(header=header(time_s))
        odometry.twist.twist.linear.x = 1.0
        flight.append(("odom", odometry))
        for name, place in anchors.items():
            message = range_message(time_s, name, distance(place, ARM_M + [time_s, 0, 1]))
            message.header.frame_id = "uwb"
            flight.append(("ranges", message))
    client.play(flight)
    client.until(lambda: client.poses and seconds(client.poses[-1]) > 4.9)
    assert distance(xyz(client.poses[-1].pose.pose.position), [4.95, 0, 1]) < 0.1


def test_inputs_can_go_by_their_arrival(client, log):
    stamps = [f"input.{name}.stamp:=arrival" for name in ["ranges", "odometry", "altitude"]]
    client.start_slam(*stamps, file=log.config)
    before_s = client.node.get_clock().now().nanoseconds / 1e9
    client.play(log.between(0, 1), rate_hz=120)
    client.until(lambda: min(client.count(f"used.{it}") for it in ["odometry", "altitude"]) > 10)
    assert client.count("used.ranges") > 10 and seconds(client.poses[0]) > before_s
