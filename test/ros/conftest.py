import itertools
import os

import pytest
import rclpy
from harness import Client, Log

NAMESPACES = (f"/test_{os.getpid()}_{index}" for index in itertools.count())


@pytest.fixture(scope="session")
def ros(tmp_path_factory):
    """DDS stays on this machine, however pytest was started."""
    if os.environ["ROS_DISTRO"] == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
    os.environ["ROS_LOG_DIR"] = str(tmp_path_factory.mktemp("ros_log"))
    for name in ["ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"]:
        os.environ.pop(name, None)
    rclpy.init()
    yield
    rclpy.shutdown()


@pytest.fixture
def client(ros, tmp_path):
    client = Client(next(NAMESPACES), tmp_path)
    yield client
    client.close()


@pytest.fixture(scope="session")
def log(tmp_path_factory):
    """90 s over the paper's field, with 4 anchors and 10 beacons."""
    return Log(tmp_path_factory.mktemp("flight") / "log", "duration=90")
