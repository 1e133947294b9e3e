"""Whole flights, and what the outputs hold."""

import itertools

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from harness import distance, places, read_places, rotate, run_ro_slam, seconds, xyz
from nav_msgs.msg import Odometry, Path
from ro_slam.msg import Beacon, BeaconArray
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def shown(marker_array, kind):
    return [marker for marker in marker_array.markers if marker.ns == kind]


def test_both_nodes_fly_and_map_the_field(client, log):
    true_poses = client.listen("truth/pose", PoseStamped)
    true_maps = client.listen("truth/beacons", BeaconArray, latched=True)
    sim = client.start("sim_node", "seed:=2", "duration:=150", "speedup:=12")
    client.until(lambda: true_maps and client.node.count_publishers("truth/pose"))
    client.start_slam("use_sim_time:=true", file=log.config)
    client.until(lambda: sim.poll() is not None)
    final_map = client.until_map_of(150)
    client.until(lambda: min(seconds(true_poses[-1]), seconds(client.poses[-1])) > 149.9)
    assert sim.returncode == 0

    truth = places(true_maps[-1])
    beacons = [beacon for beacon in final_map.beacons if beacon.state != Beacon.ANCHOR]
    errors_m = [distance(xyz(beacon.position), truth[beacon.id]) for beacon in beacons]
    assert [beacon.state for beacon in beacons] == [Beacon.VERIFIED] * 10
    assert np.mean(errors_m) < 0.3 and max(errors_m) < 1.0
    for beacon in beacons:
        error_m = xyz(beacon.position) - truth[beacon.id]
        assert error_m @ np.linalg.solve(beacon.covariance.reshape(3, 3), error_m) < 25

    times_s = np.array([seconds(pose) for pose in client.poses])
    assert np.all(np.diff(times_s) > 0)
    assert len(times_s) == pytest.approx(150 * 30, rel=0.02)
    true_times_s = [seconds(pose) for pose in true_poses]
    assert len(true_poses) == 150 * 20 + 1
    true_path_m = np.array([xyz(pose.pose.position) for pose in true_poses])
    expected_m = np.transpose([np.interp(times_s, true_times_s, axis) for axis in true_path_m.T])
    path_m = np.array([xyz(pose.pose.pose.position) for pose in client.poses])
    path_rmse_m = rms(np.linalg.norm(path_m - expected_m, axis=1))
    assert path_rmse_m < 0.3

    # The simulator's own figures, which the demo prints, agree with these.
    words = sim.stdout.read().split()
    assert float(words[words.index("error:") + 2]) == pytest.approx(path_rmse_m, abs=0.01)
    assert float(words[words.index("mean") + 1]) == pytest.approx(np.mean(errors_m), abs=0.01)
    assert seconds(client.reports[-1]) <= 150


def test_an_imu_and_a_radio_give_a_map_and_an_attitude(client):
    readings = client.listen("imu", Imu)
    filtered = client.listen("odometry/filtered", Odometry)
    true_pictures = client.listen("truth/markers", MarkerArray, latched=True)
    sim = client.start("sim_node", "scenario:=scatter", "duration:=70", "speedup:=8")
    client.until(lambda: client.node.count_publishers("imu"))
    client.start_slam("use_sim_time:=true")
    client.until(lambda: sim.poll() is not None)
    client.until(lambda: len(readings) == client.count("received.imu") > 6500)
    assert np.mean([it.linear_acceleration.z for it in readings]) == pytest.approx(9.8, abs=0.5)
    assert client.count("used.imu") > 6500
    # The variance of roll is neither of the two nominal ones, and the yaw is known.
    assert 0 < filtered[-1].pose.covariance[21] < 0.05**2
    assert 0 < filtered[-1].pose.covariance[35] < 0.2**2
    words = sim.stdout.read().split()
    assert float(words[words.index("error:") + 2]) < 0.3
    assert float(words[words.index("mean") + 1]) < 0.3
    # The map's frame is its own, and the truth is drawn in it.
    drawn_m = [xyz(marker.pose.position) for marker in shown(true_pictures[-1], "truth")]
    mapped_m = places(client.maps[-1]).values()
    assert np.mean([min(distance(place, it) for it in drawn_m) for place in mapped_m]) < 0.3


def test_the_simulator_waits_for_a_subscriber_and_ends_by_itself(client):
    clocks = client.listen("clock", Clock)
    sim = client.start("sim_node", "duration:=2", "speedup:=10")
    client.until(lambda: client.node.count_publishers("clock"))
    client.spin_for(2)
    assert not clocks and sim.poll() is None
    client.start_slam()
    client.until(lambda: sim.poll() is not None)
    assert sim.returncode == 0 and clocks[-1].clock.sec >= 1


def test_the_node_and_replay_give_the_same_map(client, log, tmp_path):
    client.start_slam(file=log.config)
    client.play(log.messages)
    live = places(client.until_map_of(90))
    run_ro_slam("replay", log.folder, "--out", tmp_path / "replayed")
    replayed = read_places(tmp_path / "replayed" / "beacons.csv")
    assert live.keys() == replayed.keys() and len(live) == 14
    assert max(distance(live[name], replayed[name]) for name in live) < 1e-3


def test_tf_carries_the_odometry_onto_the_pose(client, log):
    transforms = client.listen("tf", TFMessage)
    client.start_slam("map_frame:=world", file=log.config)
    odometry = log.between(0, 10, ["odom"])
    client.play(log.between(0, 10, ["odom", "ranges"]))
    client.until(lambda: transforms and seconds(transforms[-1].transforms[0]) > 9.9)
    client.until(lambda: seconds(client.poses[-1]) > 9.9)
    poses = {seconds(pose): pose.pose.pose for pose in client.poses}
    by_time = {seconds(each.transforms[0]): each.transforms[0] for each in transforms}
    shared = [message for _, message in odometry if seconds(message) in by_time.keys() & poses]
    assert len(shared) > 50
    for message in shared:
        link = by_time[seconds(message)]
        assert (link.header.frame_id, link.child_frame_id) == ("world", "odom")
        turned_m = rotate(link.transform.rotation, xyz(message.pose.pose.position))
        carried_m = turned_m + xyz(link.transform.translation)
        assert distance(carried_m, xyz(poses[seconds(message)].position)) < 1e-6


def test_tf_goes_to_base_link_without_odometry(client, log):
    transforms = client.listen("tf", TFMessage)
    client.start_slam(file=log.config)
    client.play(log.between(0, 10, ["ranges"]))
    client.until(lambda: transforms and seconds(transforms[-1].transforms[0]) > 9.9)
    link = transforms[-1].transforms[0]
    assert (link.header.frame_id, link.child_frame_id) == ("map", "base_link")
    client.until(lambda: seconds(client.poses[-1]) >= seconds(link))
    pose = next(pose for pose in client.poses if seconds(pose) == seconds(link))
    assert distance(xyz(link.transform.translation), xyz(pose.pose.pose.position)) == 0


def test_markers_follow_the_hypotheses_and_the_path_is_bounded(client, log):
    pictures = client.listen("markers", MarkerArray)
    paths = client.listen("path", Path)
    client.start_slam("path.max_poses:=100", "map.frequency:=2", file=log.config)
    client.play(log.between(0, 3))
    early_map = client.until_map_of(3)
    client.until(lambda: seconds(pictures[-1].markers[0]) == seconds(early_map))
    clouds = shown(pictures[-1], "hypotheses")
    ambiguous = [beacon for beacon in early_map.beacons if beacon.state == Beacon.AMBIGUOUS]
    assert len(ambiguous) >= 5
    assert [len(cloud.points) for cloud in clouds] == [len(each.hypotheses) for each in ambiguous]
    assert len({colour.r for cloud in clouds for colour in cloud.colors}) > 10
    assert len(shown(pictures[-1], "anchors")) == 4

    client.play(log.between(3, 90))
    final_map = client.until_map_of(90)
    client.until(
        lambda: seconds(pictures[-1].markers[0]) == seconds(paths[-1]) == seconds(final_map)
    )
    picture = pictures[-1]
    assert picture.markers[0].action == Marker.DELETEALL
    assert not shown(picture, "hypotheses")
    assert len(shown(picture, "beacons")) == 10 and len(shown(picture, "covariances")) == 11
    assert {label.text for label in shown(picture, "labels")} == places(final_map).keys()
    assert len(paths[-1].poses) == 100 and seconds(paths[-1].poses[-1]) > 89.5
    assert len(shown(picture, "path")[0].points) == 101


def test_an_autopilot_gets_a_steady_stream_with_the_twist_in_the_body_frame(client, log):
    """Measurements at 10 Hz on a simulated clock, as the MAVROS launch file sets the node up."""
    outputs = client.listen("autopilot/odometry", Odometry)
    settings = ["predict_to_current_time:=true", "frequency:=40", "use_sim_time:=true"]
    settings += ["autopilot.output:=mavros"]
    client.start_slam(*settings, "publish_tf:=false", file=log.config)
    client.play(log.between(0, 20))
    client.advertise({"clock": Clock})
    for tick in range(2001, 2401):
        if tick % 10 == 0:
            client.play(log.between((tick - 10) / 100, tick / 100), rate_hz=None)
        clock = Clock()
        clock.clock.sec, clock.clock.nanosec = tick // 100, tick % 100 * 10_000_000
        client.play([("clock", clock)])
        client.spin_for(0.01)
    client.until(lambda: outputs and seconds(outputs[-1]) == 24)

    steady = [output for output in outputs if seconds(output) > 20]
    assert all(seconds(a) < seconds(b) for a, b in itertools.pairwise(outputs))
    assert len(steady) >= 4 * 30
    assert (steady[0].header.frame_id, steady[0].child_frame_id) == ("map", "base_link")
    assert rms([log.error_m(output) for output in steady]) < 0.4
    velocities_m_s = [rotate(o.pose.pose.orientation, xyz(o.twist.twist.linear)) for o in steady]
    steps_s = np.diff([seconds(output) for output in steady])
    moved_m = xyz(steady[-1].pose.pose.position) - xyz(steady[0].pose.pose.position)
    assert np.linalg.norm(moved_m) > 3
    assert distance(steps_s @ np.array(velocities_m_s[1:]), moved_m) < 1
    assert client.node.count_publishers("tf") == 0
