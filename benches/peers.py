"""Times `ro_slam replay`, as a whole process, beside GTSAM's and MRPT's solvers in the same run.

The recordings and the peers' drivers are not part of the project. What is absent is skipped.
"""

import argparse
import json
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
REPLAYS = 7
GTSAM_FLAGS = {
    "plaza1": "--range-sigma 0.6 --divide 1.0694 --odo-yaw 0.001",
    "crazyflie_sine_xyz": "--kernel cauchy --step 0.25 --range-sigma 0.15 --odo-xy 0.01 "
    "--odo-z 0.0005 --odo-yaw 0.01 --spread 0.25",
}
CRAZYFLIE_IMU_FLAGS = "--calibrate offset --accel-sigma 0.05 --gyro-sigma 0.01"
GTSAM_IMU_FLAGS = {
    "imu_crazyflie_sine_xyz": CRAZYFLIE_IMU_FLAGS,
    "imu_crazyflie_circle_xy_fast": CRAZYFLIE_IMU_FLAGS,
    "imu_nooploop_hw2": "--calibrate offset --accel-sigma 0.01 --gyro-sigma 0.001",
    "imu_isas_walk1": "--calibrate none",
    "imu_starloc_loop_2d_fast_s1": "--calibrate offset",
    "imu_starloc_loop_3d_s5": "--calibrate offset",
}
MRPT_FLAGS = "--range-sigma 2 --sog-spacing 3 --sog-prune 20 --odo-xy 0.05 --odo-yaw 0.001 --seed 1"
RBPF_SETTINGS = ["method=rbpf", "rbpf.particles=100", "range.calibrate=none"]


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def replay_cpu_s(program: Path, log: Path, settings: list[str]) -> float:
    """The median processor time, with reading, scoring and writing."""
    times_s = []
    with tempfile.TemporaryDirectory() as out:
        command = [str(program), "replay", str(log), "--out", out]
        command += [f"--set={setting}" for setting in settings]
        # The default method is told only the site.
        command += [] if settings else ["--config", str(log / "site.yaml")]
        for _ in range(REPLAYS):
            before_s = children_cpu_s()
            subprocess.run(command, check=True, capture_output=True)
            times_s.append(children_cpu_s() - before_s)
    return statistics.median(times_s)


def solver_cpu_s(command: list[str]) -> float | None:
    """The time inside a peer's solver, or None where the peer does not run."""
    if shutil.which(command[0]) is None:
        print(f"skipped a peer: {command[0]} was not found")
        return None
    run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode != 0:
        print("skipped a peer:", *run.stderr.strip().splitlines()[-1:])
        return None
    figures = json.loads(run.stdout.strip().splitlines()[-1])
    return float(figures["cpu_s"] - figures["python_s"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, default=ROOT / "target/release/ro_slam")
    parser.add_argument("--shared", type=Path, default=ROOT.parent / "shared")
    parser.add_argument("--gtsam-python", default=sys.executable, help="one with gtsam and scipy")
    parser.add_argument("--mrpt-peer", default="mrpt_peer", help="the built MRPT driver")
    options = parser.parse_args()

    races: list[tuple[str, list[str], str, list[str], str]] = []
    for script, by_name in [("gtsam_peer.py", GTSAM_FLAGS), ("gtsam_imu_peer.py", GTSAM_IMU_FLAGS)]:
        gtsam = [options.gtsam_python, "-B", str(options.shared / "peers" / script)]
        races += [
            (name, [], "GTSAM iSAM2", gtsam, f"--mode online {flags}")
            for name, flags in by_name.items()
        ]
    races.append(("plaza1", RBPF_SETTINGS, "MRPT RBPF", [options.mrpt_peer], MRPT_FLAGS))
    for name, settings, peer, driver, flags in races:
        log = options.shared / "datasets" / name
        if not log.is_dir():
            print(f"skipped: {log} is absent")
            continue
        ours_s = replay_cpu_s(options.program, log, settings)
        theirs_s = solver_cpu_s([*driver, str(log), *flags.split()])
        ratio = f"; {peer} {theirs_s:.2f} s; 1/{theirs_s / ours_s:.0f}" if theirs_s else ""
        print(f"{' '.join([name, *settings])}: ro_slam {ours_s:.3f} s{ratio}")


if __name__ == "__main__":
    main()
