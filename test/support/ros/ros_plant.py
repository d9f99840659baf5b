"""A plant node that shares no code with the package's own. It waits for each command."""

import time

import numpy as np
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64MultiArray


def stamp_of(seconds):
    return Time(nanoseconds=round(seconds * 1e9)).to_msg()


class ForeignPlant:
    """The rig's problem on a best-effort `state` topic, and on `/clock` if in lockstep.

    Attributes:
        noise: Returns the next residual. By default it is uniform on a disc of radius 0.018.
    """

    def __init__(self, rig, namespace="", state=(0.8, 0.0)):
        self.rig = rig
        self.problem = rig.problem
        self.state = np.array(state)
        self.time = 1.0
        self.states = []
        self.commands = []
        self.costs = []
        self.generator = np.random.default_rng(0)
        self.noise = self._disc
        self._pending = [np.zeros(1)] * self.problem.delay
        self._clock = None
        if rig.settings["use_sim_time"]:
            self._clock = rig.node.create_publisher(Clock, "/clock", 10)
        self._sent = 0.0
        self._has_repeated = False
        self.connect(namespace)

    def connect(self, namespace):
        node = self.rig.node
        self.publisher = node.create_publisher(
            Float64MultiArray, f"{namespace}/state", qos_profile_sensor_data
        )
        node.create_subscription(
            Float64MultiArray,
            f"{namespace}/command",
            lambda message: self.commands.append(np.array(message.data)),
            100,
        )

    def send_state(self):
        self.publisher.publish(Float64MultiArray(data=self.state.tolist()))

    def send_clock(self):
        if self._clock is not None:
            self._clock.publish(Clock(clock=stamp_of(self.time)))

    def ask(self):
        """Publish the state until it is answered, and return the command."""
        answered = len(self.commands)
        if self._clock is None:
            time.sleep(max(self._sent + self.problem.sample_time - time.monotonic(), 0))
        # Either may arrive first on a network, so the order here varies. But a controller may still
        # hold a repeat of the last state, and would use that at the new time if this one were slow.
        sends = self.generator.permutation([self.send_clock, self.send_state])
        if self._has_repeated:
            sends = [self.send_state, self.send_clock]
        self._has_repeated = False

        def offer():
            self._sent = time.monotonic()
            for send in sends:
                send()

        def spin_and_repeat():
            self.rig.spin()
            if len(self.commands) == answered and time.monotonic() - self._sent > 1.0:
                self._has_repeated = True
                offer()

        offer()
        self.rig.wait(lambda: len(self.commands) > answered, spin_and_repeat)
        return self.commands[-1]

    def advance(self, command):
        model = self.problem.model
        self.costs.append(float(self.problem.cost.stage(self.state, command)))
        self._pending.append(command)
        self.state = model.A @ self.state + model.B @ self._pending.pop(0) + self.noise()
        self.states.append(self.state)
        self.time += self.problem.sample_time

    def step(self):
        self.advance(self.ask())

    def run(self, steps):
        for _ in range(steps):
            self.step()

    def run_until(self, condition):
        self.rig.wait(condition, self.step)

    def learn(self, updates=2):
        """Run until that many more updates are active."""
        self.run_until(lambda: self.rig.ticks and self.rig.status)
        goal = self.rig.ticks[-1].version + updates
        self.run_until(lambda: self.rig.ticks[-1].version >= goal)

    def assert_inputs_within_limits(self):
        limits = self.problem.limits
        commands = np.array(self.commands)
        assert ((limits.input_min <= commands) & (commands <= limits.input_max)).all()

    def assert_within_limits(self):
        limits = self.problem.limits
        states = np.array(self.states)
        assert ((limits.state_min <= states) & (states <= limits.state_max)).all()
        self.assert_inputs_within_limits()

    def _disc(self):
        radius = np.sqrt(self.generator.random())
        angle = 2 * np.pi * self.generator.random()
        return 0.018 * radius * np.array([np.cos(angle), np.sin(angle)])
