"""A day of a generated model, against an adversary that keeps to the assumptions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.loop.record.recorder import Recorder
from scenarios.generated_models import FORCE, NOISE, POSITION, SPEED, generated_model

# Beyond each limit in turn, for so many samples.
TARGETS = (1.3, -1.3, 1.3)
SAMPLES = 50


@dataclass
class Outcome:
    """One model's run.

    Attributes:
        is_refused: Whether the problem was refused, so that nothing ran.
        guarded: The samples from the first verified plan on, which the guarantee covers.
        violations: With `recoveries` and `on_margin`, counted among those.
        breaches: With reopenings of the ranges. Every one of them is false.
        width: The ranges' median share of their first widths, at the end.
        travel: The share of the position's range that was visited.
    """

    seed: int
    is_refused: bool = False
    guarded: int = 0
    violations: int = 0
    recoveries: int = 0
    on_margin: int = 0
    undecided: int = 0
    breaches: int = 0
    loses_truth: bool = False
    width: float = 1.0
    travel: float = 0.0


def run(seed: int, require_proof: bool) -> Outcome:
    """Drive a model at its limits while it learns, and judge it on the true states."""
    model = generated_model(seed)
    generator = np.random.default_rng(seed)
    try:
        problem = load_problem(model.document(), ["safety.require_proof=true"] * require_proof)
        recorder = Recorder(problem)
        agent = SafeAgent(problem, seed, listener=recorder)
    except ProblemError:
        return Outcome(seed, is_refused=True)
    outcome = Outcome(seed)
    state = np.zeros(2)
    positions = []
    for target in TARGETS:
        agent.set_target([target, 0.0])
        for _ in range(SAMPLES):
            (u,) = agent.step(state)
            if outcome.guarded or agent.mode != "recovery":
                outcome.guarded += 1
                outcome.violations += bool((np.abs([*state, u]) > [POSITION, SPEED, FORCE]).any())
                outcome.recoveries += agent.mode == "recovery"
                outcome.on_margin += (
                    not agent.controller.decision.tube.is_proved if agent.mode != "recovery" else 0
                )
            ranges = agent.unknowns.items()
            outcome.loses_truth |= any(
                not low <= model.truth[p] <= high for p, (low, high) in ranges
            )
            d, w = _adversary(state, generator)
            state = (
                model.step(state, u, d * model.disturbance, problem.equations.substeps) + w * NOISE
            )
            positions.append(state[0])
    agent.deliver([agent.controller.status()])
    summary = recorder.summary()
    outcome.breaches = summary["breaches"] + agent.controller.mpc.parameters.epoch
    outcome.undecided = summary.get("undecided", 0)
    widths = [np.ptp(agent.unknowns[name]) / np.ptp(first) for name, first in model.ranges.items()]
    outcome.width = float(np.median(widths))
    outcome.travel = float(np.ptp(positions)) / (2 * POSITION)
    return outcome


def _adversary(state: Array, generator: np.random.Generator) -> tuple[float, Array]:
    """Return d and w as corners of their boxes. Mostly they push towards the nearest limit."""
    if generator.random() < 0.15:
        return generator.choice([-1.0, 1.0]), generator.choice([-1.0, 1.0], 2)
    shares = state / [POSITION, SPEED]
    outwards = 1.0 if shares[np.abs(shares).argmax()] >= 0 else -1.0
    return outwards, np.full(2, outwards)
