"""The survey planner, with the simulator following it."""

import numpy as np
from harness import Log, distance, places, xyz
from nav_msgs.msg import Path
from ro_slam.msg import Beacon, BeaconArray

SITE = {"flight.follow_plan": "true", "range.sigma": "0.1", "beacons.count": "6"}


def test_the_simulator_follows_the_plan_until_the_survey_is_done(client, tmp_path):
    site = Log(tmp_path / "log", "duration=1", *[f"{key}={value}" for key, value in SITE.items()])
    plans = client.listen("plan", Path)
    true_maps = client.listen("truth/beacons", BeaconArray, latched=True)
    client.start_slam("use_sim_time:=true", "plan.sigma:=0.2", file=site.config)

    # There is a path before there is any input.
    client.until(lambda: plans and "follow `plan`" in client.status.message)
    assert plans[0].header.frame_id == "map" and len(plans[0].poses) >= 2

    # The simulator hovers unless it gets a plan, and a hover verifies nothing.
    client.start("sim_node", "speedup:=10", *[f"{key}:={value}" for key, value in SITE.items()])
    client.until(lambda: "the survey is done" in client.status.message and not plans[-1].poses)
    maps_so_far = len(client.maps)
    client.until(lambda: true_maps and len(client.maps) > maps_so_far)

    waypoints_m = np.array([xyz(pose.pose.position) for plan in plans for pose in plan.poses])
    assert np.all(waypoints_m >= [-15, -15, 0.5]) and np.all(waypoints_m <= [15, 15, 10])
    truth = places(true_maps[-1])
    beacons = [beacon for beacon in client.maps[-1].beacons if beacon.state != Beacon.ANCHOR]
    assert [beacon.state for beacon in beacons] == [Beacon.VERIFIED] * 6
    assert max(distance(xyz(beacon.position), truth[beacon.id]) for beacon in beacons) < 0.8

    client.call("reset")
    client.until(lambda: plans[-1].poses)
