"""One vehicle's computer, run inside a network namespace of its own.

It hands its network card to the test, starts slam_node, flies when the test says so, and prints
what it hears as lines of JSON. It ends when the test closes the socket.
"""

import fcntl
import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from harness import PROGRAMS, seconds, xyz
from nav_msgs.msg import Odometry, Path
from ro_slam.msg import BeaconArray

TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000


def plug_in(number, test):
    card = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(card, TUNSETIFF, struct.pack("16sH22x", b"radio", IFF_TAP | IFF_NO_PI))
    for command in [
        "link set lo up",
        f"address add 192.0.2.{number}/24 dev radio",
        "link set radio up",
        "route add 224.0.0.0/4 dev radio",
    ]:
        subprocess.run(["ip", *command.split()], check=True)
    socket.send_fds(test, [b"card"], [card])


def start(program, namespace, parameters):
    command = [PROGRAMS / program, "--ros-args", "-r", f"__ns:={namespace}"]
    for topic in ["/tf", "/tf_static", "/clock", "/diagnostics", "/rosout"]:
        command += ["-r", f"{topic}:={namespace}{topic}"]
    command += [part for parameter in parameters for part in ["-p", parameter]]
    return subprocess.Popen(command, stdout=sys.stderr)


def tell(**news):
    print(json.dumps(news), flush=True)


def tell_map(message):
    beacons = {
        it.id: [it.state, xyz(it.position).tolist(), list(it.covariance)] for it in message.beacons
    }
    tell(map=beacons, map_s=seconds(message))


def tell_status(message):
    tell(values={pair.key: pair.value for pair in message.status[0].values})


def tell_fix(message):
    tell(fix=[seconds(message), *xyz(message.pose.pose.position)])


def tell_plan(message):
    if message.poses:
        tell(plan=[seconds(message), *xyz(message.poses[0].pose.position)])


def main(number, socket_number, *flight):
    test, namespace = socket.socket(fileno=int(socket_number)), f"/drone{number}"
    plug_in(number, test)
    settings = ["fleet.topic:=/fleet", f"tags.T{number}:=[0.0,0.0,0.0]", "reliable_inputs:=true"]
    settings += ["autopilot.output:=mavros_odometry", "autopilot.max_horizontal:=5.0"]
    settings += ["autopilot.max_vertical:=5.0"]
    settings += ["plan.min:=[-60.0,-60.0,-10.0]", "plan.max:=[60.0,60.0,10.0]", "plan.sigma:=0.01"]
    processes = [start("slam_node", namespace, settings)]
    try:
        rclpy.init()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        node = rclpy.create_node("observer", namespace=namespace, enable_rosout=False)
        node.create_subscription(BeaconArray, "beacons", tell_map, 1)
        node.create_subscription(DiagnosticArray, "diagnostics", tell_status, 1)
        node.create_subscription(Odometry, "autopilot/odometry", tell_fix, 4000)
        node.create_subscription(Path, "plan", tell_plan, 1)
        while True:
            rclpy.spin_once(node, timeout_sec=0.1)
            if select.select([test], [], [], 0)[0]:
                if not test.recv(16):
                    break
                processes.append(start("sim_node", namespace, [*flight, f"vehicle:={number}"]))
    finally:
        for process in processes:
            process.kill()
            process.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
