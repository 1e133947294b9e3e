"""A drone on a bench: a radio on a pseudo-terminal, and pymavlink as its autopilot."""

import contextlib
import math
import os
import random
import select
import socket
import struct
import threading
import time
import tty

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

# Only a failing test waits this long.
TIMEOUT_S = 60
GRAVITY = 9.80665
# East, north and up.
ANCHORS = np.array([[-8, -8, 0.3], [9, -8, 4], [9, 9, 0.3], [-8, 9, 4], [0, -9, 5], [0, 9, 0.5]])
HEADING = 0.7
SYSTEM = 7
BOOT_S = 1000
RIGHT = {
    "ardupilot": {"VISO_TYPE": 1, "EK3_SRC1_POSXY": 6, "EK3_SRC1_VELXY": 0, "GPS1_TYPE": 0},
    "px4": {"EKF2_EV_CTRL": 1, "EKF2_GPS_CTRL": 0, "SYS_HAS_GPS": 0},
}


def until(condition):
    end_s = time.monotonic() + TIMEOUT_S
    while not (found := condition()):
        assert time.monotonic() < end_s, "timed out"
        time.sleep(0.02)
    return found


def geodetic(east, north, up):
    """Near 47° north and 8° east, by the length of a degree there."""
    return [47 + north / 111_179.6, 8 + east / 76_061.9, 500.0 + up]


def anchor_settings(turn=0.0, origin=(0, 0, 0)):
    """Of a survey whose x axis is turned anticlockwise from east."""
    cos, sin = math.cos(turn), math.sin(turn)
    places = ANCHORS @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) + origin
    return [f"anchors.{index}={place.round(4).tolist()}" for index, place in enumerate(places)]


class Motion:
    """It rests until it is carried, and then swings briskly, always facing one way."""

    SIZES_M, RATES = np.array([1.0, 0.7, 0.1]), np.array([1.5, 2.1, 1.1])

    def __init__(self):
        self.start_s = math.inf

    def carry(self):
        self.start_s = time.monotonic()

    def position(self, time_s):
        phases = self.RATES * max(0, time_s - self.start_s)
        return [1, 2, 1] + self.SIZES_M * (1 - np.cos(phases))

    def force(self, time_s):
        """Along forward, right and down."""
        phases = self.RATES * max(0, time_s - self.start_s)
        east, north, up = self.SIZES_M * self.RATES**2 * np.cos(phases) * (time_s > self.start_s)
        cos, sin = math.cos(HEADING), math.sin(HEADING)
        return np.array([cos * north + sin * east, cos * east - sin * north, -up - GRAVITY])


class Device(contextlib.AbstractContextManager):
    """Calls `step` in a thread of its own, for as long as it is entered."""

    def __enter__(self):
        self._is_ending = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()
        return self

    def _run(self):
        while not self._is_ending.is_set():
            self.step()

    def __exit__(self, *_):
        self._is_ending.set()
        self._thread.join()
        self.close()


class Port:
    """A pseudo-terminal behind a fixed name, as /dev/serial/by-id gives one."""

    def __init__(self, path):
        self.path, self.lock = path, threading.Lock()
        self.plug()

    def plug(self):
        with self.lock:
            self.ends = os.openpty()
            tty.setraw(self.ends[1])
            os.set_blocking(self.ends[0], False)
            self.path.symlink_to(os.ttyname(self.ends[1]))

    def close(self):
        with self.lock:
            self.path.unlink(missing_ok=True)
            for end in self.ends:
                os.close(end)
            self.ends = ()

    def write(self, data):
        with self.lock, contextlib.suppress(BlockingIOError, IndexError):
            os.write(self.ends[0], data)

    def read(self, timeout_s):
        time.sleep(timeout_s)
        with self.lock, contextlib.suppress(BlockingIOError, IndexError):
            return os.read(self.ends[0], 65536)
        return b""


def linktrack(time_s, ranges_m):
    """Node_Frame3 of tag 0."""
    millimetres = [struct.pack("<i", round(it * 1e3))[:3] for it in ranges_m]
    peers = b"".join(bytes([1, index]) + it + b"\xaa\xa0" for index, it in enumerate(millimetres))
    head = struct.pack("<HBBI8xHB", 22 + len(peers), 2, 0, int(time_s * 1e3), 5000, len(ranges_m))
    frame = b"\x55\x05" + head + peers
    return frame + bytes([sum(frame) % 256])


def les(_, ranges_m):
    items = [f"{0x90 + index:04X}[0.00,0.00,0.00]={it:.2f} " for index, it in enumerate(ranges_m)]
    return ("".join(items[:4]) + "\r\n").encode()


class Radio(Device):
    def __init__(self, path, motion, form=linktrack, rate_hz=20):
        self.port, self.motion, self.form, self.rate_hz = Port(path), motion, form, rate_hz
        self.is_ranging, self.error_m, self.keys = True, np.zeros(3), b""
        # When each report's last byte was written.
        self.sent_s = []
        self._noise, self._start_s = random.Random(1), time.monotonic()
        self.close = self.port.close

    def step(self):
        keys = self.port.read(1 / self.rate_hz)
        self.keys += keys
        if keys:
            self.answer()
        if self.is_ranging:
            now_s = time.monotonic()
            ranges_m = np.linalg.norm(ANCHORS - self.motion.position(now_s) - self.error_m, axis=1)
            noisy_m = [it + self._noise.gauss(0, 0.03) for it in ranges_m]
            report = self.form(now_s - self._start_s, noisy_m)
            self.sent_s.append(time.monotonic())
            self.port.write(report)

    def answer(self):
        """As a DWM1001's shell."""
        if self.keys.endswith(b"\r\r"):
            self.port.write(b"\r\n DWM1001 TWR Real Time Location System\r\n\r\ndwm> ")
        self.is_ranging ^= self.keys.endswith(b"les\r")


class Socket:
    """The autopilot's end of a link on loopback. `setting` names the other end."""

    def __init__(self, kind):
        self.kind, self.peer, self.stream = kind, None, None
        self.socket = self._bound(socket.SOCK_STREAM if kind == "tcpout" else socket.SOCK_DGRAM)
        port = self.socket.getsockname()[1]
        if kind == "tcpout":
            self.socket.listen()
        elif kind == "udpin":
            with self._bound(socket.SOCK_DGRAM) as free:
                self.peer = free.getsockname()
            port = self.peer[1]
        self.setting = f"{kind}:127.0.0.1:{port}"

    @staticmethod
    def _bound(kind):
        bound = socket.socket(socket.AF_INET, kind)
        bound.bind(("127.0.0.1", 0))
        return bound

    def write(self, data):
        with contextlib.suppress(OSError):
            if self.stream:
                self.stream.sendall(data)
            elif self.peer:
                self.socket.sendto(data, self.peer)

    def read(self, timeout_s):
        if not select.select([self.stream or self.socket], [], [], timeout_s)[0]:
            return b""
        if self.kind != "tcpout":
            data, self.peer = self.socket.recvfrom(65536)
            return data
        if not self.stream:
            self.stream = self.socket.accept()[0]
            self.stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return b""
        with contextlib.suppress(OSError):
            if data := self.stream.recv(65536):
                return data
        self.hang_up()
        return b""

    def hang_up(self):
        if self.stream:
            self.stream.close()
        self.stream = None

    def close(self):
        self.hang_up()
        self.socket.close()


class Autopilot(Device):
    """Sends only the streams that it is asked for, and keeps all that it hears."""

    def __init__(self, link, motion, firmware, **parameters):
        self.link, self.motion, self.is_px4 = link, motion, firmware == "px4"
        self.parameters = RIGHT[firmware] | parameters
        self.mav = mavlink.MAVLink(link, SYSTEM, 1)
        self.mav.robust_parsing = True
        self.heard, self.must_restart = [], False
        # As MAVLink has it. With no `fix_type` there is no receiver.
        self.origin, self.fix_type = (470_000_000, 80_000_000, 0), None
        self._noise = np.random.default_rng(1)
        self._boot_s = time.monotonic() - BOOT_S
        self._periods_s, self._due_s = {mavlink.MAVLINK_MSG_ID_HEARTBEAT: 0.5}, {}
        self.close = link.close

    def all(self, kind):
        return [message for message in self.heard if message.get_type() == kind]

    def commands(self, command):
        return [message for message in self.all("COMMAND_LONG") if message.command == command]

    def has_read(self, words):
        return any(words in message.text for message in self.all("STATUSTEXT"))

    def step(self):
        if self.must_restart:
            self._boot_s, self._periods_s = time.monotonic(), {0: 0.5}
            if isinstance(self.link, Socket):
                self.link.hang_up()
            self.must_restart = False
        data = self.link.read(0.001)
        now_s = time.monotonic()
        for message in self.mav.parse_buffer(data) or []:
            message.arrival_s = now_s
            self.heard.append(message)
            self._answer(message, now_s - self._boot_s)
        for stream, period_s in self._periods_s.items():
            if now_s >= (due_s := self._due_s.get(stream, 0)):
                self._due_s[stream] = max(due_s + period_s, now_s)
                self._send(mavlink.mavlink_map[stream].msgname, now_s)

    def _answer(self, message, own_s):
        kind = message.get_type()
        if kind == "TIMESYNC" and message.tc1 == 0:
            self.mav.timesync_send(int(own_s * 1e9), message.ts1)
        elif kind == "PARAM_REQUEST_READ" and message.param_id in self.parameters:
            value = self.parameters[message.param_id]
            if self.is_px4:
                (value,) = struct.unpack("f", struct.pack("i", value))
            name = message.param_id.encode()
            self.mav.param_value_send(name, value, mavlink.MAV_PARAM_TYPE_INT32, 900, 65535)
        elif kind == "SET_GPS_GLOBAL_ORIGIN" and message.target_system == SYSTEM:
            self.origin = self.origin or (message.latitude, message.longitude, message.altitude)
        elif kind == "COMMAND_LONG" and message.target_system == SYSTEM:
            if message.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
                self._periods_s[int(message.param1)] = max(0.005, message.param2 / 1e6)
            self.mav.command_ack_send(message.command, mavlink.MAV_RESULT_ACCEPTED)

    def _send(self, kind, now_s):
        own_us = int((now_s - self._boot_s) * 1e6)
        force = self.motion.force(now_s) + self._noise.normal(0, 0.02, 3)
        rates = self._noise.normal(0, 0.002, 3)
        pressure_pa = 1e5 - 11.8 * self.motion.position(now_s)[2] + self._noise.normal(0, 0.5)
        if kind == "HEARTBEAT":
            firmware = [mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, mavlink.MAV_AUTOPILOT_PX4][self.is_px4]
            self.mav.heartbeat_send(2, firmware, mavlink.MAV_MODE_FLAG_SAFETY_ARMED, 0, 4)
            self.mav.timesync_send(0, own_us * 1000)
        elif kind == "RAW_IMU" and not self.is_px4:
            thousandths = [round(1e3 * it) for it in [*(force / GRAVITY), *rates]]
            self.mav.raw_imu_send(own_us, *thousandths, 0, 0, 0)
        elif kind == "SCALED_PRESSURE":
            self.mav.scaled_pressure_send(own_us // 1000, pressure_pa / 100, 0, 2000)
        elif kind == "HIGHRES_IMU" and self.is_px4:
            self.mav.highres_imu_send(own_us, *force, *rates, 0, 0, 0, pressure_pa, 0, 0, 20, 0x23F)
        elif kind == "ATTITUDE":
            self.mav.attitude_send(own_us // 1000, 0, 0, HEADING, 0, 0, 0)
        elif kind == "GPS_GLOBAL_ORIGIN" and self.origin:
            self.mav.gps_global_origin_send(*self.origin)
        elif kind == "GPS_RAW_INT" and self.fix_type:
            # A receiver of 5 Hz, whose last fix is repeated. The sea lies 48 m above the ellipsoid.
            latitude, longitude, altitude = geodetic(*self.motion.position(now_s))
            place = [round(latitude * 1e7), round(longitude * 1e7), round((altitude - 48) * 1e3)]
            rest = [100, 100, 0, 0, 12, round(altitude * 1e3), 800, 1500]
            self.mav.gps_raw_int_send(own_us // 200_000 * 200_000, self.fix_type, *place, *rest)
