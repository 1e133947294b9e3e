"""Flies sim_node against slam_node, prints the errors, and ends with the flight."""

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
    ("scenario", "field", "A built-in scenario's name, or a file"),
    ("seed", "0", "Draws the beacons, the route and the noise"),
    ("duration", "", "In seconds. Empty: the scenario's own"),
    ("speedup", "1", "Simulated seconds per second"),
    ("params_file", "", "Estimator parameters, on top of those that match the scenario"),
    ("autopilot", "none", "mavros_pose flies on the estimate, through a stand-in autopilot"),
    ("follow_plan", "false", "Fly the survey that the estimator plans"),
    ("rviz", "false", "Open RViz"),
]

# Removed when the launch ends.
SCRATCH = tempfile.TemporaryDirectory(prefix="ro_slam_")


def site_parameters(scenario: str, seed: str, settings: list[str]) -> str:
    """Writes the scenario's site, and nothing about its sensors, as a parameter file."""
    program = Path(get_package_prefix("ro_slam"), "lib", "ro_slam", "ro_slam")
    log = Path(SCRATCH.name, "log")
    options = ["--scenario", scenario, "--seed", seed, "--out", str(log)]
    options += [f"--set={each}" for each in ["duration=1", "matched=false", *settings]]
    outcome = subprocess.run([program, "simulate", *options], capture_output=True, text=True)
    if outcome.returncode != 0:
        raise RuntimeError(outcome.stderr.strip())
    return str(log / "config.yaml")


def nodes(context: LaunchContext) -> list[Action]:
    given = {name: LaunchConfiguration(name).perform(context) for name, _, _ in ARGUMENTS}
    flight = {
        "scenario": given["scenario"],
        "seed": int(given["seed"]),
        "speedup": float(given["speedup"]),
        "closed_loop": given["autopilot"] != "none",
    }
    if given["duration"]:
        flight["duration"] = float(given["duration"])
    settings = []
    if IfCondition(LaunchConfiguration("follow_plan")).evaluate(context):
        flight["flight.follow_plan"] = True
        settings.append("flight.follow_plan=true")
    if given["params_file"] and not Path(given["params_file"]).is_file():
        raise FileNotFoundError(f"params_file: there is no {given['params_file']}")
    estimator = [
        site_parameters(given["scenario"], given["seed"], settings),
        {"use_sim_time": True, "reliable_inputs": True, "autopilot.output": given["autopilot"]},
        *filter(None, [given["params_file"]]),
    ]
    view = Path(get_package_share_directory("ro_slam"), "config", "ro_slam.rviz")
    return [
        # First, so that a missing RViz ends the launch before anything runs.
        Node(
            package="rviz2",
            executable="rviz2",
            arguments=["-d", str(view)],
            parameters=[{"use_sim_time": True}],
            condition=IfCondition(LaunchConfiguration("rviz")),
        ),
        Node(package="ro_slam", executable="slam_node", parameters=estimator, output="screen"),
        Node(package="ro_slam", executable="sim_node", parameters=[flight], output="screen"),
    ]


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
