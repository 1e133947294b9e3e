"""Measures `ro_slam live`: the time from a report's last byte to its pose, and its load.

It needs pymavlink, as the tests do.
"""

import argparse
import bisect
import importlib
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
POSE = "VISION_POSITION_ESTIMATE"


def measure(program: Path, rate_hz: float, duration_s: float, folder: Path) -> None:
    sys.path.insert(0, str(ROOT / "test/live"))
    kit = importlib.import_module("kit")
    motion, link, started_s = kit.Motion(), kit.Socket("udpin"), time.monotonic()
    settings = [f"input.ranges.device={folder / 'radio'}", f"autopilot.link={link.setting}"]
    settings += ["autopilot.output=mavlink", "autopilot.map_faces_east=true"]
    flags = [f"--set={it}" for it in settings + kit.anchor_settings()]
    with (
        kit.Radio(folder / "radio", motion, rate_hz=rate_hz) as radio,
        kit.Autopilot(link, motion, "ardupilot") as autopilot,
        subprocess.Popen(
            [str(program), "live", "--out", str(folder), *flags],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as live,
    ):
        try:
            kit.until(lambda: autopilot.all(POSE))
            motion.carry()
            time.sleep(duration_s)
            # Its own peak: `ru_maxrss` would count this process, from before the exec.
            status = Path(f"/proc/{live.pid}/status").read_text()
            peak_mb = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        finally:
            live.send_signal(signal.SIGINT)
        usage = os.wait4(live.pid, 0)[2]
    share = (usage.ru_utime + usage.ru_stime) / (time.monotonic() - started_s)
    poses_s = [pose.arrival_s for pose in autopilot.all(POSE)]
    reports_s = [it for it in radio.sent_s if poses_s[0] < it < poses_s[-1]]
    delays_ms = [1e3 * (poses_s[bisect.bisect(poses_s, it)] - it) for it in reports_s]
    print(
        f"{len(reports_s)} reports at {rate_hz:g} Hz: the next pose arrives after "
        f"{statistics.median(delays_ms):.2f} ms in the median, and "
        f"{statistics.quantiles(delays_ms, n=100)[98]:.2f} ms at the 99th percentile; "
        f"{100 * share:.1f}% of a core, {peak_mb:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, default=ROOT / "target/release/ro_slam")
    parser.add_argument("--duration", type=float, default=30, help="seconds at each rate")
    arguments = parser.parse_args()
    for rate_hz in [10, 50]:
        with tempfile.TemporaryDirectory() as folder:
            measure(arguments.program, rate_hz, arguments.duration, Path(folder))


if __name__ == "__main__":
    main()
