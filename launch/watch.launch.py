"""Ends the launch when one of our nodes ends, and fails it when a node or the player fails.

The other launch files include this. XML alone cannot fail a launch, and on Humble cannot end one.
"""

from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnProcessExit
from launch.events.process import ProcessExited

NODES = [("ro_slam", "slam_node"), ("ro_slam", "sim_node")]
PLAYER = "ro_slam_player"


def fail(_: LaunchContext, cause: str) -> None:
    """An exception is the only way to give `ros2 launch` an exit status."""
    raise RuntimeError(cause)


def on_exit(event: ProcessExited, context: LaunchContext) -> list[Action]:
    is_node = Path(event.cmd[0]).parts[-2:] in NODES
    if context.is_shutdown or not (is_node or event.process_name.startswith(PLAYER)):
        return []
    if event.returncode != 0:
        cause = f"{event.process_name} failed with status {event.returncode}"
        return [OpaqueFunction(function=fail, args=[cause])]
    return [Shutdown(reason=f"{event.process_name} has ended")] if is_node else []


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([RegisterEventHandler(OnProcessExit(on_exit=on_exit))])
