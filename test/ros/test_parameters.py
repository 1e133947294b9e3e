"""What `ros2 param` and `/rosout` show, and which of several values wins."""

import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from harness import places
from rcl_interfaces.msg import Log, Parameter, ParameterEvent, ParameterType, ParameterValue
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters, SetParameters
from rclpy.parameter import parameter_value_to_python


def dump(client):
    names = client.call("list_parameters", ListParameters).result.names
    values = client.call("get_parameters", GetParameters, names=names).values
    plain = [parameter_value_to_python(value) for value in values]
    return dict(zip(names, plain, strict=True))


def test_every_parameter_is_declared_and_a_dump_starts_the_same_node(client, tmp_path):
    tags = 'fleet.tags:=["007", "left"]'
    first = client.start_slam("altimeter.sigma:=1", "anchors.a:=[1, 2, 3]", tags)
    values = dump(client)
    expected = {"altimeter.sigma": 1.0, "range.sigma": "auto", "anchors.a": [1.0, 2.0, 3.0]}
    expected |= {"dimensions": 3, "publish_tf": True, "method": "guarded_mixture"}
    expected |= {"fleet.tags": ["007", "left"]}
    assert repr({key: values[key] for key in expected}) == repr(expected)
    described = client.call("describe_parameters", DescribeParameters, names=list(values))
    assert len(described.descriptors) == len(values) > 90
    assert all(it.description and it.read_only and it.type for it in described.descriptors)
    listed = client.call("list_parameters", ListParameters, prefixes=["altimeter"]).result
    assert listed.names == ["altimeter.sigma", "altimeter.drift"]

    first.terminate()
    first.wait()
    file = tmp_path / "dump.yaml"
    file.write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))
    client.start_slam(file=file)
    assert dump(client) == values


def test_the_parameters_are_announced_and_a_change_is_refused_with_its_cause(client):
    client.start_slam("range.sigma:=0.25")
    events = client.listen("/parameter_events", ParameterEvent, latched=True)
    client.until(lambda: any(it.node == f"{client.namespace}/slam_node" for it in events))
    (event,) = [it for it in events if it.node == f"{client.namespace}/slam_node"]
    announced = {it.name: parameter_value_to_python(it.value) for it in event.new_parameters}
    assert announced["range.sigma"] == 0.25 and len(announced) > 90

    value = ParameterValue(type=ParameterType.PARAMETER_DOUBLE, double_value=1.0)
    changes = [Parameter(name=name, value=value) for name in ["range.sigma", "range.sigam"]]
    known, unknown = client.call("set_parameters", SetParameters, parameters=changes).results
    assert not known.successful and "only at the start" in known.reason
    assert not unknown.successful and "nearest is `range.sigma`" in unknown.reason
    (value,) = client.call("get_parameters", GetParameters, names=["range.sigma"]).values
    assert value.double_value == 0.25


# rcl refuses a file with the second list, and the node then reads them all itself.
@pytest.mark.parametrize("place", ["[1, 1, 1]", "[1, 1.0, 1]"])
def test_a_later_file_wins_whatever_its_section(client, tmp_path, place):
    files = [tmp_path / "site.yaml", tmp_path / "arguments.yaml"]
    files[0].write_text(
        "/**:\n  ros__parameters:\n    frequency: 10\n"
        f"slam_node:\n  ros__parameters:\n    anchors: {{a: {place}, b: {place}, c: {place}}}\n"
    )
    files[1].write_text("/**:\n  ros__parameters:\n    anchors: {b: [2, 2, 2]}\n")
    client.start_slam("anchors.c:=[3, 3, 3]", file=files)
    assert [place[0] for place in places(client.maps[-1]).values()] == [1, 2, 3]


def test_the_log_reaches_rosout(client):
    client.start_slam()
    entries = client.listen("/rosout", Log, latched=True)
    name = f"{client.namespace[1:]}.slam_node"
    client.until(lambda: any(it.name == name and "is running" in it.msg for it in entries))


@pytest.mark.parametrize(
    ("rules", "shown"),
    [(["warn"], {"WARN"}), (["error", "{name}:=debug"], {"DEBUG", "INFO", "WARN"})],
)
def test_the_log_level_is_honoured(client, tmp_path, rules, shown):
    name = f"{client.namespace[1:]}.slam_node"
    flags = [part for rule in rules for part in ["--log-level", rule.format(name=name)]]
    # A file with nothing for this node gets a warning at once.
    file = tmp_path / "other.yaml"
    file.write_text("other:\n  ros__parameters:\n    frequency: 10\n")
    reports = client.listen("diagnostics", DiagnosticArray)
    process = client.start("slam_node", file=file, flags=flags)
    client.until(lambda: reports)
    process.terminate()
    lines = process.communicate()[0].splitlines()
    assert {line.split()[0] for line in lines if not line.startswith("[")} == shown
