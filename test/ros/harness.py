"""An rclpy client that starts the installed nodes, feeds them and listens to them."""

import csv
import subprocess
import time
from pathlib import Path

import numpy as np
import rclpy
from ament_index_python.packages import get_package_prefix
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Point, PointStamped, PoseWithCovarianceStamped, Quaternion
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from ro_slam.msg import BeaconArray, Range
from std_msgs.msg import Header
from std_srvs.srv import Trigger

PROGRAMS = Path(get_package_prefix("ro_slam"), "lib", "ro_slam")
# Only a failing test waits this long.
TIMEOUT_S = 60
INPUTS = {"odom": Odometry, "altitude": PointStamped, "ranges": Range}


def seconds(message):
    return message.header.stamp.sec + message.header.stamp.nanosec * 1e-9


def header(time_s):
    sec, microsec = divmod(round(time_s * 1e6), 1_000_000)
    return Header(stamp=Time(sec=sec, nanosec=microsec * 1000))


def xyz(point):
    return np.array([point.x, point.y, point.z])


def distance(first, second):
    return float(np.linalg.norm(np.subtract(first, second)))


def rotate(turn, vector):
    axis = xyz(turn)
    return vector + 2 * np.cross(axis, np.cross(axis, vector) + turn.w * vector)


def places(beacon_array):
    return {beacon.id: xyz(beacon.position) for beacon in beacon_array.beacons}


def range_message(time_s, to_id, range_m):
    return Range(header=header(time_s), from_id="robot", to_id=to_id, range=range_m)


def read_rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def read_places(path):
    return {row["id"]: np.array([float(row[axis]) for axis in "xyz"]) for row in read_rows(path)}


def run_ro_slam(*arguments):
    subprocess.run([PROGRAMS / "ro_slam", *arguments], check=True, stdout=subprocess.DEVNULL)


class Log:
    """A simulated log folder, and its measurements as (topic, message) in time order."""

    def __init__(self, folder, *settings):
        run_ro_slam(
            "simulate", "--seed=1", *[f"--set={each}" for each in settings], "--out", folder
        )
        self.folder = folder
        self.config = folder / "config.yaml"
        self.true_places = read_places(folder / "truth_beacons.csv")
        rows = read_rows(folder / "truth_path.csv")
        self._true_path = np.array([[float(row[key]) for key in ["time", *"xyz"]] for row in rows])
        self.messages = sorted(self._read(), key=lambda pair: seconds(pair[1]))

    def _read(self):
        for row in read_rows(self.folder / "odometry.csv"):
            message = Odometry(header=header(float(row["time"])))
            message.pose.pose.position = Point(**{key: float(row[key]) for key in "xyz"})
            turn = Quaternion(**{key: float(row[f"q{key}"]) for key in "xyzw"})
            message.pose.pose.orientation = turn
            yield "odom", message
        for row in read_rows(self.folder / "altitude.csv"):
            point = Point(z=float(row["altitude"]))
            yield "altitude", PointStamped(header=header(float(row["time"])), point=point)
        for row in read_rows(self.folder / "ranges.csv"):
            message = range_message(float(row["time"]), row["to"], float(row["range"]))
            message.from_id, message.variance = row["from"], float(row.get("variance") or 0)
            yield "ranges", message

    def between(self, start_s, end_s, topics=INPUTS):
        return [
            (topic, message)
            for topic, message in self.messages
            if topic in topics and start_s < seconds(message) <= end_s
        ]

    def error_m(self, pose):
        times_s, *axes = self._true_path.T
        true_m = [np.interp(seconds(pose), times_s, axis) for axis in axes]
        return distance(xyz(pose.pose.pose.position), true_m)


class Client:
    """Everything lives in one namespace, so that no test hears another."""

    def __init__(self, namespace, folder):
        self.namespace, self.folder = namespace, folder
        self.node = rclpy.create_node("client", namespace=namespace)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._processes = []
        self._publishers = {}

    def close(self):
        for process in self._processes:
            process.terminate()
            try:
                print(process.communicate(timeout=TIMEOUT_S)[0])
            finally:
                process.kill()
        self._executor.shutdown()
        self.node.destroy_node()

    def start(self, program, *parameters, file=None, remaps=(), flags=()):
        shared = ["/tf", "/tf_static", "/clock", "/diagnostics"]
        remaps = [*remaps, *[f"{name}:={self.namespace}{name}" for name in shared]]
        command = [PROGRAMS / program, "--ros-args", "-r", f"__ns:={self.namespace}", *flags]
        command += [part for remap in remaps for part in ["-r", remap]]
        for each in file if isinstance(file, list) else filter(None, [file]):
            command += ["--params-file", each]
        command += [part for parameter in parameters for part in ["-p", parameter]]
        process = subprocess.Popen(
            command, cwd=self.folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        self._processes.append(process)
        return process

    def start_slam(self, *parameters, file=None, reliable=True, remaps=()):
        """Returns once the node is heard. Its messages gather in `poses`, `maps` and `reports`."""
        self.poses = self.listen("pose", PoseWithCovarianceStamped)
        self.maps = self.listen("beacons", BeaconArray)
        self.reports = self.listen("diagnostics", DiagnosticArray)
        qos = ["reliable_inputs:=true"] if reliable else []
        process = self.start("slam_node", *parameters, *qos, file=file, remaps=remaps)
        self.until(lambda: (self.reports and self.maps) or process.poll() is not None)
        assert process.poll() is None
        return process

    def listen(self, topic, message_type, latched=False):
        heard = []
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=4000, durability=durability)
        self.node.create_subscription(message_type, topic, heard.append, qos)
        return heard

    def advertise(self, topics, reliable=True):
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        for topic, message_type in topics.items():
            qos = QoSProfile(depth=4000, reliability=reliability)
            self._publishers[topic] = self.node.create_publisher(message_type, topic, qos)
        self.until(lambda: all(self._publishers[each].get_subscription_count() for each in topics))
        # A publisher can learn of the match before the subscriber does.
        self.spin_for(0.5)

    def play(self, messages, rate_hz=2000):
        """With no rate, as one burst."""
        if not self._publishers:
            self.advertise(INPUTS)
        start_s = time.monotonic()
        for index, (topic, message) in enumerate(messages):
            self._publishers[topic].publish(message)
            if rate_hz:
                self.spin_for(start_s + index / rate_hz - time.monotonic())

    def spin_for(self, duration_s):
        end_s = time.monotonic() + duration_s
        while (left_s := end_s - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left_s)

    def until(self, condition):
        end_s = time.monotonic() + TIMEOUT_S
        while not condition():
            assert time.monotonic() < end_s, f"timed out; {getattr(self, 'reports', [])[-1:]}"
            self._executor.spin_once(timeout_sec=0.02)

    def until_map_of(self, time_s):
        """The map, once the node has used everything up to this stamp."""
        self.until(lambda: abs(seconds(self.maps[-1]) - time_s) < 0.02)
        return self.maps[-1]

    def call(self, service, service_type=Trigger, **request):
        caller = self.node.create_client(service_type, f"slam_node/{service}")
        self.until(caller.service_is_ready)
        self.spin_for(0.2)
        answer = caller.call_async(service_type.Request(**request))
        self.until(answer.done)
        return answer.result()

    @property
    def status(self):
        return self.reports[-1].status[0]

    @property
    def values(self):
        return {pair.key: pair.value for pair in self.status.values}

    def count(self, key):
        return int(self.values.get(key, 0))
