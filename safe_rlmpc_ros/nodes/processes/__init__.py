"""The processes of one loop, described without ROS, for `safe-rlmpc run` and the launch files."""

import json
import signal
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from safe_rlmpc_ros.resources import PACKAGE

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Seconds to wait for the learner and the supervisor before starting without them.
PEER_TIMEOUT = 30.0
# The matrices are small, so more threads only add delay.
ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# A plant in lockstep waits for each command, so a busy machine is no reason to go idle.
LOCKSTEP_OVERRIDE = "safety.state_timeout=2e9"
# Nor does it hold a command, and it would take the watchdog's for a step.
NO_COMMAND_TIMEOUT = "safety.command_timeout=2e9"
# In newtons, for the cart in Gazebo.
DISTURBANCE_BOUND = 0.5

# Only the nodes that stamp commands read the clock, since to follow a fast one is costly.
_PARAMETERS = {
    "controller": (
        "parameters out seed autostart shadow simulated markers limits steps use_sim_time"
    ),
    "learner": "seed",
    "supervisor": "out checkpoint_period",
    "watchdog": "use_sim_time",
    "plant": "seed speed",
}


@dataclass(frozen=True)
class Process:
    """One node, and the ROS parameters that it is given."""

    name: str
    parameters: Mapping[str, Any]

    @property
    def command(self) -> list[str]:
        """The program and its arguments, without those for ROS."""
        return [sys.executable, "-m", f"{PACKAGE}.nodes.{self.name}"]

    @property
    def ros_arguments(self) -> list[str]:
        """What follows `--ros-args`. ROS reads values as YAML, so text is quoted to stay text."""
        return [
            argument
            for name, value in self.parameters.items()
            for argument in ("-p", f"{name}:={json.dumps(value, ensure_ascii=False)}")
        ]


def absolute_topics(topics: Iterable[str], namespace: str = "") -> list[str]:
    """Return the topics' names as the controller resolves them, in a namespace such as `/arm`."""
    names = (topic.replace("~", "controller") for topic in topics)
    return list(dict.fromkeys(n if n.startswith("/") else f"{namespace}/{n}" for n in names))


def describe(settings: Mapping[str, Any], with_plant: bool = False) -> list[Process]:
    """Return the loop's nodes, and the simulated plant if asked, each with its `settings`.

    A shadow sends no command, so it gets no watchdog.

    Args:
        settings: Node parameters by name. An empty or false one is left to its default.
        with_plant: Add the plant, and run the controller on its clock.
    """
    given = {name: value for name, value in settings.items() if value}
    if settings.get("autostart") is False:
        given["autostart"] = False
    if with_plant:
        given["use_sim_time"] = True
    # A shadow sends no idle command, and a bag may be played slowly.
    if with_plant or {"shadow", "use_sim_time"} <= given.keys():
        given["overrides"] = [LOCKSTEP_OVERRIDE, *given.get("overrides", ())]
    names = {node: ["problem", "overrides", *own.split()] for node, own in _PARAMETERS.items()}
    if with_plant:
        given["overrides"].insert(1, NO_COMMAND_TIMEOUT)
        # This plant reads no stamps, and its clock is the fastest.
        names["watchdog"].remove("use_sim_time")
    else:
        del names["plant"]
    if "shadow" in given:
        del names["watchdog"]
    return [
        Process(node, {key: given[key] for key in given if key in names[node]}) for node in names
    ]
