"""A world in a real gz-sim server, reached through the Gazebo topics of a bridge file."""

import threading
import time
import xml.etree.ElementTree as ET
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from gazebo.rig.link import Link
from gazebo.rig.routes import read_routes
from gazebo.rig.server import (
    PATIENCE,
    WORLDS,
    RigError,
    gz_environment,
    require_installation,
    running,
)

# Physics steps a second, for a world that is to run as fast as it can.
UNLIMITED_RATE = 1_000_000
NICENESS = 15
# Seconds between looks at a condition that no message announces.
POLL_PERIOD = 0.1


class Joints(NamedTuple):
    """A model's joints at one simulated time. gz-sim's effort is not the applied force."""

    nanoseconds: int
    name: list[str]
    position: list[float]
    velocity: list[float]
    effort: list[float]


class World(ExitStack):
    """A headless server. It starts paused, one physics step in, since ROS takes 0 for no time.

    Args:
        sdf: The world's file.
        folder: For Gazebo's logs.
        bridge_file: Names the clock, the joint states and the command topics.
        is_lockstep: Run each `step` as fast as possible, and not at the world's own pace.
        patience: Seconds to wait for a topic, once the server is up.

    Attributes:
        states: The joints after every physics step and every reset.
    """

    def __init__(
        self,
        sdf: Path,
        folder: Path,
        bridge_file: Path = WORLDS / "bridge.yaml",
        is_lockstep: bool = True,
        patience: float = PATIENCE,
    ) -> None:
        super().__init__()
        require_installation()
        world = ET.parse(sdf).find("world")
        self._name = world.get("name")
        self.step_size = float(world.findtext("physics/max_step_size"))
        self.routes = read_routes(bridge_file)
        self.is_lockstep = is_lockstep
        self.states: list[Joints] = []
        self._listeners: dict[str, Callable[[Any], None]] = {}
        self._delivering = threading.Lock()
        self._has_clock = False
        self._news = threading.Event()
        self._log = folder / "gazebo.log"
        folder.mkdir(parents=True, exist_ok=True)
        environment = gz_environment(folder)
        if is_lockstep:
            command = ["gz", "sim", "-s", "-z", str(UNLIMITED_RATE), sdf]
        else:
            # On a busy machine the world then slows down, and does not run away from the nodes.
            command = ["nice", "-n", str(NICENESS), "gz", "sim", "-s", sdf]
        try:
            self._server = self.enter_context(running(command, environment, self._log))
            # A request keeps Python's lock, so a relay that also subscribes would miss the answer.
            self._inbound = self.enter_context(Link(environment, self._log, self._on_message))
            self._outbound = self.enter_context(Link(environment, self._log, self._on_message))
            self._connect(patience)
            self.step(1)
        except BaseException:
            self.close()
            raise

    @property
    def state(self) -> Joints:
        """The newest of `states`."""
        return self.states[-1]

    @contextmanager
    def listening(
        self, on_clock: Callable[[int], None], on_joints: Callable[[Joints], None]
    ) -> Iterator[None]:
        """Have each time, in nanoseconds, and each state passed on from another thread."""
        clock, joints, _ = self.routes
        self._listeners = {clock.gz_topic_name: on_clock, joints.gz_topic_name: on_joints}
        try:
            yield
        finally:
            with self._delivering:
                self._listeners = {}

    def command(self, ros_topic: str, value: float) -> None:
        """Send a value to the Gazebo topic that `ros_topic` is bridged to. gz-sim holds it."""
        (route,) = (each for each in self.routes.commands if each.ros_topic_name == ros_topic)
        self._outbound.tell("publish", route.gz_topic_name, float(value))

    def step(self, count: int) -> Joints:
        """Run physics steps in a paused world, and return the state after the last."""
        if count:
            end = self.state.nanoseconds + round(count * self.step_size * 1e9)
            # Commands and requests travel apart. This round trip lets the commands arrive first.
            self.pause()
            self._control(pause=True, multi_step=count)
            self.wait(lambda: self.state.nanoseconds >= end, f"the state at {end / 1e9:g} s")
        return self.state

    def play(self) -> None:
        """Let the world run by itself."""
        self._control(pause=False)

    def pause(self) -> None:
        """Ask the world to pause. It may take one more step first."""
        self._control(pause=True)

    def reset(self, pause: bool = False) -> None:
        """Reset the world and its clock, as the button in Gazebo's window does."""
        seen = len(self.states)
        before = self.state.nanoseconds
        self._control(pause=pause, reset={"all": True})
        self.wait(lambda: any(s.nanoseconds < before for s in self.states[seen:]), "the reset")

    def run_for(self, seconds: float) -> None:
        """Wait while the running world's clock moves on by that much."""
        end = self.state.nanoseconds + round(seconds * 1e9)
        what = f"the state at {end / 1e9:g} s"
        self.wait(lambda: self.state.nanoseconds >= end, what, PATIENCE + seconds)

    def wait(self, condition: Callable[[], Any], what: str, patience: float = PATIENCE) -> None:
        """Wait until `condition` holds, or raise a `RigError` that names `what`."""
        end = time.monotonic() + patience
        while not condition():
            if self._server.poll() is not None or time.monotonic() > end:
                raise RigError(f"waited in vain for {what}. Gazebo says:\n{self._log.read_text()}")
            self._news.wait(POLL_PERIOD)
            self._news.clear()

    def _connect(self, patience: float) -> None:
        clock, joints, commands = self.routes
        # In lockstep the states' stamps give the time, and the clock need only be there.
        clock_rate = 10 if self.is_lockstep else None
        self._inbound.tell("subscribe", clock.gz_topic_name, clock.gz_type_name, clock_rate)
        self._inbound.tell("subscribe", joints.gz_topic_name, joints.gz_type_name)
        for route in commands:
            self._outbound.tell("advertise", route.gz_topic_name)
        self.wait(
            lambda: self._outbound.ask("control", self._name, {"pause": True}, 1), "the server"
        )
        self.wait(lambda: self._has_clock, f"a message on {clock.gz_topic_name}", patience)
        self.wait(lambda: self.states, f"a message on {joints.gz_topic_name}", patience)
        for route in commands:
            topic = route.gz_topic_name
            is_heard = partial(self._outbound.ask, "is_heard", topic)
            self.wait(is_heard, f"a subscriber to {topic}", patience)

    def _control(self, **fields: Any) -> None:
        if not self._outbound.ask("control", self._name, fields, PATIENCE):
            raise RigError(f"Gazebo did not take {fields}. It says:\n{self._log.read_text()}")

    def _on_message(self, topic: str, fields: tuple) -> None:
        is_clock = topic == self.routes.clock.gz_topic_name
        message = fields[0] if is_clock else Joints(*fields)
        with self._delivering:
            if topic in self._listeners:
                self._listeners[topic](message)
        if is_clock:
            self._has_clock = True
        elif not self.states or message != self.state:
            self.states.append(message)
            self._news.set()
