"""Measures the whole `ro_slam replay` process on a wide site, in its map, and on a long flight."""

import argparse
import csv
import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
WIDE = ["beacons.count=1000", "area=[400, 250, 6]"]
SURVEY_S = 4200
VISIT = ["duration=20", "start.position=[120, -70, 2]", "start.yaw=2"]
LONG_FLIGHT_S = 8 * 3600


def simulate(program: Path, scenario: str, settings: list[str], log: Path) -> None:
    command = [str(program), "simulate", "--scenario", scenario, "--out", str(log)]
    subprocess.run(command + [f"--set={it}" for it in settings], check=True, capture_output=True)


def replay(program: Path, log: Path, flags: list[str], title: str) -> dict[str, Any]:
    """Prints the processor time and the peak memory, and gives the summary."""
    command = [str(program), "replay", str(log), "--out", str(log / "out"), *flags]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise SystemExit(f"this failed: {' '.join(command)}")
    cpu_s, peak_mb = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6
    print(f"{title}: {cpu_s:.2f} s, {peak_mb:.0f} MB")
    summary: dict[str, Any] = json.loads((log / "out/summary.json").read_text())
    return summary


def first_usable_s(out: Path) -> str:
    with (out / "integrity.csv").open() as table:
        usable = (row for row in csv.DictReader(table) if row["state"] in ("tracking", "degraded"))
        return next((f"{float(row['time']):.1f} s" for row in usable), "never")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, default=ROOT / "target/release/ro_slam")
    program = parser.parse_args().program
    with tempfile.TemporaryDirectory() as folder:
        survey, visit, long_flight = (Path(folder) / it for it in ("survey", "visit", "long"))
        simulate(program, "orchard", [*WIDE, f"duration={SURVEY_S}"], survey)
        replay(program, survey, [], f"1000 beacons, mown for {SURVEY_S} s")

        simulate(program, "orchard", WIDE + VISIT, visit)
        load = [f"--set=map.load={survey / 'out/map.yaml'}"]
        summary = replay(program, visit, load, "loading that map, and flying in it for 20 s")
        error_m = summary["errors"]["path_rmse"]
        print(f"  first usable pose: {first_usable_s(visit / 'out')}; path RMSE {error_m:.2f} m")

        simulate(program, "field", [f"duration={LONG_FLIGHT_S}", "matched=false"], long_flight)
        replay(program, long_flight, ["--smooth"], "eight hours of `field`, with --smooth")


if __name__ == "__main__":
    main()
