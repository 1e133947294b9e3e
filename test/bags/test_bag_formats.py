"""Every way to store a flight gives the same path as its log folder."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from bag_tools import (
    RANGE,
    SITE,
    flight,
    header,
    path_error,
    refusal,
    replay,
    run,
    write_mcap,
    write_ros1,
    write_ros2,
)
from mcap.reader import make_reader
from rosbags.highlevel import AnyReader

MESSAGES = flight()
WRITERS = {
    "sqlite": lambda at, it: write_ros2(at / "b", it),
    "sqlite_big_endian": lambda at, it: write_ros2(at / "b", it, little_endian=False),
    "sqlite_by_file": lambda at, it: write_ros2(at / "b", it, mode="FILE"),
    "sqlite_by_message": lambda at, it: write_ros2(at / "b", it, mode="MESSAGE"),
    "rosbag2_mcap": lambda at, it: write_ros2(at / "b", it, "MCAP"),
    "rosbag2_mcap_by_file": lambda at, it: write_ros2(at / "b", it, "MCAP", "FILE"),
    "rosbag2_mcap_by_message": lambda at, it: write_ros2(at / "b", it, "MCAP", "MESSAGE"),
    "mcap": lambda at, it: write_mcap(at / "b.mcap", it),
    "mcap_no_chunks": lambda at, it: write_mcap(at / "b.mcap", it, use_chunking=False),
    "mcap_lz4": lambda at, it: write_mcap(at / "b.mcap", it, "LZ4"),
    "mcap_zstd": lambda at, it: write_mcap(at / "b.mcap", it, "ZSTD"),
    "ros1": lambda at, it: write_ros1(at / "b.bag", it),
    "ros1_bz2": lambda at, it: write_ros1(at / "b.bag", it, "BZ2"),
    "ros1_lz4": lambda at, it: write_ros1(at / "b.bag", it, "LZ4"),
}


def data_file(bag):
    return bag if bag.is_file() else next(it for it in bag.iterdir() if it.suffix != ".yaml")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    log = tmp_path_factory.mktemp("folder")
    ranges, odometry = ["time,from,to,range"], ["time,x,y,z,qx,qy,qz,qw"]
    altitude = ["time,altitude"]
    for topic, _, time_s, it in MESSAGES:
        if topic == "/uav/uwb":
            ranges.append(f"{time_s},robot,{it['to_id']},{it['range']}")
        elif topic == "/uav/height":
            odometry.append("{},{x},{y},{z},0,0,0,1".format(time_s, **it["point"]))
            altitude.append(f"{time_s},{it['point']['z']}")
    for name, rows in {"ranges": ranges, "odometry": odometry, "altitude": altitude}.items():
        (log / f"{name}.csv").write_text("\n".join(rows))
    result = replay(log, log / "out", *SITE)
    assert path_error(result) < 0.1
    return result.path


@pytest.mark.parametrize("kind", WRITERS)
def test_a_bag_as_a_folder_and_as_a_file(kind, tmp_path, expected):
    bag = WRITERS[kind](tmp_path, MESSAGES)
    for log in {bag, data_file(bag)}:
        result = replay(log, tmp_path / "out", *SITE)
        assert np.array_equal(result.path, expected) and result.warnings == ""


@pytest.mark.parametrize("kind", ["sqlite", "mcap", "ros1"])
def test_topics_stored_one_after_another(kind, tmp_path, expected):
    by_topic = sorted(MESSAGES, key=lambda message: message[1] != RANGE)
    assert np.array_equal(replay(WRITERS[kind](tmp_path, by_topic), tmp_path, *SITE).path, expected)


def test_a_split_bag_with_no_metadata(tmp_path, expected):
    for part in range(16):
        write_mcap(tmp_path / f"flight_{part}.mcap", MESSAGES[80 * part : 80 * part + 80])
    assert np.array_equal(replay(tmp_path, tmp_path / "out", *SITE).path, expected)
    write_mcap(tmp_path / "another.mcap", MESSAGES)
    assert "several bags" in refusal(tmp_path, tmp_path / "out", *SITE)


def test_a_missing_part_is_reported(tmp_path):
    write_mcap(tmp_path / "a_0.mcap", MESSAGES)
    listing = "rosbag2_bagfile_information: {relative_file_paths: [a/a_0.mcap, a/a_1.mcap]}"
    (tmp_path / "metadata.yaml").write_text(listing)
    assert "a_1 is missing" in replay(tmp_path, tmp_path / "out", *SITE).warnings


def test_an_old_sqlite_bag_with_deleted_rows(tmp_path, expected):
    later = [(topic, name, time_s + 99, it) for topic, name, time_s, it in MESSAGES]
    database = data_file(write_ros2(tmp_path / "b", MESSAGES + later))
    with closing(sqlite3.connect(database)) as connection:
        connection.executescript(
            "PRAGMA secure_delete = OFF; DROP TABLE message_definitions;"
            f"DELETE FROM messages WHERE id > {len(MESSAGES)}"
        )
    assert np.array_equal(replay(database, tmp_path / "out", *SITE).path, expected)


def test_messages_that_are_only_in_the_write_ahead_log(tmp_path, expected):
    database = data_file(write_ros2(tmp_path / "b", MESSAGES))
    with closing(sqlite3.connect(database)) as connection:
        rows = connection.execute("SELECT * FROM messages WHERE id > 100").fetchall()
        connection.executescript("DELETE FROM messages WHERE id > 100; VACUUM")
        connection.executescript("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0")
        connection.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        connection.commit()
        crashed = shutil.copytree(database.parent, tmp_path / "crashed")
    assert np.array_equal(replay(crashed, tmp_path / "out", *SITE).path, expected)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_bag_cut_short_gives_what_it_holds(kind, tmp_path):
    bag = WRITERS[kind](tmp_path, flight(3200 if kind.startswith("sqlite") else 800))
    total = replay(bag, tmp_path / "out", *SITE).summary["received"]["ranges"]
    file = data_file(bag)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10])
    (file.parent / "metadata.yaml").unlink(missing_ok=True)
    result = replay(bag, tmp_path / "out", *SITE)
    assert "truncated" in result.warnings and result.summary["input"]["damaged_files"] == 1
    assert 0.4 * total < result.summary["received"]["ranges"] < total
    assert path_error(result) < 0.1


def test_a_corrupt_chunk_and_a_bad_message_cost_only_themselves(tmp_path):
    stub = ("/uav/uwb", RANGE, MESSAGES[-1][2], b"\0\1\0\0short")
    bag = write_mcap(tmp_path / "b.mcap", [*MESSAGES, stub], "ZSTD")
    with bag.open("r+b") as file:
        file.seek(make_reader(file).get_summary().chunk_indexes[5].chunk_start_offset + 53)
        file.write(b"junk")
    result = replay(bag, tmp_path / "out", *SITE)
    assert 290 < result.summary["received"]["ranges"] < 320 and "damaged" in result.warnings
    assert result.summary["input"]["skipped"] == {"undecodable": 1}


def test_only_messages_that_are_read_have_a_size_limit(tmp_path, expected):
    huge = bytes(17 << 20)
    image = ("/camera", "sensor_msgs/msg/Image", MESSAGES[0][2], huge)
    bag = write_mcap(tmp_path / "b.mcap", [image, *MESSAGES], "ZSTD")
    assert np.array_equal(replay(bag, tmp_path / "out", *SITE).path, expected)
    write_mcap(bag, [("/uav/uwb", RANGE, MESSAGES[0][2], huge)], "ZSTD")
    assert "limit of 16 MiB" in refusal(bag, tmp_path / "out", *SITE)


def test_a_looping_bag_gives_its_last_lap(tmp_path, expected):
    again = [(topic, name, time_s + 10, it) for topic, name, time_s, it in MESSAGES]
    result = replay(write_mcap(tmp_path / "b.mcap", MESSAGES + again), tmp_path / "out", *SITE)
    assert result.summary["resets"] == 1 and "jump" in result.warnings
    assert np.array_equal(result.path, expected) and result.summary["poses"] == len(expected)


def test_a_driver_that_never_stamps(tmp_path, expected):
    unstamped = [
        (*it[:3], it[3] | {"header": header(0)}) if it[1] == RANGE else it for it in MESSAGES
    ]
    result = replay(write_mcap(tmp_path / "b.mcap", unstamped), tmp_path / "out", *SITE)
    assert np.array_equal(result.path, expected) and "stamp on /uav/uwb is zero" in result.warnings


def test_competing_topics_are_listed_and_truth_is_not_among_them(tmp_path, expected):
    def copied(source, topic):
        return [(topic, *message[1:]) for message in MESSAGES if message[0] == source]

    others = copied("/uav/odom", "/vio") + copied("/uav/uwb", "/uwb2")
    bag = write_mcap(tmp_path / "b.mcap", MESSAGES + others + copied("/uav/odom", "/ground_truth"))
    message = refusal(bag, tmp_path / "out", *SITE)
    choices = ["input.odometry.topic=/vio", "input.ranges.topic=/uwb2"]
    assert (
        all(choice in message for choice in choices) and "truth" not in message.split("b.mcap")[1]
    )
    result = replay(bag, tmp_path / "out", *SITE, *choices)
    assert np.array_equal(result.path, expected)
    assert result.summary["errors"]["path_rmse"] == pytest.approx(path_error(result), abs=1e-4)
    result = replay(bag, tmp_path / "out", *SITE, choices[1], "input.odometry.topic=none")
    assert result.summary["received"]["odometry"] == 0
    assert "/uav/uwb" in refusal(bag, tmp_path / "out", "input.ranges.topic=/nothing")


def test_a_simulated_bag_suits_both_readers(tmp_path):
    bag, folder = tmp_path / "sim.mcap", tmp_path / "sim"
    for log in (bag, folder):
        settings = ["duration=60", "imu.enabled=true"]
        assert run("simulate", "--out", log, settings=settings).returncode == 0
    rows = np.loadtxt(folder / "ranges.csv", delimiter=",", skiprows=1, dtype=str)
    with bag.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        summary, times = reader.get_summary(), [it.log_time for *_, it in reader.iter_messages()]
        assert reader.get_header().profile == "ros2" and len(summary.chunk_indexes) > 1
        assert summary.statistics.message_count == len(times) and times == sorted(times)
        assert [it.name for it in reader.iter_metadata()] == ["ro_slam"]
    read = {}
    with AnyReader([bag]) as reader:
        for connection, _, data in reader.messages():
            read.setdefault(connection.topic, []).append(
                reader.deserialize(data, connection.msgtype)
            )
    ranges = [(it.from_id, it.to_id, it.range) for it in read["/ranges"]]
    assert ranges == [(row[1], row[2], float(row[3])) for row in rows]
    odometry = np.loadtxt(folder / "odometry.csv", delimiter=",", skiprows=1)
    assert [it.pose.pose.position.y for it in read["/odom"]] == list(odometry[:, 2])
    imu = np.loadtxt(folder / "imu.csv", delimiter=",", skiprows=1)
    assert [it.angular_velocity.y for it in read["/imu"]] == list(imu[:, 2])
    assert [it.linear_acceleration.z for it in read["/imu"]] == list(imu[:, 6])
    surveyed = (folder / "truth_beacons.csv").read_text().splitlines()[1:]
    assert [it.id for it in read["/truth/beacons"][0].beacons] == [
        it.split(",")[0] for it in surveyed
    ]
