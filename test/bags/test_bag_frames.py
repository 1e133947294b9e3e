"""Where the sensors sit, which way their axes point, and whose clock they go by."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from bag_tools import RANGE, SITE, flight, header, position, replay, write_mcap, write_ros1

Fields = dict[str, Any]
Message = tuple[str, str, float, Fields]
MESSAGES: list[Message] = flight(160)
HALF = math.sqrt(0.5)


def axes(*values: float) -> Fields:
    return dict(zip("xyzw", values, strict=False))


def changed(topic: str, change: Callable[[float, Fields], Fields]) -> list[Message]:
    return [
        (name, kind, time_s, it | change(time_s, it) if name == topic else it)
        for name, kind, time_s, it in MESSAGES
    ]


def pose(at: Fields, turn: Fields) -> Fields:
    return {"pose": {"pose": {"position": at, "orientation": turn}}}


def tf_static(child: str, at: Fields, turn: Fields, topic: str = "/tf_static") -> Message:
    """It comes last, as a latched message may."""
    transform = {
        "header": {"frame_id": "base_link"},
        "child_frame_id": child,
        "transform": {"translation": at, "rotation": turn},
    }
    return topic, "tf2_msgs/msg/TFMessage", MESSAGES[-1][2], {"transforms": [transform]}


def path(folder: Path, messages: list[Message], *settings: str) -> Any:
    return replay(write_mcap(folder / "b.mcap", messages), folder / "out", *SITE, *settings).path


@pytest.fixture(scope="module")
def expected(tmp_path_factory: pytest.TempPathFactory) -> Any:
    return path(tmp_path_factory.mktemp("plain"), MESSAGES)


def test_tf_places_the_odometry_and_parameters_are_the_fallback(
    tmp_path: Path, expected: Any
) -> None:
    def of_camera(time_s: float, _: Fields) -> Fields:
        x, y, z = position(time_s)
        return pose(axes(x + 0.5, y, z), axes(0, 0, HALF, HALF)) | {"child_frame_id": "camera"}

    messages = changed("/uav/odom", of_camera)
    ours = tf_static("camera", axes(0.5, 0, 0), axes(0, 0, HALF, HALF), "/uav/tf_static")
    theirs = tf_static("camera", axes(0, 9, 0), axes(0, 0, 0, 1), "/rover/tf_static")
    by_tf = path(tmp_path, [*messages, ours, theirs], "odometry.rpy=[1, 1, 1]")
    stated = ["odometry.position=[0.5, 0, 0]", f"odometry.rpy=[0, 0, {math.pi / 2}]"]
    assert np.allclose(by_tf, expected, atol=1e-3)
    assert np.allclose(path(tmp_path, messages, *stated), expected, atol=1e-3)
    assert not np.allclose(path(tmp_path, messages)[-1], expected[-1], atol=0.1)


@pytest.mark.parametrize("field", ["from_id", "frame_id"])
def test_tf_places_a_tag_by_its_id_or_its_frame(field: str, tmp_path: Path) -> None:
    def named(time_s: float, _: Fields) -> Fields:
        framed = {"header": header(time_s) | {"frame_id": "uwb"}}
        return {"from_id": "uwb"} if field == "from_id" else framed

    messages = [*changed("/uav/uwb", named), tf_static("uwb", axes(0, 0, 0.4), axes(0, 0, 0, 1))]
    assert np.array_equal(
        path(tmp_path, messages), path(tmp_path, MESSAGES, "tags.robot=[0, 0, 0.4]")
    )


def test_tf_places_the_imu(tmp_path: Path) -> None:
    upside_down = {"linear_acceleration": axes(0, 0, -9.81)}
    readings = [
        ("/imu", "sensor_msgs/msg/Imu", time_s, {"header": header(time_s)} | upside_down)
        for _, kind, time_s, _ in MESSAGES
        if kind == RANGE
    ]
    mounted = [*MESSAGES, *readings, tf_static("frame", axes(0.1, 0, 0), axes(1, 0, 0, 0))]
    stated = ["imu.position=[0.1, 0, 0]", f"imu.rpy=[{math.pi}, 0, 0]", "tags.robot=[0.1, 0, 0]"]
    assert np.allclose(
        path(tmp_path, mounted), path(tmp_path, MESSAGES + readings, *stated), atol=1e-3
    )


def test_ned_odometry(tmp_path: Path, expected: Any) -> None:
    def in_ned(time_s: float, _: Fields) -> Fields:
        east, north, up = position(time_s)
        return pose(axes(north, east, -up), axes(0, 0, HALF, HALF))

    found = path(tmp_path, changed("/uav/odom", in_ned), "input.odometry.axes=ned")
    assert np.allclose(found[:, :4], expected[:, :4], atol=1e-3, rtol=0)


def test_odometry_that_holds_only_a_twist(tmp_path: Path, expected: Any) -> None:
    def only_twist(time_s: float, _: Fields) -> Fields:
        step = np.subtract(position(time_s + 1 / 64), position(time_s - 1 / 64))
        return {"pose": {}, "twist": {"twist": {"linear": axes(*(32 * step))}}}

    result = replay(write_ros1(tmp_path / "b", changed("/uav/odom", only_twist)), tmp_path, *SITE)
    assert "twist is integrated" in result.warnings and result.summary["used"]["odometry"] == 160
    assert np.allclose(result.path[:, :4], expected[:, :4], atol=0.01, rtol=0)


@pytest.mark.parametrize(("topic", "key"), [("/uav/odom", "odometry"), ("/uav/height", "altitude")])
def test_any_input_can_go_by_arrival(topic: str, key: str, tmp_path: Path, expected: Any) -> None:
    on_boot_clock = changed(topic, lambda time_s, _: {"header": header(time_s % 1000 + 5)})
    assert np.array_equal(path(tmp_path, on_boot_clock, f"input.{key}.stamp=arrival"), expected)
