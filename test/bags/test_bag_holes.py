"""A bag that has lost a block, or whose metadata is out of date."""

import random
from pathlib import Path

import pytest
from bag_tools import SITE, START_S, flight, replay, write_mcap, write_ros1, write_ros2

COUNT = 480
MESSAGES = flight(COUNT)
WRITERS = {
    "mcap": lambda at: write_mcap(at, MESSAGES),
    "mcap_no_chunks": lambda at: write_mcap(at, MESSAGES, use_chunking=False),
    "mcap_lz4": lambda at: write_mcap(at, MESSAGES, "LZ4"),
    "sqlite": lambda at: next(write_ros2(at, MESSAGES).glob("*.db3")),
    "ros1": lambda at: write_ros1(at, MESSAGES),
    "ros1_bz2": lambda at: write_ros1(at, MESSAGES, "BZ2"),
}
HOLES = {"zeros": bytes(4096), "noise": random.Random(1).randbytes(4096)}


@pytest.mark.parametrize("filling", HOLES)
@pytest.mark.parametrize("kind", WRITERS)
def test_a_hole_costs_only_itself(kind: str, filling: str, tmp_path: Path) -> None:
    bag = WRITERS[kind](tmp_path / "b.bag")
    with bag.open("r+b") as file:
        file.seek(bag.stat().st_size // 3)
        file.write(HOLES[filling])
    result = replay(bag, tmp_path / "out", *SITE)
    assert "damaged" in result.warnings and result.path[-1, 0] > START_S + COUNT / 32 - 0.1
    assert 0.85 * COUNT < result.summary["received"]["ranges"] < COUNT


@pytest.mark.parametrize("kind", ["mcap_lz4", "ros1_bz2"])
def test_a_hole_in_the_chunk_that_declares_the_topics(kind: str, tmp_path: Path) -> None:
    bag = WRITERS[kind](tmp_path / "b.bag")
    with bag.open("r+b") as file:
        file.seek(bag.read_bytes().index(b"lz4" if "lz4" in kind else b"BZh"))
        file.write(bytes(500))
    result = replay(bag, tmp_path / "out", *SITE)
    assert 0.85 * COUNT < result.summary["received"]["ranges"] < COUNT


def test_parts_that_the_metadata_does_not_list_are_read(tmp_path: Path) -> None:
    write_mcap(tmp_path / "a_0.mcap", MESSAGES[:400])
    write_mcap(tmp_path / "a_1.mcap", MESSAGES[400:800])
    write_mcap(tmp_path / "other_2.mcap", MESSAGES[800:])
    listing = "rosbag2_bagfile_information: {relative_file_paths: [a_0.mcap]}"
    (tmp_path / "metadata.yaml").write_text(listing)
    result = replay(tmp_path, tmp_path / "out", *SITE)
    assert "does not list a_1.mcap" in result.warnings
    assert result.summary["received"]["ranges"] == 200
