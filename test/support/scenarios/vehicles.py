"""Vehicles that share no code with the package, and that are integrated far more finely."""

from __future__ import annotations

import math
import time
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from safe_rlmpc_ros import SafeAgent
from scenarios.driving import bundled
from scenarios.rooms import MOMENTS

NO_DRAG = "model.equations.speed=(motor + rolling) * acceleration"
NO_OBSTACLE = "constraints.expressions=null"
BODY = "body={position: [x, y], radius: 0.2}"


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
    """A vehicle under an agent. Its errors linger at their bounds, and its heading wraps at ±π."""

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
        state = np.zeros(len(problem.states))
        state[: len(start)] = start
        pending = [problem.safety.idle_command] * problem.delay
        return cls(agent, rates, state, np.random.default_rng([seed, 17]), pending)

    def step(self, desired=None):
        """Take one sample, and return the states all through it."""
        measured = self.state.copy()
        measured[2] = math.remainder(measured[2], math.tau)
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

    def distance_to(self, place):
        """Return how far the vehicle is from a place (x, y)."""
        return math.dist(self.state[:2], place)

    @property
    def violations(self):
        """In how many samples a limit on a state, an input or a rate is broken."""
        problem = self.agent.problem
        limits = problem.limits
        states = np.array(self.states)
        commands = np.array(self.commands)
        steps = np.diff(commands, axis=0, prepend=problem.safety.idle_command[None])
        margins = [limits.margins(states, commands), limits.input_step - np.abs(steps)]
        if limits.expressions is not None:
            margins.append(limits.expressions.margins(states, commands))
        return int((np.hstack(margins) < -1e-12).any(axis=1).sum())

    @property
    def breaches(self):
        """How many transitions the model could not explain."""
        return self.agent.controller.monitor.evidence.breaches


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
