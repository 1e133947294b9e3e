"""How the nodes start and end."""

import signal
from pathlib import Path

import pytest
from ament_index_python.packages import get_package_share_directory
from harness import TIMEOUT_S, places


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_both_nodes_cleanly_in_mid_flight(client, log, ending):
    slam = client.start_slam(file=log.config)
    sim = client.start("sim_node", "duration:=100000", "speedup:=1000")
    client.until(lambda: client.poses)
    for process in [slam, sim]:
        process.send_signal(ending)
        assert process.wait(TIMEOUT_S) == 0


@pytest.mark.parametrize("program", ["slam_node", "sim_node"])
def test_a_signal_ends_a_waiting_node_cleanly(client, program):
    process = client.start(program)
    assert "INFO" in process.stdout.readline()
    process.send_signal(signal.SIGINT)
    assert process.wait(TIMEOUT_S) == 0


@pytest.mark.parametrize(
    ("program", "parameter", "words"),
    [
        ("slam_node", "range.sigam:=0.1", ["range.sigam", "range.sigma"]),
        ("slam_node", "range.sigma:=-1", ["range.sigma", "above zero"]),
        ("slam_node", "method:=magic", ["method", "guarded_mixture"]),
        ("slam_node", "anchors.a1:=[1.0, 2.0]", ["anchors.a1", "[x, y, z]"]),
        ("slam_node", "publish_tf:=3", ["publish_tf", "true or false"]),
        ("slam_node", "odom_frame:=map", ["odom_frame", "differ"]),
        ("slam_node", "map.load:=missing.yaml", ["map.load", "missing.yaml"]),
        ("slam_node", "autopilot.output:=mavros_pose", ["autopilot.output", "east"]),
        ("sim_node", "scenario:=moon", ["moon", "field"]),
        ("sim_node", "seed:=-1", ["seed", "whole number"]),
        ("sim_node", "speedup:=0", ["speedup", "above zero"]),
        ("sim_node", "duraton:=5", ["duraton", "duration"]),
    ],
)
def test_a_bad_parameter_ends_the_node_with_one_clear_message(client, program, parameter, words):
    process = client.start(program, parameter)
    assert process.wait(TIMEOUT_S) == 1
    (message,) = process.stdout.read().splitlines()
    assert all(word in message for word in words)


def test_a_missing_parameter_file_is_named(client):
    process = client.start("slam_node", file="missing.yaml")
    assert process.wait(TIMEOUT_S) == 1
    output = process.stdout.read()
    assert "missing.yaml" in output and "panicked" not in output


def test_the_example_parameter_file_starts_the_node(client):
    client.start_slam(file=Path(get_package_share_directory("ro_slam"), "config", "slam.yaml"))
    assert not client.maps[-1].beacons


@pytest.mark.parametrize(
    ("section", "anchors", "encoding"),
    [
        ("/**", "7: [1, 2, 3]", "utf-8"),
        ("slam_node", "7: [1.0, 2.0, 3.0]", "utf-8"),
        # Sections that r2r passes over, and files that rcl refuses.
        ("/**/slam_node", "7: [1, 2, 3]", "utf-8"),
        ("/**", "7: [1, 2.0, 3]", "utf-8"),
        ("/**", "7: [1, 2, 3]\n    tags:", "utf-8"),
        ("/**", "7: [1, 2, 3]", "utf-16"),
    ],
)
def test_a_file_that_replay_takes_serves_the_node_too(client, tmp_path, section, anchors, encoding):
    parameters = f"    use_sim_time: true\n    range: {{sigma: 1}}\n    anchors:\n      {anchors}\n"
    other = "/other/**:\n  ros__parameters:\n    unknown: 1\n"
    file = tmp_path / "site.yaml"
    file.write_text(f"{section}:\n  ros__parameters:\n{parameters}{other}", encoding=encoding)
    client.start_slam(file=file)
    assert list(places(client.maps[-1])["7"]) == [1, 2, 3]
    assert client.reports[-1].header.stamp.sec == 0


def test_a_namespaces_section_overrides_an_earlier_one_and_a_flag_overrides_both(client, tmp_path):
    file = tmp_path / "site.yaml"
    file.write_text(
        "/**:\n  ros__parameters:\n    anchors: {a: [1, 1, 1]}\n"
        f"{client.namespace[1:]}:\n  slam_node:\n    ros__parameters:\n"
        "      anchors: {a: [2, 2, 2], b: [2, 2, 2]}\n"
    )
    client.start_slam("anchors.b:=[3, 3, 3]", file=file)
    assert [place[0] for place in places(client.maps[-1]).values()] == [2, 3]
