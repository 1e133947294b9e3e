"""Writes the tiny bags in test/data/seeds, which the Rust property tests mutate."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from bag_tools import ROOT, flight, write_mcap, write_ros1, write_ros2

with tempfile.TemporaryDirectory() as name:
    folder, messages, seeds = Path(name), flight(4), ROOT / "test/data/seeds"
    for compression in ("NONE", "LZ4", "ZSTD"):
        write_mcap(seeds / f"{compression.lower()}.mcap", messages, compression)
    for compression in (None, "BZ2"):
        bag = write_ros1(folder / f"{str(compression).lower()}.bag", messages, compression)
        shutil.copy(bag, seeds)
    database = next(write_ros2(folder / "small_pages", messages).glob("*.db3"))
    with closing(sqlite3.connect(database)) as connection:
        connection.executescript("PRAGMA page_size = 512; VACUUM")
    shutil.copy(database, seeds / "small_pages.db3")
