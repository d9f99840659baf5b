"""Vehicles that share no code with the package, and that are integrated far more finely."""

from __future__ import annotations

import itertools
import math
import time
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from safe_rlmpc_ros import SafeAgent
from scenarios.driving import bundled
from scenarios.rooms import MOMENTS, Room, rectangle

NO_DRAG = "model.equations.speed=(motor + rolling) * acceleration"
NO_OBSTACLE = "constraints.expressions=null"
BODY = "body={position: [x, y], radius: 0.2}"
NOISY_POSE = "x: {noise: 0.02}, y: {noise: 0.02}, heading: {noise: 0.03}"


def car(state, command, errors, wheelbase=0.33, motor=0.9, drag=1.0):
    """Return the rates of car.yaml's states. With no `drag`, its error is the motor's."""
    _, _, heading, speed, steering = state
    slip, veer, rolling = errors
    ground = (1 + 0.02 * slip) * speed
    push = (motor + (1 - drag) * 0.1 * rolling) * command[0]
    return (
        ground * math.cos(heading),
        ground * math.sin(heading),
        speed * (math.tan(steering) / wheelbase + 0.03 * veer),
        push - drag * (0.3 + 0.1 * rolling) * speed,
        command[1],
    )


def car_with(drag):
    """Return the rates of a car whose resistance follows another function of its speed."""

    def rates(state, command, errors):
        *pose, _, steering = car(state, command, errors)
        return (*pose, 0.9 * command[0] - (0.3 + 0.1 * errors[2]) * drag(state[3]), steering)

    return rates


def boat(state, command, errors, mass=26.5, inertia=2.7):
    """Return the rates of boat.yaml's states, from its momenta."""
    _, _, heading, u, v, r = state
    ahead = mass * u
    across = 34 * v
    world = complex(u, v) * complex(math.cos(heading), math.sin(heading))
    drag_ahead = (10 + errors[0]) * u + 6 * u * abs(u)
    drag_across = (40 + 3 * errors[1]) * v + 30 * v * abs(v)
    drag_round = (4 + 0.3 * errors[2]) * r + r * abs(r)
    return (
        world.real,
        world.imag,
        r,
        (command[0] + across * r - drag_ahead) / mass,
        (-ahead * r - drag_across) / 34,
        (command[1] + ahead * v - across * u - drag_round) / inertia,
    )


def lagging_base(state, command, errors, speed_lag=0.37, turn_lag=0.17):
    """Return the rates of lagging_base.yaml's states."""
    _, _, heading, speed, turn = state
    slip, skid, veer = errors
    ground = (1 + 0.03 * slip) * speed
    return (
        ground * math.cos(heading),
        ground * math.sin(heading),
        (1 + 0.05 * skid) * turn + 0.03 * veer * speed,
        (command[0] - speed) / speed_lag,
        (command[1] - turn) / turn_lag,
    )


def ackermann(state, command, errors, wheelbase=0.33, speed_gain=1.06):
    """Return the rates of ackermann.yaml's states."""
    ground = (speed_gain + 0.02 * errors[0]) * command[0]
    curvature = math.tan(command[1]) / wheelbase + 0.03 * errors[1]
    return (
        ground * math.cos(state[2]),
        ground * math.sin(state[2]),
        speed_gain * command[0] * curvature,
    )


def through_motors(rates, lag):
    """Return the rates of a vehicle whose last two states are motors, `lag` seconds behind."""

    def lagged(state, command, errors):
        motors = state[-2:]
        return (*rates(state[:-2], motors, errors), *(command - motors) / lag)

    return lagged


RATES = {"car": car, "boat": boat, "lagging_base": lagging_base, "ackermann": ackermann}


def vehicle(name, *overrides):
    """Return one of the bundled vehicles' problems."""
    return bundled(f"vehicles/{name}", *overrides)


def moments(rates, state, command, errors, duration):
    """Return the states all through one sample, shape (MOMENTS + 1, n), by Kutta's third order."""
    h = duration / MOMENTS
    states = [np.array(state, dtype=float)]
    for _ in range(MOMENTS):
        start = states[-1]
        first = np.array(rates(start, command, errors))
        second = np.array(rates(start + h / 2 * first, command, errors))
        third = np.array(rates(start + h * (2 * second - first), command, errors))
        states.append(start + h / 6 * (first + 4 * second + third))
    return np.array(states)


@dataclass
class Journey:
    """A vehicle under an agent. Its errors linger at their bounds, and its heading wraps at ±π.

    Half of a sensor's errors are at its bound.
    """

    agent: SafeAgent
    rates: object
    state: np.ndarray
    generator: np.random.Generator
    pending: list
    errors: tuple = (1.0, 1.0, 1.0)
    states: list = field(default_factory=list)
    commands: list = field(default_factory=list)
    seconds: list = field(default_factory=list)
    modes: Counter = field(default_factory=Counter)

    @classmethod
    def of(cls, problem, rates, start=(), seed=0, is_node=False):
        """States that `start` leaves out are zero. On a node, commands leave before their plans."""
        agent = SafeAgent(problem)
        agent.controller.planning_time = 1e3 if is_node else None
        motors = len(problem.inputs) if problem.equations.has_lag else 0
        state = np.zeros(len(problem.states) + motors)
        state[: len(start)] = start
        pending = [problem.safety.idle_command] * problem.delay
        return cls(agent, rates, state, np.random.default_rng([seed, 17]), pending)

    def step(self, desired=None):
        """Take one sample, and return the states all through it."""
        measured = self._measured()
        # This is `SafeAgent.step`, but the learner and the supervisor are not timed.
        controller = self.agent.controller
        now = len(self.states) * self.agent.problem.sample_time
        began = time.process_time()
        command = controller.act(measured, now, desired)
        messages = controller.report()
        self.seconds.append(time.process_time() - began)
        self.agent.deliver(messages)
        self.states.append(self.state)
        self.commands.append(command)
        self.modes[str(self.agent.mode)] += 1
        self.pending.append(command)
        if self.generator.random() < 0.1:
            self.errors = tuple(self.generator.choice([-1.0, 1.0], 3))
        duration = self.agent.problem.sample_time
        passed = moments(self.rates, self.state, self.pending.pop(0), self.errors, duration)
        self.state = passed[-1]
        return passed

    def run(self, seconds, desired=None):
        """Go on for some time, and return this journey."""
        for _ in range(round(seconds / self.agent.problem.sample_time)):
            self.step(desired)
        return self

    def _measured(self):
        problem = self.agent.problem
        values = dict(zip(problem.states, self.state, strict=False))
        for name, bound in problem.sensors.items():
            values[name] += bound * np.clip(self.generator.uniform(-2, 2), -1, 1)
        values["heading"] = math.remainder(values["heading"], math.tau)
        return np.array([values[name] for name in problem.sensors or problem.states])

    def distance_to(self, place):
        """Return how far the vehicle is from a place (x, y)."""
        return math.dist(self.state[:2], place)

    @property
    def distance_driven(self):
        """The length of the vehicle's track, in metres."""
        return float(np.linalg.norm(np.diff(self.states, axis=0)[:, :2], axis=1).sum())

    @property
    def violations(self):
        """In how many samples a limit on a state, an input or a rate is broken."""
        problem = self.agent.problem
        limits = problem.limits
        states = np.array(self.states)[:, : len(problem.states)]
        commands = np.array(self.commands)
        steps = np.diff(commands, axis=0, prepend=problem.safety.idle_command[None])
        margins = [limits.margins(states, commands), limits.input_step - np.abs(steps)]
        if limits.expressions is not None:
            margins.append(limits.expressions.margins(states, commands))
        return int((np.hstack(margins) < -1e-12).any(axis=1).sum())

    @property
    def breaches(self):
        """How many transitions the model could not explain."""
        return len(self.agent.controller.monitor.evidence.breaches)


def straight_path(problem, length=8.0, speed=1.0):
    """Return the rows of a trajectory along x."""
    rows = np.zeros((round(length / speed / problem.sample_time) + 1, len(problem.states)))
    rows[:, 0] = np.linspace(0, length, len(rows))
    return rows


def along_the_path(problem, rates, seed=0, is_node=False, seconds=13.0):
    """Follow 8 m along x at 1 m/s, which leads through the file's obstacle."""
    journey = Journey.of(problem, rates, seed=seed, is_node=is_node)
    journey.agent.set_trajectory(straight_path(problem))
    return journey.run(seconds)


def day_of_targets(problem, rates, seed, count, is_node=False, seconds=22.0):
    """Send the vehicle to places all over its field. Every third lies beyond a wall.

    It may back all the way to one behind it, so the time is that of the field's length in reverse.

    Returns:
        The journey, and how far it ended from each of the other places.
    """
    journey = Journey.of(problem, rates, seed=seed, is_node=is_node)
    generator = np.random.default_rng([seed, 19])
    misses = []
    for index in range(count):
        target = np.zeros(len(problem.states))
        target[0] = generator.choice([0.0, 5.5]) + generator.uniform(0.0, 2.5)
        is_beyond = index % 3 == 2
        target[1] = generator.choice([-3.0, 3.0]) if is_beyond else generator.uniform(-0.7, 0.7)
        journey.agent.set_target(target)
        journey.run(seconds)
        if not is_beyond:
            misses.append(journey.distance_to(target[:2]))
    return journey, misses


def careless_day(problem, rates, seed, seconds, is_node=False):
    """Let a driver hold commands at the inputs' limits, each for up to three seconds."""
    journey = Journey.of(problem, rates, seed=seed, is_node=is_node)
    generator = np.random.default_rng([seed, 23])
    limits = problem.limits
    while len(journey.states) * problem.sample_time < seconds:
        shares = generator.choice([0.0, 1.0, 1.0]), generator.choice([0.0, 0.5, 0.5, 1.0])
        desired = limits.input_min + shares * (limits.input_max - limits.input_min)
        journey.run(generator.uniform(0.3, 3.0), desired)
    return journey


def past_a_crate(problem, rates, seed=0, by_lidar=False, is_node=False):
    """Follow the path with `BODY`. A crate appears on it, 2.5 m ahead of the vehicle.

    Returns:
        The journey, and the body's least distance from the crate, between the samples too.
    """
    journey = Journey.of(problem, rates, seed=seed, is_node=is_node)
    journey.agent.set_trajectory(straight_path(problem))
    journey.run(2.0)
    centre = complex(journey.state[0] + 2.5, journey.generator.uniform(-0.1, 0.1))
    room = Room([rectangle(centre, 0.4, 0.4)])
    crate = {"box": {"center": [centre.real, centre.imag], "size": [0.4, 0.4]}}
    if not by_lidar:
        journey.agent.set_obstacles({"crate": crate})
    gaps = []
    for _ in range(round(12.0 / problem.sample_time)):
        if by_lidar:
            journey.agent.set_points(room.scan(journey.state[:3]))
        gaps.append(room.gap(journey.step()[:, :3], {"radius": 0.2}))
    return journey, min(gaps)


def met_by_a_walker(problem, rates, seed, is_node=False, speed=0.5):
    """Head for the goal with `BODY`, while someone walks straight at the vehicle from far ahead.

    Returns:
        The journey, and the vehicle's speed when it is first touched, or else `None`.
    """
    journey = Journey.of(problem, rates, seed=seed, is_node=is_node)
    walker = complex(journey.generator.uniform(5.0, 7.0), journey.generator.uniform(-1.0, 1.0))
    moment = problem.sample_time / MOMENTS
    for _ in range(round(20.0 / problem.sample_time)):
        sphere = {"center": [walker.real, walker.imag], "radius": 0.2}
        journey.agent.set_obstacles({"walker": {"sphere": sphere, "speed": speed}})
        places = journey.step()[:, :2] @ [1, 1j]
        for before, place in itertools.pairwise(places):
            walker += speed * moment * (place - walker) / abs(place - walker)
            if abs(place - walker) <= 0.4:
                return journey, abs(place - before) / moment
    return journey, None
