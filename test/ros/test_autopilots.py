"""The integrity topic, and what an autopilot is sent."""

import itertools
import math

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped, Quaternion
from harness import INPUTS, Log, distance, read_rows, rotate, seconds, xyz
from nav_msgs.msg import Odometry
from px4_msgs.msg import SensorCombined, VehicleOdometry
from ro_slam.msg import Integrity
from visualization_msgs.msg import MarkerArray

USABLE = [Integrity.TRACKING, Integrity.DEGRADED]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Four anchors, and a vehicle that rests for 4 s with a heading that nobody states."""
    settings = ["duration=25", "matched=false", "beacons.count=1", "range.sigma=0.1"]
    settings += ["flight.hover=4", "start.yaw=1.6", "imu.enabled=true", "imu.rate=50"]
    return Log(tmp_path_factory.mktemp("site") / "log", *settings)


def listen_to_mavros(client):
    return (
        client.listen("autopilot/pose", PoseWithCovarianceStamped),
        client.listen("autopilot/odometry", Odometry),
    )


def test_each_pose_has_bounds_and_silence_ends_in_lost(client, site):
    states = client.listen("integrity", Integrity)
    pictures = client.listen("markers", MarkerArray)
    client.start_slam(file=site.config)
    client.until(lambda: states)
    assert (states[0].state, states[0].horizontal) == (Integrity.STARTING, math.inf)
    assert client.status.level != DiagnosticStatus.OK

    client.play(site.between(0, 20), rate_hz=1000)
    client.until(lambda: client.poses and seconds(client.poses[-1]) > 19.9)
    client.until(lambda: states[-1].state == Integrity.LOST)
    client.until(lambda: client.values["integrity.state"] == "lost")
    by_time = {seconds(state): state for state in states}
    pairs = [(pose, by_time[seconds(pose)]) for pose in client.poses if seconds(pose) > 10]
    assert len(pairs) > 250 and all(state.state in USABLE for _, state in pairs)
    assert all(site.error_m(pose) < math.hypot(it.horizontal, it.vertical) for pose, it in pairs)

    statuses = [report.status[0] for report in client.reports]
    well = [status for status in statuses if status.level == DiagnosticStatus.OK]
    assert well and all(status.message.startswith("tracking") for status in well)
    client.until(lambda: "lost" in [marker.text for marker in pictures[-1].markers])
    assert any(marker.ns == "bounds" for picture in pictures for marker in picture.markers)


def test_without_odometry_mavros_gets_the_position_alone_until_the_radio_dies(client, site):
    poses, odometry = listen_to_mavros(client)
    client.start_slam("autopilot.output:=mavros", file=site.config)
    client.play(site.between(0, 12, ["ranges", "altitude"]) + site.between(12, 25, ["altitude"]))
    client.until(lambda: client.poses and seconds(client.poses[-1]) > 24.9)
    client.until(lambda: "the autopilot gets no pose" in client.status.message)
    assert not odometry and len(poses) > 200 and seconds(poses[-1]) < 14
    assert all(pose.pose.pose.orientation.w == 1 and pose.pose.covariance[35] > 3 for pose in poses)
    assert max(site.error_m(pose) for pose in poses if seconds(pose) < 12) < 1


def test_with_odometry_mavros_gets_nothing_until_the_heading_is_known(client, site):
    poses, odometry = listen_to_mavros(client)
    client.start_slam("autopilot.output:=mavros", file=site.config)
    client.play(site.between(0, 4))
    client.until(lambda: "heading is not known" in client.status.message)
    assert client.poses and not odometry
    client.play(site.between(4, 20))
    client.until(lambda: odometry and seconds(odometry[-1]) > 19.9)
    assert not poses
    truth = {float(row["time"]): row for row in read_rows(site.folder / "truth_path.csv")}
    for message in odometry:
        row = truth[round(seconds(message) * 20) / 20]
        true_turn = Quaternion(**{key: float(row[f"q{key}"]) for key in "xyzw"})
        noses = [rotate(turn, np.eye(3)[0]) for turn in [true_turn, message.pose.pose.orientation]]
        assert distance(*noses) < 0.5


def test_a_limit_keeps_the_pose_from_the_autopilot(client, site):
    poses, _ = listen_to_mavros(client)
    settings = ["autopilot.output:=mavros_pose", "autopilot.max_horizontal:=0.01"]
    client.start_slam(*settings, file=site.config)
    client.play(site.between(0, 8))
    client.until(lambda: "over `autopilot.max_horizontal`" in client.status.message)
    assert not poses


def test_an_assumed_east_is_warned_of_and_a_stated_bearing_turns_the_pose(client, site):
    poses, _ = listen_to_mavros(client)
    assuming = client.start_slam("autopilot.output:=mavros_pose", file=site.config)
    assert "ASSUMED" in client.status.message
    assuming.terminate()
    assuming.wait()
    client.start_slam("autopilot.output:=mavros", "autopilot.map_bearing:=0", file=site.config)
    client.play(site.between(0, 12))
    client.until(lambda: all(it and seconds(it[-1]) > 11.9 for it in [poses, client.poses]))
    assert "ASSUMED" not in client.status.message
    x, y, z = xyz(client.poses[-1].pose.pose.position)
    assert math.hypot(x, y) > 1 and distance(xyz(poses[-1].pose.pose.position), [-y, x, z]) < 0.2


def test_a_loaded_maps_yaw_on_the_earth_turns_the_pose(client, site, tmp_path):
    place = "georeference: {origin: [47, 8, 500], yaw: 1.5707963}"
    (tmp_path / "north.yaml").write_text(f"version: 3\n{place}\nbeacons: []\n")
    poses, _ = listen_to_mavros(client)
    client.start_slam("autopilot.output:=mavros", "map.load:=north.yaml", file=site.config)
    client.play(site.between(0, 8))
    client.until(lambda: all(it and seconds(it[-1]) > 7.9 for it in [poses, client.poses]))
    client.until(lambda: "ASSUMED" not in client.status.message)
    x, y, z = xyz(client.poses[-1].pose.pose.position)
    assert math.hypot(x, y) > 1 and distance(xyz(poses[-1].pose.pose.position), [-y, x, z]) < 0.2


def px4_readings(site):
    for row in read_rows(site.folder / "imu.csv"):
        gyro, force = ([float(row[kind + axis]) for axis in "xyz"] for kind in "wa")
        message = SensorCombined(timestamp=round(float(row["time"]) * 1e6))
        message.gyro_rad[:] = np.multiply(gyro, [1, -1, -1])
        message.accelerometer_m_s2[:] = np.multiply(force, [1, -1, -1])
        yield float(row["time"]), ("fmu/out/sensor_combined", message)


def test_px4_gives_its_imu_and_gets_a_pose_in_its_own_frames(client, site):
    sent = client.listen("fmu/in/vehicle_visual_odometry", VehicleOdometry)
    client.start_slam("autopilot.output:=px4", file=site.config, reliable=False)
    client.advertise({"fmu/out/sensor_combined": SensorCombined} | INPUTS, reliable=False)
    others = [(seconds(pair[1]), pair) for pair in site.between(0, 25, ["ranges", "altitude"])]
    flight = [pair for _, pair in sorted([*px4_readings(site), *others], key=lambda it: it[0])]
    client.play(flight)
    client.until(lambda: sent and sent[-1].timestamp_sample > 24.9e6)
    client.until(lambda: seconds(client.poses[-1]) > 24.9 and client.count("used.imu") > 1200)

    assert {(it.pose_frame, it.velocity_frame) for it in sent} == {(1, 1)}
    assert all(1 <= it.quality <= 100 for it in sent)
    assert np.isnan(sent[0].q).all()
    poses = {round(seconds(pose) * 1e6): pose for pose in client.poses}
    last = [it for it in sent if it.timestamp_sample in poses][-1]
    ours = poses[last.timestamp_sample]
    ned_from_enu = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    assert site.error_m(ours) < 0.3 and ours.pose.covariance[21] < 0.05**2
    assert distance(last.position, ned_from_enu @ xyz(ours.pose.pose.position)) < 1e-4
    assert last.position_variance == pytest.approx(ours.pose.covariance[[7, 0, 14]], rel=1e-4)
    assert abs(np.linalg.norm(last.q) - 1) < 1e-5
    theirs = Quaternion(**{key: float(part) for key, part in zip("wxyz", last.q, strict=True)})
    for frd, flu in zip(np.eye(3), np.diag([1.0, -1.0, -1.0]), strict=True):
        in_enu = rotate(ours.pose.pose.orientation, flu)
        assert distance(rotate(theirs, frd), ned_from_enu @ in_enu) < 1e-4
    moved_m = sum(
        after.velocity * (after.timestamp - before.timestamp) / 1e6
        for before, after in itertools.pairwise(sent[-60:])
    )
    assert distance(moved_m, sent[-1].position - sent[-60].position) < 0.5

    # The same flight again is a jump back to its start.
    counter = sent[-1].reset_counter
    assert client.call("reset").success
    client.play(flight[:600])
    client.until(lambda: sent[-1].timestamp_sample < 5e6)
    assert sent[-1].reset_counter != counter


def test_the_simulator_flies_on_the_nodes_pose(client, site):
    flight = ["duration:=20", "flight.speed:=3", "range.sigma:=0.1", "beacons.count:=0"]
    client.start_slam("use_sim_time:=true", "autopilot.output:=mavros_pose", file=site.config)
    sim = client.start("sim_node", "closed_loop:=true", "speedup:=10", *flight)
    client.until(lambda: sim.poll() is not None)
    words = sim.stdout.read().split()
    assert float(words[words.index("ended") + 1]) < 0.5
    assert distance(*[xyz(client.poses[end].pose.pose.position) for end in [0, -1]]) > 3
