"""Three slam_node processes, each in a network namespace that reaches only this test's switch."""

import itertools
import json
import os
import random
import select
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from ro_slam.msg import Beacon

LOSS = 0.2
# From 30 s on, DDS has forgotten the other side and must discover it again.
PARTITION_S = float(os.environ.get("RO_SLAM_PARTITION_S", 6))
BEACONS, DURATION_S = 12, 80
FLIGHT = ["scenario:=fleet", "area:=[45.0,24.0,8.0]", f"beacons.count:={BEACONS}"]
FLIGHT += ["range.rate:=40", f"duration:={DURATION_S}", "speedup:=8"]
TIMEOUT_S = 120


def isolation():
    """The command that runs another in a new network namespace."""
    probe = ["ip", "tuntap", "add", "mode", "tap", "name", "probe"]
    for command in (["unshare", "--net"], ["unshare", "--map-root-user", "--net"]):
        try:
            if subprocess.run([*command, *probe], capture_output=True).returncode == 0:
                return command
        except FileNotFoundError:
            break
    pytest.skip("network namespaces with tap devices cannot be made here")


class Vehicle:
    def __init__(self, command, number, folder):
        # The namespace has no way out but the switch. Shared memory would be one.
        environment = {**os.environ, "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"}
        environment |= {"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4", "ROS_LOG_DIR": str(folder)}
        for name in ["ROS_LOCALHOST_ONLY", "ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"]:
            environment.pop(name, None)
        self.socket, other_end = socket.socketpair()
        script = [sys.executable, Path(__file__).with_name("fleet_vehicle.py")]
        with other_end:
            self.process = subprocess.Popen(
                [*command, *script, str(number), str(other_end.fileno()), *FLIGHT],
                env=environment,
                pass_fds=[other_end.fileno()],
                stdout=subprocess.PIPE,
            )
        self.news, self.fixes, self.plans = {"values": {}, "map": {}, "map_s": 0}, [], []
        self.is_linked, self.sent_bytes = True, np.zeros(2)
        threading.Thread(target=self._listen, daemon=True).start()

    def take_card(self):
        [self.card] = socket.recv_fds(self.socket, 16, 1)[1]

    def _listen(self):
        for news in map(json.loads, self.process.stdout):
            self.news |= news
            self.fixes += [news["fix"]] if "fix" in news else []
            self.plans += [news["plan"]] if "plan" in news else []

    def count(self, key):
        return int(self.news["values"].get(f"fleet.{key}", 0))


def is_discovery(frame):
    """DDS sends topics to odd UDP ports, in frames that need no fragments."""
    is_udp = frame[12:14] == b"\x08\x00" and frame[21] == 0 and frame[23] == 17
    return not (is_udp and frame[37] % 2)


def switch(vehicles, stop):
    """Hands each frame to every other card, unless it is lost."""
    draws, by_card = random.Random(0), {vehicle.card: vehicle for vehicle in vehicles}
    while not stop.is_set():
        for card in select.select(list(by_card), [], [], 0.1)[0]:
            frame, sender = os.read(card, 65536), by_card[card]
            sender.sent_bytes[int(is_discovery(frame))] += len(frame)
            for other in vehicles:
                is_linked = other is not sender and sender.is_linked and other.is_linked
                if is_linked and draws.random() >= LOSS:
                    os.write(other.card, frame)


@pytest.fixture
def vehicles(tmp_path):
    command, stop = isolation(), threading.Event()
    vehicles = [Vehicle(command, number, tmp_path) for number in (1, 2, 3)]
    for vehicle in vehicles:
        vehicle.take_card()
    thread = threading.Thread(target=switch, args=(vehicles, stop))
    thread.start()
    yield vehicles
    stop.set()
    thread.join()
    for vehicle in vehicles:
        vehicle.socket.close()
        vehicle.process.wait(TIMEOUT_S)
        os.close(vehicle.card)


def until(vehicles, condition):
    end_s = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < end_s, [vehicle.news for vehicle in vehicles]
        time.sleep(0.1)


def worst_sigmas(vehicles):
    """By which two vehicles differ on a beacon. Infinite until all have verified all."""
    maps, worst = [vehicle.news["map"] for vehicle in vehicles], 0
    if any([it[0] for it in each.values()] != [Beacon.VERIFIED] * BEACONS for each in maps):
        return np.inf
    for first, second in itertools.permutations(maps, 2):
        for name, (_, place_m, covariance) in first.items():
            apart_m = np.subtract(place_m, second[name][1])
            worst = max(worst, apart_m @ np.linalg.solve(np.reshape(covariance, (3, 3)), apart_m))
    return np.sqrt(worst)


def plan_offsets_m(vehicle):
    """From each plan's start to the pose of its moment, once the vehicle has changed its frame."""
    fixes = np.array(vehicle.fixes)
    jumps_s = fixes[1:, 0][np.linalg.norm(np.diff(fixes[:, 1:], axis=0), axis=1) > 10]
    for time_s, *start_m in vehicle.plans:
        fix = fixes[np.abs(fixes[:, 0] - time_s).argmin()]
        if any(jumps_s < time_s) and time_s < DURATION_S - 1 and abs(fix[0] - time_s) < 0.2:
            yield np.linalg.norm(fix[1:] - start_m)


def test_a_fleet_comes_to_one_map_over_a_lossy_link_that_splits_and_heals(vehicles):
    until(vehicles, lambda: all(vehicle.count("peers") == 2 for vehicle in vehicles))
    start_s, before = time.monotonic(), np.array([it.sent_bytes for it in vehicles])
    vehicles[2].is_linked = False
    for vehicle in vehicles:
        vehicle.socket.send(b"fly")
    time.sleep(PARTITION_S)
    until(vehicles, lambda: vehicles[2].count("peers") == 0)
    assert vehicles[2].count("joined") == 1
    vehicles[2].is_linked, healed_s = True, time.monotonic()

    until(vehicles, lambda: all(abs(it.news["map_s"] - DURATION_S) < 1 for it in vehicles))
    until(vehicles, lambda: all(it.count("joined") == 3 for it in vehicles))
    until(vehicles, lambda: worst_sigmas(vehicles) < 1)
    assert len({vehicle.news["values"]["fleet.frame"] for vehicle in vehicles}) == 1
    assert not any(vehicle.count("bad_messages") for vehicle in vehicles)
    # A plan starts within a few steps of its vehicle, and the vehicles' own frames lie 20 m apart.
    offsets_m = [it for vehicle in vehicles for it in plan_offsets_m(vehicle)]
    assert offsets_m and np.median(offsets_m) < 10

    # MAVROS announces a reset by a pause, so each change of frame must come after one.
    steps = np.concatenate([np.diff(vehicle.fixes, axis=0) for vehicle in vehicles])
    pauses_s = steps[np.linalg.norm(steps[:, 1:], axis=1) > 3, 0]
    assert all(pauses_s > 0.59)
    now_s = time.monotonic()
    rates = np.max([it.sent_bytes for it in vehicles] - before, axis=0) / (now_s - start_s) / 1e3
    assert rates[0] < 20
    print(
        f"The maps agreed to {worst_sigmas(vehicles):.2f} sigma, {now_s - healed_s:.0f} s after "
        f"the link healed. {len(pauses_s)} jumps were announced. The busiest vehicle sent "
        f"{rates[0]:.1f} kB/s of topics, and {rates[1]:.1f} kB/s for the discovery of DDS."
    )
