"""slam_node on a radio's serial port and an autopilot's MAVLink."""

import numpy as np
from harness import distance, xyz
from kit import Autopilot, Motion, Radio, Socket, anchor_settings


def test_the_node_reads_a_radio_and_feeds_an_autopilot(client, tmp_path):
    motion, link = Motion(), Socket("udpout")
    settings = [f"input.ranges.device={tmp_path / 'radio'}", f"autopilot.link={link.setting}"]
    # The survey's x axis points north.
    settings += ["autopilot.output=mavlink", "autopilot.map_bearing=0", *anchor_settings(np.pi / 2)]
    # ROS takes a key with a bare number in it from a file alone.
    lines = "".join(f"    {it.replace('=', ': ')}\n" for it in settings)
    (tmp_path / "site.yaml").write_text(f"/**:\n  ros__parameters:\n{lines}")
    with (
        Radio(tmp_path / "radio", motion) as radio,
        Autopilot(link, motion, "ardupilot", VISO_TYPE=3) as autopilot,
    ):
        client.start_slam(file=tmp_path / "site.yaml")
        client.until(lambda: len(autopilot.all("VISION_POSITION_ESTIMATE")) > 30)
        sent = autopilot.all("VISION_POSITION_ESTIMATE")[-1]
        assert distance([sent.x, sent.y, sent.z], [2, 1, -1]) < 0.4
        assert distance(xyz(client.poses[-1].pose.pose.position), [2, -1, 1]) < 0.4
        client.until(lambda: "VISO_TYPE is 3" in client.status.message)
        assert min(client.count(f"used.{it}") for it in ["ranges", "imu", "altitude"]) > 10
        radio.port.close()
        client.until(lambda: "unplugged" in client.status.message)
