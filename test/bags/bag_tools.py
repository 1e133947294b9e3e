"""Writes bags with PyPI's rosbags and mcap, and replays them with the built program."""

import functools
import json
import math
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

ROOT = Path(__file__).absolute().parents[2]
PROGRAM = os.environ.get("RO_SLAM_BIN", ROOT / "target/debug/ro_slam")
START_S = 1_700_000_000
ANCHORS = {0: (-6, -5, 0), 1: (6, -5, 4), 2: (6, 5, 0.5), 3: (-6, 5, 3.5)}
SITE = ["range.sigma=0.05", *(f"anchors.{id}={list(at)}" for id, at in ANCHORS.items())]
RANGE = "ro_slam/msg/Range"
TYPES = {f"ro_slam/msg/{path.stem}": path.read_text() for path in (ROOT / "msg").glob("*.msg")}


def run(*arguments, settings=()):
    flags = [part for setting in settings for part in ("--set", setting)]
    command = [PROGRAM, *map(str, arguments), *flags]
    # A sourced ROS would lend its definitions to bags that are meant to lack them.
    environment = {**os.environ, "AMENT_PREFIX_PATH": ""}
    return subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment)


def replay(log, out, *settings, flags=()):
    done = run("replay", log, "--out", out, *flags, settings=settings)
    assert done.returncode == 0, done.stderr
    summary = json.loads((out / "summary.json").read_text())
    path = np.loadtxt(out / "trajectory.tum")
    return SimpleNamespace(summary=summary, path=path, warnings=done.stderr)


def refusal(log, out, *settings):
    done = run("replay", log, "--out", out, settings=settings)
    assert done.returncode == 1 and done.stderr.count("error:") == 1, done.stderr
    return done.stderr


def position(time_s):
    turn = 0.4 * (time_s - START_S)
    return 3 * np.cos(turn), 3 * np.sin(turn), 2 + 0.5 * np.sin(2 * turn)


def distances(time_s):
    return {id: math.dist(position(time_s), at) for id, at in ANCHORS.items()}


def path_error(result):
    errors = result.path[:, 1:4] - np.column_stack(position(result.path[:, 0]))
    return np.sqrt((errors**2).sum(axis=1).mean())


def ticks(count):
    """Times at 32 Hz, which both floats and nanoseconds hold exactly."""
    return [START_S + step / 32 for step in range(count)]


def nanoseconds(time_s):
    return int(time_s) * 10**9 + round(time_s % 1 * 1e9)


def header(time_s):
    sec, nanosec = divmod(nanoseconds(time_s), 10**9)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": "frame"}


def flight(count=320):
    """Messages as (topic, type, time of arrival, fields). Fields left out are zero."""
    messages = []
    for step, time_s in enumerate(ticks(count)):
        point, stamp = dict(zip("xyz", position(time_s), strict=True)), {"header": header(time_s)}
        pose = {"pose": {"pose": {"position": point, "orientation": {"w": 1.0}}}}
        ends = {"from_id": "robot", "to_id": str(step % 4), "range": distances(time_s)[step % 4]}
        messages += [
            ("/uav/odom", "nav_msgs/msg/Odometry", time_s, stamp | pose),
            ("/uav/height", "geometry_msgs/msg/PointStamped", time_s, stamp | {"point": point}),
            ("/uav/uwb", RANGE, time_s, stamp | ends),
            ("/chatter", "std_msgs/msg/String", time_s, {"data": "x" * (step % 7)}),
        ]
    return messages


def typestore(types=None, store=Stores.ROS2_JAZZY):
    return cached_typestore(tuple((TYPES | (types or {})).items()), store)


@functools.cache
def cached_typestore(types, store):
    known = get_typestore(store)
    for name, text in types:
        known.register(get_types_from_msg(text, name))
    return known


def build(store, name, fields):
    def value(kind, given):
        node, detail = kind
        if node == Nodetype.NAME:
            return build(store, detail, given or {})
        if node == Nodetype.BASE:
            return given if given is not None else "" if detail[0] == "string" else 0
        element, length = detail
        items = [None] * (length if node == Nodetype.ARRAY else 0) if given is None else given
        items = [value(element, item) for item in items]
        is_numeric = element[0] == Nodetype.BASE and element[1][0] != "string"
        return np.array(items, dtype=element[1][0]) if is_numeric else items

    declared = store.fielddefs[name][1]
    return store.types[name](**{key: value(kind, fields.get(key)) for key, kind in declared})


def write_with(writer, store, serialise, messages):
    connections = {}
    with writer:
        for topic, name, time_s, fields in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=store)
            data = serialise(build(store, name, fields), name)
            writer.write(connections[topic], nanoseconds(time_s), data)


def write_ros2(path, messages, storage="SQLITE3", mode=None, types=None, little_endian=True):
    store = typestore(types)
    writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    if mode:
        writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)

    def serialise(message, name):
        return store.serialize_cdr(message, name, little_endian=little_endian)

    write_with(writer, store, serialise, messages)
    return path


def write_ros1(path, messages, compression=None, types=None):
    store, writer = typestore(types, Stores.ROS1_NOETIC), rosbag1.Writer(path)
    writer.chunk_threshold = 20_000
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    write_with(writer, store, store.serialize_ros1, messages)
    return path


def write_mcap(path, messages, compression="NONE", types=None, idl=None, **options):
    store, channels = typestore(types), {}
    with path.open("wb") as file:
        options = {"chunk_size": 20_000, "compression": CompressionType[compression]} | options
        writer = McapWriter(file, **options)
        writer.start("ros2")
        for topic, name, time_s, fields in messages:
            if topic not in channels:
                text = idl or store.generate_msgdef(name, ros_version=2)[0]
                schema = writer.register_schema(
                    name, "ros2idl" if idl else "ros2msg", text.encode()
                )
                channels[topic] = writer.register_channel(topic, "cdr", schema)
            is_raw = isinstance(fields, bytes)
            data = (
                fields if is_raw else bytes(store.serialize_cdr(build(store, name, fields), name))
            )
            writer.add_message(channels[topic], nanoseconds(time_s), data, nanoseconds(time_s))
        writer.finish()
    return path
