"""Plants that are not their controller's model, each with a plain law that brakes it.

Neither the physics nor the laws share any code with the package.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros import Problem, load_problem
from safe_rlmpc_ros.arrays import Array
from scenarios import ROOT

SUBSTEPS = 4


@dataclass(frozen=True)
class Rig:
    """A problem, the plant that it is wrong about, and a way to stop that plant.

    Attributes:
        source: The problem, or its file's path in the repository.
        physics: From the state, the input, a build and some pushes to the state's rate. A build
            is drawn for each run and the pushes change, all three entries of each within ±1.
        brake: From the state to a command, which is then clipped to its limits and its rate's.
        starts: The least and the greatest start.
        samples: The longest run.
        is_discrete: Whether `physics` gives the next state instead.
    """

    source: dict | str
    physics: Callable[[Array, Array, Array, Array], Sequence[float]]
    brake: Callable[[Array], Sequence[float]]
    starts: tuple[Sequence[float], Sequence[float]]
    samples: int = 120
    is_discrete: bool = False

    @cached_property
    def problem(self) -> Problem:
        """The controller's problem, with default settings."""
        return self.changed()

    def changed(self, *overrides: str) -> Problem:
        """Return the problem with some keys replaced."""
        source = self.source if isinstance(self.source, dict) else ROOT / self.source
        return load_problem(source, overrides)

    def step(self, state: Array, action: Array, build: Array, pushes: Array) -> Array:
        """Return the true plant's next state."""

        def slope(at: Array) -> Array:
            return np.array(self.physics(at, action, build, pushes))

        if self.is_discrete:
            return slope(state)
        h = self.problem.sample_time / SUBSTEPS
        for _ in range(SUBSTEPS):
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + h * k3))
        return state


def linear(
    A: list, B: list, limits: dict, noise: list[float], horizon: int, delay: int = 0
) -> dict:
    """Return a problem at 20 Hz, whose `limits` name the states and then the inputs."""
    names = [name for name in limits if name != "input_rate"]
    states = names[: len(A)]
    inputs = names[len(A) :]
    return {
        "version": 1,
        "sample_time": 0.05,
        "states": states,
        "inputs": inputs,
        "model": {"continuous": True, "A": A, "B": B, "delay": delay},
        "constraints": limits,
        "cost": {
            "state_weight": [limits[name][1] ** -2 for name in states],
            "input_weight": [0.3 * limits[name][1] ** -2 for name in inputs],
        },
        "noise": {"min": [-each for each in noise], "max": noise},
        "mpc": {"horizon": horizon},
    }


def _mass(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    return [s[1], (a[0] + 0.05 * push[0] - 0.05 * (1 + build[1]) * s[1]) / (1 + 0.1 * build[0])]


def _misjudged_mass(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    return [s[1], (a[0] + 0.05 * push[0] + 0.1 * build[1]) / (1 + 0.25 * build[0])]


def _gantry(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    return [*s[2:], *((a + 0.03 * push[:2]) / (1 + 0.08 * build[:2]))]


def _sprung(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    spring = 20 * (1 + 0.05 * build[0]) * s[1] + 0.5 * (s[2] - s[3])
    motor = (a[0] + 0.03 * push[0] - spring) / (1 + 0.03 * build[1])
    return [s[3], s[2] - s[3], motor, spring]


def _balancer(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    return [s[1], 10 * np.sin(s[0]) + (1 + 0.05 * build[0]) * a[0] + 0.05 * push[0]]


def _pendulum(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    rate = s[1] + 0.05 * (15 * np.sin(s[0]) + 3 * (1 + 0.05 * build[0]) * a[0])
    return [s[0] + 0.05 * rate, rate]


def _puck(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    drag = (0.3 + 0.2 * build[0]) * np.hypot(*s[2:]) * s[2:]
    return [*s[2:], *(a + 0.05 * push[:2] - drag)]


def _base(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    speed = (1 + 0.1 * build[0] + 0.03 * push[0]) * a[0]
    turn = (1 + 0.2 * build[1] + 0.05 * push[1]) * a[1] + 0.05 * push[2] * a[0]
    return [speed * np.cos(s[2]), speed * np.sin(s[2]), turn]


def _slider(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    force = a[0] + 0.4 * push[0] - 2.5 * (1 + build[1]) - s[1]
    return [s[1], force / (2.25 + 0.75 * build[0])]


def _cart_pole(s: Array, a: Array, build: Array, push: Array) -> list[float]:
    pole = 5.018591641
    arm = 0.3000004167
    inertia = 0.6404242692
    angle = s[1] + 0.0016666651
    total = 10.475 + 2.6 * build[0] + pole
    coupling = pole * arm * np.cos(angle)
    force = 100 * a[0] + push[0] - s[2] + pole * arm * np.sin(angle) * s[3] ** 2
    torque = pole * 9.81 * arm * np.sin(angle) - s[3]
    return [*s[2:], *np.linalg.solve([[total, coupling], [coupling, inertia]], [force, torque])]


_MASS = ([[0, 1], [0, 0]], [[0], [1]])
_SLOW = {"position": [-1, 1], "velocity": [-0.3, 0.3], "force": [-5, 5]}
_WEAK = {"position": [-2, 2], "velocity": [-2, 2], "force": [-1.5, 1.5]}
_GANTRY = {
    **{"x": [-1, 1], "y": [-1, 1], "vx": [-0.6, 0.6], "vy": [-0.6, 0.6]},
    **{"fx": [-3, 3], "fy": [-3, 3], "input_rate": [30, 30]},
}
_SPRUNG = {
    **{"load": [-1, 1], "stretch": [-0.15, 0.15], "motor_speed": [-1, 1], "load_speed": [-1, 1]},
    "force": [-5, 5],
}

RIGS = {
    "slow mass": Rig(
        linear(*_MASS, _SLOW, [0.001, 0.035], 30),
        _mass,
        lambda s: [-15 * s[1]],
        ([-1.6, -0.6], [1.6, 0.6]),
    ),
    "weak cart, short horizon": Rig(
        linear(*_MASS, _WEAK, [0.0008, 0.025], 12),
        _mass,
        lambda s: [-15 * s[1]],
        ([-2.5, -2.5], [2.5, 2.5]),
    ),
    "mass 25% off, beyond its W": Rig(
        linear(*_MASS, {**_SLOW, "velocity": [-1, 1]}, [0.0005, 0.01], 30),
        _misjudged_mass,
        lambda s: [-12 * s[1]],
        ([-1.6, -1.8], [1.6, 1.8]),
    ),
    "gantry with a delay and rates": Rig(
        linear(
            np.eye(4, k=2).tolist(),
            np.eye(4, 2, k=-2).tolist(),
            _GANTRY,
            [0.0005, 0.0005, 0.015, 0.015],
            30,
            delay=1,
        ),
        _gantry,
        lambda s: -6 * s[2:],
        ([-1.4, -1.4, -0.9, -0.9], [1.4, 1.4, 0.9, 0.9]),
    ),
    "load on a spring": Rig(
        linear(
            [[0, 0, 0, 1], [0, 0, 1, -1], [0, -20, -0.5, 0.5], [0, 20, 0.5, -0.5]],
            [[0], [0], [1], [0]],
            _SPRUNG,
            [0.0003, 0.0008, 0.02, 0.009],
            40,
        ),
        _sprung,
        lambda s: [-7 * s[2]],
        ([-1.4, -0.17, -1.2, -1.2], [1.4, 0.17, 1.2, 1.2]),
    ),
    "balancer": Rig(
        linear(
            [[0, 1], [10, 0]],
            [[0], [1]],
            {"tilt": [-0.3, 0.3], "rate": [-0.8, 0.8], "torque": [-8, 8]},
            [0.001, 0.035],
            30,
        ),
        _balancer,
        lambda s: [-10 * s[0] - 15 * s[1]],
        ([-0.5, -1.5], [0.5, 1.5]),
    ),
    "hanging pendulum": Rig(
        "test/data/hanging_pendulum.yaml",
        _pendulum,
        lambda s: [-5 * s[1]],
        ([-np.pi, -8], [np.pi, 8]),
        is_discrete=True,
    ),
    "puck with drag": Rig(
        "test/data/air_drag.yaml",
        _puck,
        lambda s: -15 * s[2:],
        ([-2.6, -2.6, -1.5, -1.5], [2.6, 2.6, 1.5, 1.5]),
    ),
    "wheeled base": Rig(
        "config/diff_drive.yaml",
        _base,
        lambda s: [0.0, 0.0],
        ([-0.7, -1.2, -np.pi], [2.2, 1.2, np.pi]),
    ),
    "loaded slider": Rig(
        "test/data/nonlinear/slider.yaml",
        _slider,
        lambda s: [2.5 - 30 * s[1]],
        ([-1.6, -2.5], [1.6, 2.5]),
    ),
    "cart-pole": Rig(
        "config/cart_pole.yaml",
        _cart_pole,
        # It balances the pole and damps the cart's speed, wherever that leaves the cart.
        lambda s: [8.0 * s[1] + 1.2 * s[2] + 1.5 * s[3]],
        ([-1.2, -0.22, -1.2, -1.5], [1.2, 0.22, 1.2, 1.5]),
    ),
}
