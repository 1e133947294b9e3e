"""Flies several simulated vehicles, each with its own slam_node, which share one map."""

import subprocess
import tempfile
from pathlib import Path

from ament_index_python.packages import get_package_prefix, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.conditions import IfCondition
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

ARGUMENTS = [
    ("vehicles", "3", "How many fly. RViz shows the first three"),
    ("scenario", "fleet", "A built-in scenario's name, or a file"),
    ("seed", "0", "Draws the beacons and the noise"),
    ("duration", "", "In seconds. Empty: the scenario's own"),
    ("speedup", "1", "Simulated seconds per second"),
    ("rviz", "true", "Open RViz"),
]
# Every vehicle has frames of the same names, and a clock. RViz follows the first one's.
PRIVATE_TOPICS = ["tf", "tf_static", "clock"]

# Removed when the launch ends.
SCRATCH = tempfile.TemporaryDirectory(prefix="ro_slam_")


def site_parameters(given: dict[str, str], number: int) -> str:
    """Writes what one vehicle knows of the site as a parameter file."""
    program = Path(get_package_prefix("ro_slam"), "lib", "ro_slam", "ro_slam")
    log = Path(SCRATCH.name, f"log{number}")
    options = ["--scenario", given["scenario"], "--seed", given["seed"], "--out", str(log)]
    settings = ["duration=1", "matched=false", f"vehicles={given['vehicles']}", f"vehicle={number}"]
    options += [f"--set={setting}" for setting in settings]
    outcome = subprocess.run([program, "simulate", *options], capture_output=True, text=True)
    if outcome.returncode != 0:
        raise RuntimeError(outcome.stderr.strip())
    return str(log / "config.yaml")


def vehicle(given: dict[str, str], number: int) -> list[Action]:
    flight = {
        "scenario": given["scenario"],
        "seed": int(given["seed"]),
        "speedup": float(given["speedup"]),
        "vehicles": int(given["vehicles"]),
        "vehicle": number,
    }
    if given["duration"]:
        flight["duration"] = float(given["duration"])
    estimator = [
        site_parameters(given, number),
        {"use_sim_time": True, "reliable_inputs": True, "fleet.topic": "/fleet"},
    ]
    return [
        Node(
            package="ro_slam",
            executable=program,
            namespace=f"drone{number}",
            parameters=parameters,
            remappings=[(f"/{topic}", topic) for topic in PRIVATE_TOPICS if number > 1],
            output="screen",
        )
        for program, parameters in [("slam_node", estimator), ("sim_node", [flight])]
    ]


def nodes(context: LaunchContext) -> list[Action]:
    given = {name: LaunchConfiguration(name).perform(context) for name, _, _ in ARGUMENTS}
    if not given["vehicles"].isdigit() or int(given["vehicles"]) < 1:
        raise ValueError(f"vehicles: expected a whole number from 1, found {given['vehicles']}")
    view = Path(get_package_share_directory("ro_slam"), "config", "fleet.rviz")
    # First, so that a missing RViz ends the launch before anything runs.
    rviz = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(view)],
        parameters=[{"use_sim_time": True}],
        condition=IfCondition(LaunchConfiguration("rviz")),
    )
    numbers = range(1, int(given["vehicles"]) + 1)
    return [rviz, *[node for number in numbers for node in vehicle(given, number)]]


def generate_launch_description() -> LaunchDescription:
    watch = Path(get_package_share_directory("ro_slam"), "launch", "watch.launch.py")
    return LaunchDescription(
        [
            *[
                DeclareLaunchArgument(name, default_value=default, description=description)
                for name, default, description in ARGUMENTS
            ],
            IncludeLaunchDescription(PythonLaunchDescriptionSource(str(watch))),
            OpaqueFunction(function=nodes),
        ]
    )
