"""Linear robots among obstacles and narrower limits, judged between the samples too.

Each plant runs in continuous time, with other gains than its model and with pushes that linger.
The geometry shares no code with the package's.
"""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import yaml
from scipy.linalg import expm, logm
from scipy.optimize import linprog

from safe_rlmpc_ros import Problem, SafeAgent, load_problem
from safe_rlmpc_ros.arrays import Array
from scenarios import ROOT

PERIOD = 0.1
SUBSTEPS = 10
RADIUS = 0.2
# The chance in each sample that a push turns round.
PUSH_TURNS = 0.1


@dataclass(frozen=True, eq=False)
class Robot:
    """A problem file, and the true plant ds/dt = A s + B a + push, with |push| <= `pushes`."""

    content: dict
    A: Array
    B: Array
    pushes: Array
    speed: str

    @property
    def position(self) -> list[int]:
        """The indices of the states that place it."""
        return [self.content["states"].index(name) for name in self.content["body"]["position"]]


def _planar(nominal: tuple, truth: tuple, limits: tuple, weights: tuple, **more: object) -> Robot:
    """Return a robot with dv/dt = gain · a - drag · v on each of two axes."""

    def matrices(drag: float, gain: float) -> tuple[Array, Array]:
        return np.kron([[0, 1], [0, -drag]], np.eye(2)), np.kron([[0], [gain]], np.eye(2))

    A, B = matrices(*nominal)
    speed, command = limits
    content = {
        "version": 1,
        "sample_time": PERIOD,
        "states": ["x", "y", "vx", "vy"],
        "inputs": ["ax", "ay"],
        "model": {"continuous": True, "A": A.tolist(), "B": B.tolist()},
        "constraints": {
            "state_min": [-5, -5, -speed, -speed],
            "state_max": [5, 5, speed, speed],
            "input_min": [-command] * 2,
            "input_max": [command] * 2,
        },
        "cost": {"state_weight": [1, 1, 0.1, 0.1], "input_weight": [weights[0]] * 2},
        "noise": {"min": [-0.002, -0.002, -0.02, -0.02], "max": [0.002, 0.002, 0.02, 0.02]},
        "mpc": {"horizon": weights[1]},
        "body": {"position": ["x", "y"], "radius": RADIUS},
    }
    for key, value in more.items():
        content[key] = content.get(key, {}) | value
    return Robot(content, *matrices(*truth), pushes=np.array([0, 0, 0.07, 0.07]), speed="vx")


def _mass(**more: object) -> Robot:
    return _planar((0, 1), (0.02, 0.96), limits=(1.0, 2.0), weights=(0.05, 20), **more)


def _base(**more: object) -> Robot:
    """Return the base of config/mobile_base.yaml, on two axes."""
    noise = {"min": [-0.003, -0.003, -0.02, -0.02], "max": [0.003, 0.003, 0.02, 0.02]}
    return _planar((4, 4), (3.85, 3.8), limits=(0.4, 0.5), weights=(1, 40), noise=noise, **more)


def _quadcopter() -> Robot:
    """Return config/quadcopter.yaml. Its W is so narrow that the plant can differ only a little."""
    content = yaml.safe_load((ROOT / "config" / "quadcopter.yaml").read_text())
    content["body"] = {"position": ["x4", "x5", "x6"], "radius": RADIUS}
    held = np.vstack([np.hstack([content["model"]["A"], content["model"]["B"]]), np.eye(16)[12:]])
    A, B = np.hsplit(logm(held).real[:12] / PERIOD, [12])
    pushes = np.repeat([0.0, 0.012], 6)
    return Robot(content, A - np.diag(np.repeat([0, 0.001], [9, 3])), 0.9999 * B, pushes, "x10")


def _balancing() -> Robot:
    """Return a cart that balances a pole. It has no body, and so no obstacles."""

    def matrices(gravity: float) -> tuple[Array, Array]:
        A = np.eye(4, k=2)
        A[3, 1] = gravity
        return A, np.array([[0], [0], [1], [-gravity / 9.81]])

    A, B = matrices(9.81)
    content = {
        "version": 1,
        "sample_time": PERIOD,
        "states": ["x", "tilt", "vx", "rate"],
        "inputs": ["ax"],
        "model": {"continuous": True, "A": A.tolist(), "B": B.tolist()},
        "constraints": {"x": [-8, 8], "tilt": [-0.2, 0.2], "vx": [-1.2, 1.2], "ax": [-4, 4]},
        "cost": {"state_weight": [1, 1, 0.1, 0.1], "input_weight": [0.05]},
        "noise": {"min": [-5e-4, -5e-4, -0.004, -0.004], "max": [5e-4, 5e-4, 0.004, 0.004]},
        "mpc": {"horizon": 25},
    }
    return Robot(content, *matrices(9.85), pushes=np.array([0, 0, 0.015, 0.015]), speed="vx")


FOOTPRINT = [[0.3, 0.15], [0.3, -0.15], [-0.1, -0.15], [-0.1, 0.15]]


def _turning() -> Robot:
    """Return a base with a footprint, whose velocities follow their commands at once."""
    content = {
        "version": 1,
        "sample_time": PERIOD,
        "states": ["x", "y", "yaw"],
        "inputs": ["ax", "ay", "turn"],
        "model": {"A": np.eye(3).tolist(), "B": (PERIOD * np.eye(3)).tolist()},
        "constraints": {"ax": [-0.5, 0.5], "ay": [-0.5, 0.5], "turn": [-1, 1]},
        "cost": {"state_weight": [1, 1, 1], "input_weight": [0.1, 0.1, 0.1]},
        "noise": {"min": [-0.004, -0.004, -0.008], "max": [0.004, 0.004, 0.008]},
        "mpc": {"horizon": 15},
        "body": {"position": ["x", "y"], "heading": "yaw", "footprint": FOOTPRINT},
    }
    return Robot(content, np.zeros((3, 3)), 1.03 * np.eye(3), np.full(3, 0.02), speed="ax")


ROBOTS = {
    "base": _base(),
    "mass": _mass(),
    "late mass": _mass(model={"delay": 2}, constraints={"input_rate": [15, 15]}),
    "sensed base": _base(sensors={"x": {"noise": 0.0005}, "y": {"noise": 0.0005}}),
    "sensed mass": _mass(
        sensors={"x": {"noise": 0.0002}, "y": {"noise": 0.0002}},
        noise={"min": [-0.001, -0.001, -0.017, -0.017], "max": [0.001, 0.001, 0.017, 0.017]},
    ),
    "quadcopter": _quadcopter(),
    "turning base": _turning(),
    "balancing cart": _balancing(),
}


@cache
def problem_of(name: str, *overrides: str) -> Problem:
    """Return a robot's problem."""
    return load_problem(ROBOTS[name].content, overrides)


def ball(center: list[float], radius: float, **more: float) -> dict:
    """Return a round obstacle."""
    return {"sphere": {"center": list(center), "radius": radius}, **more}


def box(center: list[float], size: list[float]) -> dict:
    """Return a box along the axes."""
    return {"box": {"center": list(center), "size": list(size)}}


def distances(obstacle: dict, places: Array) -> Array:
    """Return how far some places, shape (..., d), are outside an obstacle."""
    if "sphere" in obstacle:
        shape = obstacle["sphere"]
        return np.linalg.norm(places - shape["center"], axis=-1) - shape["radius"]
    if "plane" in obstacle:
        return (places - obstacle["plane"]["point"]) @ obstacle["plane"]["normal"]
    beyond = np.abs(places - obstacle["box"]["center"]) - np.array(obstacle["box"]["size"]) / 2
    return np.linalg.norm(beyond.clip(0), axis=-1) + beyond.max(axis=-1).clip(None, 0)


def scan(obstacles: dict, place: Array, rays: int = 720) -> Array:
    """Return where the rays of a lidar in the plane hit some discs and boxes."""
    angles = 2 * np.pi * (np.arange(rays) + 0.5) / rays
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    ranges = np.full(rays, np.inf)
    for obstacle in obstacles.values():
        if "sphere" in obstacle:
            towards = obstacle["sphere"]["center"] - place
            along = directions @ towards
            square = along**2 - towards @ towards + obstacle["sphere"]["radius"] ** 2
            entry = along - np.sqrt(square.clip(0))
            is_hit = square > 0
        else:
            half = np.array(obstacle["box"]["size"]) / 2
            faces = (obstacle["box"]["center"] - place + [[-half], [half]]) / directions
            entry = faces.min(axis=0).max(axis=1)
            is_hit = entry <= faces.max(axis=0).min(axis=1)
        ranges = np.where(is_hit & (entry > 0), np.minimum(ranges, entry), ranges)
    is_seen = np.isfinite(ranges)
    return place + ranges[is_seen, None] * directions[is_seen]


def random_room(generator: np.random.Generator, things: int = 5) -> dict:
    """Return the thin walls of a room 5 m across, with things in it that leave the middle free."""
    room = {}
    for index, (x, y) in enumerate([(2.5, 0), (-2.5, 0), (0, 2.5), (0, -2.5)]):
        room[f"wall {index}"] = box([x, y], [0.02, 5.02] if x else [5.02, 0.02])
    while len(room) < 4 + things:
        center = generator.uniform(-2.2, 2.2, 2).tolist()
        size = generator.uniform(0.1, 0.7, 2).tolist()
        thing = ball(center, size[0] / 2) if len(room) % 2 else box(center, size)
        if distances(thing, np.zeros(2)) > 0.6:
            room[f"thing {len(room)}"] = thing
    return room


@dataclass
class Run:
    """A robot under its agent. It starts at rest at the origin, and is told to stay there.

    Attributes:
        states: The true state at each sample, and after the last.
        between: The true states within each sample, each of shape (SUBSTEPS, n).
        seconds: The processor time of each sample, with that for `set_points`.
    """

    name: str
    seed: int = 0
    overrides: tuple[str, ...] = ()
    between: list[Array] = field(default_factory=list)
    actions: list[Array] = field(default_factory=list)
    modes: list[str] = field(default_factory=list)
    unmet: list[tuple[str, ...]] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.robot = ROBOTS[self.name]
        self.problem = problem_of(self.name, *self.overrides)
        self.agent = SafeAgent(self.problem, self.seed)
        self.generator = np.random.default_rng(self.seed)
        n, m = self.robot.B.shape
        self.states = [np.zeros(n)]
        self.pending = [np.zeros(m)] * self.problem.delay
        self._push = self.robot.pushes * self.generator.choice([-1, 1], n)
        rates = np.zeros((2 * n + m, 2 * n + m))
        rates[:n] = np.hstack([self.robot.A, self.robot.B, np.eye(n)])
        times = PERIOD * np.arange(1, SUBSTEPS + 1) / SUBSTEPS
        self.flows = np.array([expm(rates * each)[:n] for each in times])
        self.agent.set_target(np.zeros(n))
        while not self.agent.controller.sensing.observer.is_settled:
            self.step()

    @property
    def place(self) -> Array:
        """Where the robot is now."""
        return self.states[-1][self.robot.position]

    def state_at(self, *place: float) -> Array:
        """Return the state of rest at a place, whose last coordinates may be left out."""
        state = np.zeros(len(self.states[0]))
        indices = self.robot.position if "body" in self.robot.content else [0]
        state[indices[: len(place)]] = place
        return state

    def step(self, desired: Array | None = None, points: Array | None = None) -> None:
        """Run one sample."""
        measurement = self.states[-1]
        if self.problem.sensors:
            errors = self.problem.sensor_bounds * self.generator.uniform(-1, 1, 2)
            measurement = measurement[self.problem.sensed_indices] + errors
        started = time.process_time()
        if points is not None:
            self.agent.set_points(points)
        action = self.agent.step(measurement, desired)
        self.seconds.append(time.process_time() - started)
        self.actions.append(action)
        self.modes.append(str(self.agent.mode))
        self.unmet.append(self.agent.controller.decision.unmet)
        self.pending.append(action)
        self._push *= np.where(self.generator.random(len(self._push)) < PUSH_TURNS, -1, 1)
        causes = np.concatenate([self.states[-1], self.pending.pop(0), self._push])
        self.between.append(self.flows @ causes)
        self.states.append(self.between[-1][-1])

    def steps(self, count: int, desired: Array | None = None) -> None:
        """Run some samples."""
        for _ in range(count):
            self.step(desired)

    def gap(self, obstacles: dict, since: int = 0) -> float:
        """Return the body's least distance from some obstacles since a sample, in metres."""
        states = np.concatenate(self.between[since:])
        places = states[:, self.robot.position]
        if "footprint" not in self.robot.content["body"]:
            return min(distances(each, places).min() for each in obstacles.values()) - RADIUS
        corners = np.array(FOOTPRINT) @ [1, 1j]
        edge = np.linspace(corners, np.roll(corners, 1), 40).ravel() * np.exp(1j * states[:, 2:])
        outline = places[:, None] + np.stack([edge.real, edge.imag], axis=2)
        return min(distances(each, outline).min() for each in obstacles.values())

    @property
    def violations(self) -> int:
        """In how many samples a limit of the problem file is broken."""
        margins = self.problem.limits.margins(np.array(self.states[:-1]), np.array(self.actions))
        return int((margins < 0).any(axis=1).sum())

    @property
    def mode_counts(self) -> Counter[str]:
        """How many samples had each mode."""
        return Counter(self.modes)


def passing(name: str, shape: str, task: str, seed: int = 0) -> tuple[Run, float, float]:
    """Send a robot 3 m along x, and put an obstacle 1 m ahead of it once it is under way.

    Args:
        name: The robot's.
        shape: "ball", "box", "sheet" for a box of no thickness, or "scan" for a box seen by lidar.
        task: "target" or "trajectory".
        seed: For the pushes.

    Returns:
        The run, its least gap, and how far from the goal it ends.
    """
    run = Run(name, seed)
    goal = run.state_at(3.0)
    if task == "target":
        run.agent.set_target(goal)
    else:
        run.agent.set_trajectory(np.linspace(run.states[0], goal, 120))
    while run.place[0] < 0.2 and len(run.modes) < 100:
        run.step()
    others = len(run.place) - 1
    center = [float(run.place[0]) + RADIUS + 1.2, *[0.0] * others]
    thickness = 0.0 if shape == "sheet" else 0.4
    thing = ball(center, 0.2) if shape == "ball" else box(center, [thickness, *[0.8] * others])
    obstacles = {"thing": thing}
    if shape != "scan":
        run.agent.set_obstacles(obstacles)
    while len(run.modes) < 300 and np.linalg.norm(run.place - goal[run.robot.position]) > 0.05:
        run.step(points=scan(obstacles, run.place) if shape == "scan" else None)
    return run, run.gap(obstacles), float(np.linalg.norm(run.place - goal[run.robot.position]))


def careless_drive(name: str, samples: int, seed: int, *overrides: str) -> tuple[Run, float, float]:
    """Filter full commands in random directions, in a room that only a lidar shows.

    Returns:
        The run, its least gap, and the length of its path.
    """
    run = Run(name, seed, overrides)
    room = random_room(run.generator)
    strongest = run.problem.limits.input_max
    desired = strongest
    for sample in range(samples):
        if sample % 60 == 0:
            desired = strongest * run.generator.uniform(-1.5, 1.5, len(strongest)).clip(-1, 1)
        run.step(desired, scan(room, run.place))
    places = np.array(run.states)[:, run.robot.position]
    return run, run.gap(room), float(np.linalg.norm(np.diff(places, axis=0), axis=1).sum())


def pursuit(name: str, encounters: int, seed: int = 0) -> tuple[Run, list[float], list[float]]:
    """Let a person walk at a robot that shuttles to and fro, stay on it for a while, and leave.

    Returns:
        The run, the robot's mean speed in each sample in which it was touched, and how far it
        got in the 1.5 s after each encounter.
    """
    run = Run(name, seed)
    size = 0.25
    speeds = []
    resumed = []
    for _ in range(encounters):
        run.agent.set_obstacles({})
        left_at = run.place
        run.agent.set_target(run.state_at(4.0 if left_at[0] < 0 else -4.0))
        run.steps(15)
        resumed.append(float(np.linalg.norm(run.place - left_at)))
        pace = run.generator.uniform(0.5, 1.5)
        direction = run.generator.normal(size=len(left_at))
        person = run.place + (1.5 + 1.5 * pace) * direction / np.linalg.norm(direction)
        touches = 0
        while touches < 5:
            run.agent.set_obstacles({"person": ball(person.tolist(), size, speed=pace)})
            before = run.place
            run.step()
            is_touched = False
            for place in run.between[-1][:, run.robot.position]:
                apart = np.linalg.norm(place - person)
                person = person + min(pace * PERIOD / SUBSTEPS / apart, 0.5) * (place - person)
                is_touched |= np.linalg.norm(place - person) < size + RADIUS
            if is_touched:
                touches += 1
                speeds.append(float(np.abs(run.place - before).max()) / PERIOD)
    return run, speeds, resumed


@dataclass(frozen=True)
class SpeedCut:
    """What followed a cut of the speed limit to a third of the speed.

    Attributes:
        samples: Until the true speed was within the limit for good.
        fewest: The same for the best commands, found by linear programs on the true plant.
        reported: The samples for which the limit was `unmet`.
        cruising: The mean speed after that, as a share of the limit.
        lifted: The greatest speed once the limit was lifted, likewise.
    """

    run: Run
    samples: int
    fewest: int
    reported: int
    cruising: float
    lifted: float


def speed_cut(name: str, seed: int = 0, *overrides: str) -> SpeedCut:
    """Cut the speed limit in mid-move, and lift it again."""
    run = Run(name, seed, overrides)
    index = run.problem.states.index(run.robot.speed)
    run.agent.set_target(run.state_at(60.0 if name == "quadcopter" else 7.0))
    run.steps(15)
    limit = float(run.states[-1][index]) / 3
    fewest = fastest_braking(run, index, limit)
    cut = len(run.modes)
    run.agent.set_limits({run.robot.speed: [-limit, limit]})
    run.steps(35)
    speeds = np.abs(np.array(run.states[cut:])[:, index]) / limit
    samples = int(np.flatnonzero(speeds > 1).max()) + 1
    reported = sum(run.robot.speed in unmet for unmet in run.unmet[cut:])
    run.agent.set_limits({})
    run.steps(15)
    lifted = np.array(run.states[-15:])[:, index].max() / limit
    return SpeedCut(run, samples, fewest, reported, float(speeds[samples:].mean()), float(lifted))


def fastest_braking(run: Run, index: int, limit: float, stages: int = 40) -> int:
    """Return the fewest samples after which any commands keep |s[index]| <= limit, unpushed."""
    limits = run.problem.limits
    n, m = run.robot.B.shape
    A, B = np.hsplit(run.flows[-1][:, : n + m], [n])
    # Each state and input is a matrix on (the commands, 1).
    width = stages * m + 1
    commands = np.eye(width)[:-1].reshape(stages, m, width)
    constant = np.eye(width)[-1]
    states = [np.outer(run.states[-1], constant)]
    for acting in [*(np.outer(each, constant) for each in run.pending), *commands][:stages]:
        states.append(A @ states[-1] + B @ acting)
    path = np.array(states[1:])
    changes = np.diff(commands, axis=0, prepend=[np.outer(run.actions[-1], constant)])
    rows = np.concatenate([path, -path, commands, -commands, changes, -changes], axis=1)
    file_sides = (limits.state_max, -limits.state_min, limits.input_max, -limits.input_min)
    for first in range(stages):
        sides = np.tile(np.concatenate([*file_sides, *[limits.input_step] * 2]), (stages, 1))
        sides[first:, [index, n + index]] = limit
        is_bound = np.isfinite(sides)
        G = rows[is_bound]
        found = linprog(
            np.zeros(width - 1), G[:, :-1], sides[is_bound] - G[:, -1], bounds=(None, None)
        )
        if found.status == 0:
            return first + 1
    return stages


def tour(name: str, count: int, seed: int, is_scanned: bool) -> tuple[Run, float, int]:
    """Send a robot to random free places in a room, with a speed limit that changes on the way.

    Returns:
        The run, its least gap, and how many of the places it came within 0.1 m of.
    """
    run = Run(name, seed)
    generator = run.generator
    room = random_room(generator, things=12)
    if not is_scanned:
        run.agent.set_obstacles(room)
    speed = run.robot.speed
    fastest = run.problem.limits.box[1][(*run.problem.states, *run.problem.inputs).index(speed)]
    reached = 0
    for _ in range(count):
        goal = generator.uniform(-2, 2, 2)
        while min(distances(each, goal) for each in room.values()) < 0.45:
            goal = generator.uniform(-2, 2, 2)
        if generator.random() < 0.5:
            run.agent.set_target(run.state_at(*goal))
        else:
            run.agent.set_trajectory(np.linspace(run.states[-1], run.state_at(*goal), 60))
        for sample in range(300):
            if sample % 40 == 10:
                limit = fastest * generator.choice([0.6, 0.8, 1.0])
                run.agent.set_limits({speed: [-limit, limit]})
            run.step(points=scan(room, run.place) if is_scanned else None)
            if np.linalg.norm(run.place - goal) < 0.1:
                reached += 1
                break
    return run, run.gap(room), reached
