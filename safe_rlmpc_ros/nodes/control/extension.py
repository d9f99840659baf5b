"""How a module adds its own topics, services, actions or parameters to the controller node."""

from dataclasses import dataclass

from rclpy.node import Node

from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis, Diagnostics
from safe_rlmpc_ros.nodes.control.clock import NodeClock
from safe_rlmpc_ros.nodes.control.task_topics import TaskTopics
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.sampler import Sample


@dataclass(frozen=True)
class Host:
    """What the configured controller node offers an extension.

    Attributes:
        node: To create entities on. Their callbacks run on the thread that sends the commands, so
            they may use the controller, and must not block.
        diagnostics: Counts and logs what is refused.
        controller: It has the problem too.
        clock: The node's clock.
        tasks: The topics of targets, trajectories and desired commands.
        locator: Gives transforms into the state's frame.
    """

    node: Node
    diagnostics: Diagnostics
    controller: Controller
    clock: NodeClock
    tasks: TaskTopics
    locator: Locator


class Extension:
    """Is created at `configure` and closed at `cleanup`. Override the calls that you need.

    Its subscriptions are older than the state's, so a message counts in the sample that it came
    with.
    """

    def on_activate(self) -> None:
        """Note that samples will come from now on."""

    def on_state(self, entries: dict[int, float], stamp: float | None) -> None:
        """Take in a message's entries of the measurement, after any sample that they completed."""

    def before_sample(self, sample: Sample) -> None:
        """Tell the controller what counts in this sample. The command waits for this call."""

    def after_sample(self, sample: Sample) -> None:
        """Do what can wait until the command has left."""

    def watch(self) -> None:
        """Do periodic work. This is called at least every 50 ms, also while inactive."""

    def on_deactivate(self) -> None:
        """Drop what must not resume at the next activation. The idle command has been sent."""

    def examine(self, diagnosis: Diagnosis) -> None:
        """Add values, warnings or errors to the controller's diagnostics."""

    def close(self) -> None:
        """Destroy the entities that were created."""
