"""`ro_slam live` between a pseudo-terminal and pymavlink, in real time."""

import contextlib
import json
import math
import os
import random
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from kit import (
    HEADING,
    SYSTEM,
    TIMEOUT_S,
    Autopilot,
    Motion,
    Port,
    Radio,
    Socket,
    anchor_settings,
    geodetic,
    les,
    mavlink,
    until,
)

PROGRAM = os.environ.get("RO_SLAM_BIN", Path(__file__).parents[2] / "target/debug/ro_slam")
POSE = "VISION_POSITION_ESTIMATE"


class Live(contextlib.AbstractContextManager):
    def __init__(self, out, *settings):
        self.out, self._console = out, out.with_suffix(".txt")
        command = [PROGRAM, "live", "--out", out, *[f"--set={it}" for it in settings]]
        with self._console.open("w") as console:
            self.process = subprocess.Popen(command, stdout=console, stderr=console)

    @property
    def text(self):
        return self._console.read_text()

    def wait_for(self, words):
        start = len(self.text)
        until(lambda: words in self.text[start:] or self.process.poll() is not None)
        assert self.process.poll() is None

    def end(self, how=signal.SIGINT):
        self.process.send_signal(how)
        assert self.process.wait(TIMEOUT_S) == 0
        return json.loads((self.out / "summary.json").read_text())

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        print(self.text)


def replay(log, out):
    subprocess.run([PROGRAM, "replay", log, "--out", out], check=True, stdout=subprocess.DEVNULL)
    return json.loads((out / "summary.json").read_text())


def refusal(out, *settings):
    with Live(out, *settings) as live:
        assert live.process.wait(TIMEOUT_S) == 1 and len(live.text.splitlines()) == 1
        return live.text


def error_m(pose, motion, origin=(0, 0, 0)):
    return np.linalg.norm([pose.y, pose.x, -pose.z] - motion.position(pose.arrival_s) - origin)


def test_a_dwm1001_is_woken_and_outlasts_garbage_a_pulled_cable_and_a_power_cut(tmp_path):
    device, out = f"input.ranges.device={tmp_path / 'radio'}", tmp_path / "out"
    (out / "log").mkdir(parents=True)
    (out / "log/ranges.csv").write_text("yesterday")
    with Radio(tmp_path / "radio", Motion(), les) as radio:
        radio.is_ranging = False
        with Live(out, device) as live:
            live.wait_for("DWM1001 | 0090")
            assert "busy" in refusal(tmp_path / "second", device)
            radio.port.write(random.Random(1).randbytes(2000))
            radio.port.close()
            live.wait_for("unplugged")
            radio.port.plug()
            plugged_s = time.time()
            time.sleep(2.5)
            cut_s = time.time()
    assert radio.keys == b"\r\rles\r"
    assert (out / "log.1/ranges.csv").read_text() == "yesterday"
    rows = [row.split(",") for row in (out / "log/ranges.csv").read_text().splitlines()[1:]]
    assert float(rows[-1][0]) > plugged_s + 1 and rows[-1][1:3] == ["robot", "0093"]
    with (out / "log/ranges.csv").open("a") as torn:
        torn.write(f"{cut_s},rob")
    assert replay(out / "log", tmp_path / "again")["received"]["ranges"] == len(rows)


def test_a_port_that_cannot_serve_says_why(tmp_path):
    out, device = tmp_path / "out", f"input.ranges.device={tmp_path / 'radio'}"
    assert "`input.ranges.device`" in refusal(out)
    assert "no such port" in refusal(out, device)
    with Radio(tmp_path / "radio", Motion(), lambda *_: bytes(range(128, 160))) as radio:
        assert "`autopilot.link`" in refusal(out, device, "autopilot.output=mavlink")
        with Live(out, device, "input.ranges.baud=9600") as live:
            live.wait_for("garbage at 9600 baud")
            assert live.end(signal.SIGTERM)["poses"] == 0
    assert radio.keys == b""


def test_ardupilot_gets_nothing_until_a_turned_map_is_measured_and_lands_without_a_radio(tmp_path):
    motion, link, out = Motion(), Socket("udpin"), tmp_path / "out"
    settings = [f"input.ranges.device={tmp_path / 'radio'}", f"autopilot.link={link.setting}"]
    settings += ["autopilot.output=mavlink", "autopilot.on_lost=land"]
    with (
        Radio(tmp_path / "radio", motion) as radio,
        Autopilot(link, motion, "ardupilot", EK3_SRC1_VELXY=3) as autopilot,
        Live(out, *settings, *anchor_settings(turn=math.pi / 2)) as live,
    ):
        until(lambda: autopilot.has_read("carry the drone"))
        assert not autopilot.all(POSE)
        motion.carry()
        until(lambda: len(autopilot.all(POSE)) > 60)
        poses = autopilot.all(POSE)
        assert not autopilot.commands(mavlink.MAV_CMD_NAV_LAND)
        radio.is_ranging = False
        until(lambda: autopilot.has_read("landing"))
        summary = live.end()

    assert np.median([error_m(pose, motion) for pose in poses]) < 0.4
    assert np.median([abs(pose.yaw - HEADING) for pose in poses]) < 0.06
    assert all(0 < pose.covariance[0] < 0.1 and pose.get_srcSystem() == SYSTEM for pose in poses)
    assert autopilot.has_read("set EK3_SRC1_VELXY to 0") and "EK3_SRC1_VELXY is 3" in live.text
    assert not any(autopilot.has_read(words) for words in ["VISO_TYPE", "POSXY", "origin"])
    assert autopilot.commands(mavlink.MAV_CMD_NAV_LAND) and radio.keys == b""
    assert min(summary["used"][it] for it in ["ranges", "imu", "altitude"]) > 30

    again = replay(out / "log", tmp_path / "again")
    assert all(again[key] == summary[key] for key in ["received", "used", "rejected", "events"])
    for name in ["trajectory.tum", "integrity.csv", "beacons.csv", "map.yaml"]:
        assert (tmp_path / "again" / name).read_text() == (out / name).read_text(), name


def test_px4_is_told_of_a_jump_and_is_never_commanded(tmp_path):
    motion, link, origin = Motion(), Socket("tcpout"), (30, 40, 0)
    settings = [f"input.ranges.device={tmp_path / 'radio'}", f"autopilot.link={link.setting}"]
    settings += ["autopilot.output=mavlink", "autopilot.map_faces_east=true"]
    with (
        Radio(tmp_path / "radio", motion) as radio,
        Autopilot(link, motion, "px4", EKF2_EV_CTRL=15) as autopilot,
        Live(tmp_path / "out", *settings, *anchor_settings(origin=origin)) as live,
    ):
        before = until(lambda: autopilot.all(POSE)[30:])[-1]
        assert error_m(before, motion, origin) < 0.4 and math.isnan(before.yaw)
        radio.error_m = np.array([3, 0, 0])
        after = until(lambda: [it for it in autopilot.all(POSE) if it.y > before.y + 2.5])[0]
        assert after.reset_counter != before.reset_counter

        autopilot.must_restart = True
        until(lambda: not autopilot.must_restart)
        earlier, autopilot.heard = autopilot.heard, []
        until(lambda: autopilot.commands(511) and autopilot.all(POSE))
        radio.port.close()
        autopilot.heard, later = [], autopilot.heard
        until(lambda: autopilot.has_read("no pose sent") or autopilot.has_read("lost"))
        time.sleep(1.5)
        summary = live.end(signal.SIGTERM)

    autopilot.heard += earlier + later
    assert {it.command for it in autopilot.all("COMMAND_LONG")} == {511}
    kinds = {"HEARTBEAT", "TIMESYNC", "COMMAND_LONG", "PARAM_REQUEST_READ", "STATUSTEXT", POSE}
    assert {it.get_type() for it in autopilot.heard} == kinds
    assert any(it.tc1 > 0 for it in autopilot.all("TIMESYNC"))
    assert autopilot.has_read("set EKF2_EV_CTRL to 1") and not autopilot.has_read("GPS")
    assert summary["used"]["imu"] > 300 and summary["used"]["altitude"] > 20


def test_a_map_on_the_earth_gives_the_bearing_and_the_origin_and_fixes_are_recorded(tmp_path):
    motion, link, out = Motion(), Socket("udpout"), tmp_path / "out"
    settings = [f"input.ranges.device={tmp_path / 'radio'}", f"autopilot.link={link.setting}"]
    settings += ["autopilot.output=mavlink", f"frame.geodetic={geodetic(0, 0, 0)}"]
    autopilot = Autopilot(link, motion, "ardupilot", GPS1_TYPE=1)
    autopilot.origin, autopilot.fix_type = None, mavlink.GPS_FIX_TYPE_3D_FIX
    with (
        Radio(tmp_path / "radio", motion),
        autopilot,
        Live(out, *settings, *anchor_settings()) as live,
    ):
        pose = until(lambda: autopilot.origin and autopilot.all(POSE)[30:])[-1]
        autopilot.fix_type = mavlink.GPS_FIX_TYPE_NO_FIX
        time.sleep(0.5)
        summary = live.end()

    assert error_m(pose, motion) < 0.4 and autopilot.origin == (470_000_000, 80_000_000, 452_000)
    asked = {it.param1 for it in autopilot.commands(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL)}
    assert mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT not in asked
    assert "GPS1_TYPE" not in live.text and summary["input"]["skipped"]["gnss_no_fix"] > 0
    fixes = np.loadtxt(out / "log/gnss.csv", delimiter=",", skiprows=1)
    assert len(fixes) == summary["received"]["gnss"] and np.median(np.diff(fixes[:, 0])) > 0.1
    assert fixes[-1, 1:] == pytest.approx([*geodetic(1, 2, 1), 0.8, 1.5], abs=1e-7)
    features = json.loads((out / "map.geojson").read_text())["features"]
    assert {it["geometry"]["type"] for it in features} == {"Point", "LineString"}


@pytest.mark.parametrize("kind", ["serial", "udpout"])
def test_a_link_without_an_output_is_only_listened_to(tmp_path, kind):
    motion = Motion()
    link = Port(tmp_path / "fc") if kind == "serial" else Socket(kind)
    setting = f"serial:{link.path}:921600" if kind == "serial" else link.setting
    settings = [f"input.ranges.device={tmp_path / 'radio'}", f"autopilot.link={setting}"]
    with (
        Radio(tmp_path / "radio", motion),
        Autopilot(link, motion, "ardupilot") as autopilot,
        Live(tmp_path / "out", *settings, "autopilot.map_bearing=0", *anchor_settings()) as live,
    ):
        until(lambda: autopilot.has_read("tracking"))
        assert live.end()["used"]["imu"] > 50
    assert not autopilot.all(POSE)
