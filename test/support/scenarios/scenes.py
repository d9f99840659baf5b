"""What a base meets in a scene that changes, judged on its true motion between the samples too."""

from __future__ import annotations

import itertools
import json
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from safe_rlmpc_ros import SafeAgent
from scenarios.driving import bundled
from scenarios.rooms import Base, Room, careless, random_room, rectangle

DISC = {"position": ["x", "y"], "radius": 0.2}
FOOTPRINT = {
    "position": ["x", "y"],
    "heading": "heading",
    "footprint": [[0.3, 0.15], [0.3, -0.15], [-0.1, -0.15], [-0.1, 0.15]],
}
RATES = "constraints.input_rate=[1, 3]"


def base_problem(body=DISC, *overrides, has_pillar=False):
    """Return diff_drive.yaml with a body, and by default without its pillar."""
    pillar = () if has_pillar else ("constraints.expressions=null",)
    return bundled("diff_drive", f"body={json.dumps(body)}", *pillar, *overrides)


@dataclass
class Trip:
    """A base under an agent. With `is_node`, each command leaves before its plan is made."""

    agent: SafeAgent
    base: Base
    body: dict
    poses: list = field(default_factory=list)
    commands: list = field(default_factory=list)
    gaps: list = field(default_factory=list)
    modes: Counter = field(default_factory=Counter)

    @classmethod
    def of(cls, problem, body, pose=(0, 0, 0), seed=0, is_node=False):
        agent = SafeAgent(problem)
        agent.controller.planning_time = 1e3 if is_node else None
        return cls(agent, Base(pose, seed, problem.delay), body)

    def step(self, room=None, desired=None):
        """Take one sample, and return the poses within it."""
        command = self.agent.step(self.base.pose, desired)
        poses = self.base.step(command)
        self.poses.append(self.base.pose)
        self.commands.append(command)
        self.modes[str(self.agent.mode)] += 1
        if room is not None:
            self.gaps.append(room.gap(poses, self.body))
        return poses

    @property
    def distance(self):
        """How far the base has driven, in metres."""
        return float(np.linalg.norm(np.diff(np.array(self.poses)[:, :2], axis=0), axis=1).sum())

    @property
    def longest_halt(self):
        """The most seconds in a row in which it has neither driven nor turned to speak of."""
        is_moving = (np.abs(self.commands) > [0.02, 0.05]).any(axis=1)
        return 0.1 * (np.diff(np.flatnonzero([True, *is_moving, True])).max() - 1)


def careless_drive(problem, body, seed, samples, is_node=False, range_noise=0.0):
    """Let a careless driver steer through a random room that the agent sees only by its lidar."""
    room = random_room(seed)
    trip = Trip.of(problem, body, (0.3, 0, 0), seed, is_node)
    driver = careless(seed)
    generator = np.random.default_rng(seed)
    for _ in range(samples):
        points = room.scan(trip.base.pose)
        trip.agent.set_points(points + generator.uniform(-range_noise, range_noise, points.shape))
        trip.step(room, next(driver))
    return trip


def blocked_path(problem, body, seed, kind, by_lidar, is_path=True, is_node=False):
    """Head 3.2 m along x. An obstacle appears 1 m ahead of the base: dead ahead for seed 0."""
    generator = np.random.default_rng(seed)
    trip = Trip.of(problem, body, seed=seed, is_node=is_node)
    if is_path:
        trip.agent.set_trajectory(np.outer(np.linspace(0, 3.2, 108), [1, 0, 0]))
    else:
        trip.agent.set_target([3.2, 0, 0])
    while trip.base.pose[0] < 0.5 and len(trip.poses) < 50:
        trip.step()
    size = generator.uniform(0.2, 0.5)
    centre = complex(trip.base.pose[0] + 1 + size / 2, generator.uniform(-0.1, 0.1) * bool(seed))
    place = [centre.real, centre.imag]
    if kind == "disc":
        room = Room(discs=[(centre, size / 2)])
        shape = {"sphere": {"center": place, "radius": size / 2}}
    else:
        length = size if kind == "crate" else 0.01
        room = Room([rectangle(centre, length, size)])
        shape = {"box": {"center": place, "size": [length, size]}}
    if not by_lidar:
        trip.agent.set_obstacles({"obstacle": shape})
    for _ in range(200):
        if by_lidar:
            trip.agent.set_points(room.scan(trip.base.pose))
        trip.step(room)
        if np.linalg.norm(trip.base.pose[:2] - [3.2, 0]) < 0.05:
            break
    return trip


def encounters(problem, body, seed, count, is_node=False):
    """Send a pursuer at the base again and again, while it has a target or a careless driver.

    The pursuer comes at its declared speed from 1 to 2.5 m away, stays for a moment, and vanishes.

    Returns:
        The trip, in how many encounters the base was touched, and in how many moments it moved so.
    """
    generator = np.random.default_rng([seed, 13])
    trip = Trip.of(problem, body, (1.5, 0, 0), seed, is_node)
    driver = careless(seed)
    touches = 0
    offences = 0
    for index in range(count):
        has_driver = index % 2
        if not has_driver:
            trip.agent.set_target([*generator.uniform([0, -0.7], [3.5, 0.7]), 0])
        trip.agent.set_obstacles({})
        for _ in range(8):
            trip.step(desired=next(driver) if has_driver else None)
        speed = generator.uniform(0.5, 1.5)
        # It is first seen where the base can still stop for it.
        away = generator.uniform(1.0, 1.5) + speed * 0.7 * problem.system.limits_rates
        pursuer = complex(*trip.base.pose[:2]) + away * np.exp(2j * np.pi * generator.random())
        touched_samples = 0
        for _ in range(100):
            sphere = {"center": [pursuer.real, pursuer.imag], "radius": 0.2}
            trip.agent.set_obstacles({"pursuer": {"sphere": sphere, "speed": speed}})
            poses = trip.step(desired=next(driver) if has_driver else None)
            is_touched = False
            for before, pose in itertools.pairwise(poses):
                towards = complex(*pose[:2]) - pursuer
                pursuer += towards * min(speed * 0.1 / (len(poses) - 1) / (abs(towards) + 1e-12), 1)
                if abs(towards) < 0.6:
                    gap = Room(discs=[(pursuer, 0.2)]).gap(pose[None], body)
                    is_touched |= gap <= 0
                    offences += gap <= 0 and np.abs(pose - before).max() > 1e-12
            touched_samples += is_touched
            if touched_samples == 3:
                touches += 1
                break
    return trip, touches, int(offences)


def slow_zone(problem, seed, has_driver=False, is_node=False):
    """Cut the speed limit to a third at sample 15 of a move, and lift it at sample 45.

    Returns:
        The trip, and each sample's `unmet`.
    """
    trip = Trip.of(problem, DISC, (-0.3, 0, 0), seed, is_node)
    trip.agent.set_target([3.9, 0, 0])
    unmet = []
    for sample in range(60):
        if sample in (15, 45):
            trip.agent.set_limits({"speed": [-0.2, 0.5 / 3]} if sample == 15 else {})
        trip.step(desired=[0.5, 0.0] if has_driver else None)
        unmet.append(trip.agent.controller.decision.unmet)
    return trip, unmet
