"""The manual against the running nodes: it names what they have, and its commands would work."""

import re
import shlex

import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from lifecycle_msgs.srv import GetAvailableTransitions
from rcl_interfaces.srv import ListParameters

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = (ROOT / "docs" / "nodes.md").read_text(encoding="utf-8")
NODES = ("controller", "learner", "supervisor", "watchdog", "plant")
# What rclpy gives every node, and the default topics of `signals`.
STOCK = {"rosout", "parameter_events", "controller/transition_event", "state", "command"}
STOCK_PARAMETERS = {"start_type_description_service"}


def ros_commands():
    """Return the words after `ros2` of each such command in the manual."""
    texts = [path.read_text(encoding="utf-8") for path in PAGES]
    blocks = [block for text in texts for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL)]
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    return [words[1:] for words in commands if words[:1] == ["ros2"]]


def undocumented(names, text=MANUAL):
    names = {name.lstrip("/") for name in names} - STOCK - STOCK_PARAMETERS
    assert names
    return [name for name in names if not re.search(rf"`/?{re.escape(name)}(`|:=)", text)]


@pytest.mark.ros
def test_the_manual_has_every_parameter_topic_and_service_and_uses_no_others(rig):
    rig.load()
    rig.start(*NODES, speed=0.1)
    rig.wait(lambda: all(rig.health[node]["message"] for node in NODES) and rig.ticks)
    parameters = {
        node: rig.call(ListParameters, f"/{node}/list_parameters").result.names for node in NODES
    }
    graph = rig.call(GetAvailableTransitions, "/controller/get_transition_graph")
    transitions = {each.transition.label for each in graph.available_transitions}
    rig.discover(
        lambda: "/supervisor/dismiss_breach" in dict(rig.node.get_service_names_and_types())
    )
    topics = dict(rig.node.get_topic_names_and_types())
    services = dict(rig.node.get_service_names_and_types())

    assert undocumented(name for names in parameters.values() for name in names) == []
    assert undocumented(topics) == []
    assert undocumented(name for name, (kind,) in services.items() if "std_srvs" in kind) == []
    for words in ros_commands():
        match words:
            case ["topic", "echo", topic, *_]:
                assert topic in topics
            case ["topic", "pub", "--once", topic, kind, _] if kind.startswith("std_msgs"):
                assert topics[topic] == [kind]
            case ["service", "call", name, kind, *_] if name.startswith("/supervisor"):
                assert services[name] == [kind]
            case ["lifecycle", "set", "/controller", transition]:
                assert transition in transitions
            case ["param", "set", node, name, _]:
                assert name in parameters[node.lstrip("/")]


def test_the_manual_has_every_launch_argument_and_uses_no_others():
    pytest.importorskip("launch_ros", reason="needs launch_ros, which only a ROS installation has")
    from launch.launch_description_sources import get_launch_description_from_python_launch_file

    arguments = {}
    for path in (ROOT / "launch").glob("*.launch.py"):
        description = get_launch_description_from_python_launch_file(str(path))
        arguments[path.name] = {each.name for each in description.get_launch_arguments()}
    everything = "".join(path.read_text(encoding="utf-8") for path in PAGES)
    assert undocumented(set(arguments).union(*arguments.values()), everything) == []
    for words in ros_commands():
        if words[:2] == ["launch", "safe_rlmpc_ros"]:
            assert {word.partition(":=")[0] for word in words[3:]} <= arguments[words[2]]
