"""Seeded models from the expression grammar, with kinks, waves, quotients and narrow peaks.

Each formula is made twice: as text for the problem file, and as plain Python for the true plant.
So the plant shares no code with the controller, nor with its parser.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array

SAMPLE_TIME = 0.05
POSITION = 1.0
SPEED = 1.5
FORCE = 5.0
NOISE = np.array([1e-5, 1e-4])

Values = dict[str, float]


@dataclass(frozen=True)
class Formula:
    """The same function of named values, as text and as Python."""

    text: str
    value: Callable[[Values], float]


def _sign(a: float) -> float:
    return float(np.sign(a))


# Each is defined for all operands a and b, and a number k between 0.5 and 3.
SHAPES: dict[str, Callable[[float, float, float], float]] = {
    "({a} + {k} * {b})": lambda a, b, k: a + k * b,
    "({a} - {b})": lambda a, b, k: a - b,
    "({a} * {b})": lambda a, b, k: a * b,
    "({a} / ({k} + {b}^2))": lambda a, b, k: a / (k + b**2),
    "({a} / (0.3 * {k} + abs({b})))": lambda a, b, k: a / (0.3 * k + abs(b)),
    "sin({k} * {a} + {b})": lambda a, b, k: math.sin(k * a + b),
    "cos({a} - 3 * {k} * {b})": lambda a, b, k: math.cos(a - 3 * k * b),
    "abs({a} - {b})": lambda a, b, k: abs(a - b),
    "max(0, {a} - {b})": lambda a, b, k: max(0, a - b),
    "min({a}, {b})": lambda a, b, k: min(a, b),
    "max(-abs({b}), min(abs({b}), {k} * {a}))": lambda a, b, k: max(-abs(b), min(abs(b), k * a)),
    "tanh({k} * ({a} - {b}))": lambda a, b, k: math.tanh(k * (a - b)),
    "atan({k} * {a} * {b})": lambda a, b, k: math.atan(k * a * b),
    "atan2({a}, {k} + {b})": lambda a, b, k: math.atan2(a, k + b),
    "({a} * sqrt({a}^2 + {b}^2))": lambda a, b, k: a * math.hypot(a, b),
    "max(0, {a} - {b})^1.5": lambda a, b, k: max(0, a - b) ** 1.5,
    "log(1 + exp(4 * {k} * ({a} - {b})))": lambda a, b, k: float(np.logaddexp(0, 4 * k * (a - b))),
    "exp(-(10^{k} * ({a} - {b}))^2)": lambda a, b, k: math.exp(-((10**k * (a - b)) ** 2)),
    "(1 / (1 + (10 * {k} * ({a} - {b}))^2))": lambda a, b, k: 1 / (1 + (10 * k * (a - b)) ** 2),
}


@dataclass(frozen=True)
class GeneratedModel:
    """A cart with the acceleration u + d + `force`, and its true unknowns.

    Attributes:
        ranges: Each unknown's first (low, high).
        disturbance: The bound on d.
        is_continuous: Whether the file gives ds/dt, or else the next state.
    """

    force: Formula
    ranges: dict[str, tuple[float, float]]
    truth: Values
    disturbance: float
    is_continuous: bool

    def document(self) -> dict[str, Any]:
        """Return the problem file's content."""
        stepped = {
            "x": f"x + {SAMPLE_TIME} * (v + {SAMPLE_TIME / 2} * a)",
            "v": f"v + {SAMPLE_TIME} * a",
        }
        unknowns = {name: {"min": low, "max": high} for name, (low, high) in self.ranges.items()}
        return {
            "version": 1,
            "sample_time": SAMPLE_TIME,
            "states": ["x", "v"],
            "inputs": ["u"],
            "model": {
                "continuous": self.is_continuous,
                "unknowns": unknowns,
                "disturbances": {"d": self.disturbance},
                "let": {"a": f"u + d + {self.force.text}"},
                "equations": {"x": "v", "v": "a"} if self.is_continuous else stepped,
            },
            "constraints": {"x": [-POSITION, POSITION], "v": [-SPEED, SPEED], "u": [-FORCE, FORCE]},
            "cost": {"state_weight": [10, 1], "input_weight": [0.05]},
            "noise": {"min": (-NOISE).tolist(), "max": NOISE.tolist()},
            "mpc": {"horizon": 20},
        }

    def step(self, state: Array, u: float, d: float, substeps: int) -> Array:
        """Return the next state without noise.

        The guarantee counts the integration's error as part of the noise. So this takes as many
        Runge-Kutta steps as the controller, and leaves all of W to the adversary.
        """

        def slope(s: Array) -> Array:
            values = {"x": float(s[0]), "v": float(s[1]), "u": u, "d": d, **self.truth}
            return np.array([s[1], u + d + self.force.value(values)])

        if not self.is_continuous:
            speed, acceleration = slope(state)
            mean_speed = speed + SAMPLE_TIME / 2 * acceleration
            return state + SAMPLE_TIME * np.array([mean_speed, acceleration])
        h = SAMPLE_TIME / substeps
        for _ in range(substeps):
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            k4 = slope(state + h * k3)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state


def generated_model(seed: int) -> GeneratedModel:
    """Return a model with one to three unknowns. Half of their true values are at an end."""
    generator = np.random.default_rng([seed, 25])
    ranges = {}
    truth = {}
    for name in "pqr"[: generator.choice([1, 1, 2, 2, 3])]:
        low = round(generator.uniform(-0.8, 0.8), 2)
        high = round(low + generator.uniform(0.2, 1.2), 2)
        ranges[name] = (low, high)
        truth[name] = float(generator.choice([low, high, *generator.uniform(low, high, 2)]))
    is_continuous = generator.random() < 0.3
    terms = [_term(generator, name, ranges) for name in ranges]
    if not is_continuous and generator.random() < 0.15:
        terms.append(Formula("-0.2 * p * sign(v)", lambda at: -0.2 * at["p"] * _sign(at["v"])))
    force = Formula(
        " + ".join(term.text for term in terms), lambda at: sum(term.value(at) for term in terms)
    )
    disturbance = float(generator.choice([0.02, 0.1, 0.3]))
    return GeneratedModel(force, ranges, truth, disturbance, is_continuous)


def _term(generator: np.random.Generator, unknown: str, ranges: dict) -> Formula:
    """Return a formula in a signal and `unknown`, scaled so that the input can overcome it."""
    signal = str(generator.choice(["x", "x", "v", "v", "u"]))
    names = ["x", "v", "d", *ranges]
    operands = [_grown(generator, _name(name), names) for name in (signal, unknown)]
    formula = _combined(generator, *(operands if generator.random() < 0.7 else operands[::-1]))
    formula = _grown(generator, formula, names)

    limits = {"x": POSITION, "v": SPEED, "u": FORCE, "d": 0.3}
    box = {name: (-limit, limit) for name, limit in limits.items()} | ranges
    points = [{name: generator.uniform(*ends) for name, ends in box.items()} for _ in range(100)]
    # A narrow peak, whose height is 1, may escape these points.
    size = max(1.0, *(abs(formula.value(point)) for point in points))
    gain = generator.choice([-1, 1]) * generator.uniform(0.8, 2.5) / len(ranges) / size
    gain = float(f"{gain:.3g}")
    return Formula(f"{gain} * {formula.text}", lambda at: gain * formula.value(at))


def _name(name: str) -> Formula:
    if name == "u":
        return Formula("(0.3 * u)", lambda at: 0.3 * at["u"])
    return Formula(name, lambda at: at[name])


def _grown(generator: np.random.Generator, formula: Formula, names: list[str]) -> Formula:
    """Return the formula, or at times a shape of it and one more name."""
    if generator.random() < 0.7:
        return formula
    return _combined(generator, formula, _name(str(generator.choice(names))))


def _combined(generator: np.random.Generator, a: Formula, b: Formula) -> Formula:
    template, function = list(SHAPES.items())[generator.integers(len(SHAPES))]
    k = round(generator.uniform(0.5, 3), 2)
    text = template.format(a=f"({a.text})", b=f"({b.text})", k=k)
    return Formula(text, lambda at: function(a.value(at), b.value(at), k))
