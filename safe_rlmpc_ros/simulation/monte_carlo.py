"""Many seeded closed-loop runs from across the feasible set, under random and worst-case noise."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.recorder import Recorder
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.closed_loop import run_agent, run_fixed
from safe_rlmpc_ros.simulation.noise import (
    MAX_AIM,
    aimed_noise,
    corner_noise,
    true_noise_set,
    uniform_noise,
)
from safe_rlmpc_ros.simulation.plant import Plant, adds_noise, initial_state
from safe_rlmpc_ros.simulation.truth import DrawnTruth

NOISE_KINDS = ("random", "corners", "aimed")
# Where the feasible set is unbounded, starts are drawn from this many scales around the reference.
MAX_START_DISTANCE = 100.0


@dataclass(frozen=True, eq=False)
class Study:
    """What to run. Calling it with a run's number gives that run's summary, on any machine."""

    problem: Problem
    parameters: Parameters | None
    steps: int
    seed: int
    learn: bool

    def __call__(self, run: int) -> dict[str, Any]:
        """Run once, under the kind of noise whose turn it is."""
        problem, generator = self.problem, np.random.default_rng([self.seed, run])
        seed, kind = int(generator.integers(2**32)), NOISE_KINDS[run % len(NOISE_KINDS)]
        controller = Controller(problem, self.parameters, seed)
        start = feasible_start(controller.mpc, generator)
        noise = self._noise(kind, controller.mpc, generator) if adds_noise(problem) else None
        truth = DrawnTruth(problem, controller.unknowns, run, generator)
        pushes = None if kind == "random" else truth.lingering_disturbances()
        plant = Plant(problem, seed, noise, start, pushes, truth.unknowns())
        if self.learn:
            recorder = Recorder(problem)
            agent = SafeAgent(problem, seed, parameters=self.parameters, listener=recorder)
            run_agent(agent, plant, range(self.steps))
        else:
            recorder = run_fixed(controller, plant, self.steps)
        drawn = {"run": run, "noise": kind, "start": start.tolist(), **truth.account()}
        return {**recorder.summary(), **drawn}

    def _noise(self, kind: str, mpc: Mpc, generator: np.random.Generator) -> Iterator[Array]:
        if kind == "random":
            return uniform_noise(self.problem, generator)
        truth = true_noise_set(self.problem)
        if kind == "corners":
            return corner_noise(truth, generator)
        # Fixed parameters answer for all of their W. A learner fits W to what it meets.
        # The W of equations is partly spent on their integration.
        noise = truth if self.learn or self.problem.equations is not None else mpc.noise
        if (responses := family_of(self.problem).limit_responses(mpc, MAX_AIM)) is not None:
            return aimed_noise(noise, responses, generator)
        return corner_noise(noise, generator)


def feasible_start(mpc: Mpc, generator: np.random.Generator) -> Array:
    """Return a feasible state on a random ray, at a distance that spreads starts by volume."""
    problem = mpc.problem
    n, pending = len(problem.states), problem.idle_queue

    def is_feasible(state: Array) -> bool:
        return mpc.solve(np.concatenate([state, pending])).feasible

    centre = next(filter(is_feasible, _likely_feasible(mpc)), None)
    if centre is None:
        raise ProblemError(f"{problem.source}: simulation.initial_state: give a feasible state")
    ray = generator.normal(size=n)
    ray *= problem.system.scale[:n] / np.linalg.norm(ray)
    inside, outside = 0.0, MAX_START_DISTANCE
    for _ in range(20):
        middle = (inside + outside) / 2
        inside, outside = (
            (middle, outside) if is_feasible(centre + middle * ray) else (inside, middle)
        )
    distance = generator.uniform() ** (1 / n) * inside
    # Only a linear model's feasible set is sure to be convex.
    while distance and not is_feasible(centre + distance * ray):
        distance = distance / 2 if distance > inside / 100 else 0.0
    return centre + distance * ray


def _likely_feasible(mpc: Mpc) -> Iterator[Array]:
    """Yield the reference, the file's start, and then states further from the limits."""
    problem, theta = mpc.problem, mpc.parameters
    if theta.reference is None:
        yield initial_state(problem)
        if (rest := family_of(problem).resting_point(mpc)) is not None:
            yield rest[: len(problem.states)]
        return
    model, reference = problem.model, theta.reference[: len(problem.states)]
    yield from (reference, initial_state(problem))
    # With a delay a run starts on idle inputs, which may carry a reference near a limit over it.
    lower, upper = problem.system.near_state_limits
    is_bounded = np.isfinite(upper - lower)
    middle = reference.copy()
    middle[is_bounded] = (lower[is_bounded] + upper[is_bounded]) / 2
    drift = model.predict(np.zeros_like(reference), problem.safety.idle_command)
    for share in np.linspace(0, 1, 11):
        yield (state := reference + share * (middle - reference))
        for _ in range(problem.delay):
            state = np.linalg.lstsq(model.A, state - drift, rcond=1e-6)[0]
        yield state


def conclude(runs: Sequence[dict[str, Any]], confidence: float) -> dict[str, Any]:
    """Sum the runs up. Runs are independent and their steps are not, so the bound is for a run."""
    from scipy.special import betaincinv

    failed = [run for run in runs if run["violations"]]
    passed = len(runs) - len(failed)
    margins = [run["least_margin"] for run in runs]
    costs: dict[str, list[float]] = {}
    for run in runs:
        costs.setdefault(run["noise"], []).append(run["final_cost"])
    # Clopper and Pearson's one-sided bound.
    bound = float(betaincinv(len(failed) + 1, passed, confidence)) if passed else 1.0
    keys = ("run", "noise", "start", "true_unknowns")
    first = {key: failed[0][key] for key in keys if key in failed[0]} if failed else None
    return {
        "runs": len(runs),
        **{name: sum(run[name] for run in runs) for name in ("steps", "violations", "breaches")},
        "modes": dict(sum((Counter(run["modes"]) for run in runs), Counter[str]())),
        "least_margin": min(margins),
        "runs_with_violations": len(failed),
        "violation_bound": bound,
        "confidence": confidence,
        "cost": {
            kind: {"min": min(values), "median": float(np.median(values)), "max": max(values)}
            for kind, values in costs.items()
        },
        "first_violation": first,
    }
