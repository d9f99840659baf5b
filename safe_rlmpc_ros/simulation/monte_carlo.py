"""Many seeded closed-loop runs from across the feasible set, under random and worst-case noise."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.record.recorder import FILTER_COUNTS, SCENE_COUNTS, Recorder
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.observer import observer_of
from safe_rlmpc_ros.simulation.closed_loop import run_fixed, verifies_each_plan
from safe_rlmpc_ros.simulation.lateness import lingering_lateness
from safe_rlmpc_ros.simulation.learning_trial import run_learning_trial
from safe_rlmpc_ros.simulation.noise import (
    MAX_AIM,
    Hull,
    NoiseSet,
    aimed_noise,
    corner_noise,
    true_noise_set,
    uniform_noise,
)
from safe_rlmpc_ros.simulation.plant import Plant, adds_noise, initial_state
from safe_rlmpc_ros.simulation.sensor_noise import JointNoise, joint_responses
from safe_rlmpc_ros.simulation.starts import feasible_centre, feasible_start
from safe_rlmpc_ros.simulation.truth import DrawnTruth

NOISE_KINDS = ("random", "corners", "aimed")
# With sensors or obstacles: the shares of a start's distance from the centre to try in turn.
SETTLING_SHARES = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)


@dataclass(frozen=True, eq=False)
class Study:
    """What to run. Calling it with a run's number gives that run's summary, on any machine.

    Attributes:
        parameters: What each run starts from, or `None` for the problem's first.
        steps: The samples in each run.
        learn: Whether the learner runs too.
    """

    problem: Problem
    parameters: Parameters | None
    steps: int
    seed: int
    learn: bool

    def __call__(self, run: int) -> dict[str, Any]:
        """Run once, under the kind of noise whose turn it is."""
        problem = self.problem
        generator = np.random.default_rng([self.seed, run])
        seed = int(generator.integers(2**32))
        controller = Controller(problem, self.parameters, seed)
        start = self._guaranteed_start(controller, run, seed, generator)
        plant, truth = self._plant(controller, run, seed, start, generator)
        drawn = {"run": run, "noise": _noise_kind(run), "start": start.tolist(), **truth.summary()}
        if self.learn:
            recorder = Recorder(problem, judge=plant.judge)
            agent = SafeAgent(problem, seed, parameters=self.parameters, listener=recorder)
            lost = run_learning_trial(agent, plant, self.steps)
            if agent.unknowns:
                drawn["lost_unknowns"] = lost
        else:
            recorder = run_fixed(controller, plant, self.steps)
        return {**recorder.summary(), **drawn}

    def _guaranteed_start(
        self, controller: Controller, run: int, seed: int, generator: np.random.Generator
    ) -> Array:
        """Return a start from which the guarantee holds.

        With sensors it begins at the first settled sample, and among obstacles at the first that
        is clear of them, if that has a plan. So those first samples are tried under the run's own
        noise, from ever nearer the centre. If no start will do, the run has the last, and its
        violations count.
        """
        problem = self.problem
        if any(entry.obstacles for entry in problem.simulation.schedule):
            # They are timed for the file's start, and could appear on top of any other run.
            return initial_state(problem)
        start = feasible_start(controller.mpc, generator)
        has_obstacles = bool(problem.obstacles) or problem.simulation.lidar is not None
        must_settle = bool(problem.sensors) and problem.model.has_linear_observer
        if not (must_settle or has_obstacles):
            return start
        centre = initial_state(problem) if has_obstacles else feasible_centre(controller.mpc)
        settling = observer_of(problem).settling if must_settle else 0
        for share in SETTLING_SHARES:
            nearer = centre + share * (start - centre)
            trial = Controller(problem, self.parameters, seed)
            plant, _ = self._plant(trial, run, seed, nearer, copy.deepcopy(generator))
            record = run_fixed(trial, plant, settling + 1)
            has_plan = trial.mode.has_plan if has_obstacles else trial.mode is Mode.OPTIMAL
            if has_plan and not record.counts["violations"]:
                break
        return nearer

    def _plant(
        self,
        controller: Controller,
        run: int,
        seed: int,
        start: Array,
        generator: np.random.Generator,
    ) -> tuple[Plant, DrawnTruth]:
        problem = self.problem
        kind = _noise_kind(run)
        noise, errors = self._noise(kind, controller.mpc, generator)
        truth = DrawnTruth(problem, controller.unknowns, run, generator)
        disturbances = None if kind == "random" else truth.lingering_disturbances()
        lateness = None
        if kind != "random" and problem.safety.lateness:
            lateness = lingering_lateness(problem, generator)
        plant = Plant(
            problem,
            seed,
            noise=noise,
            state=start,
            disturbances=disturbances,
            unknowns=truth.unknowns(),
            sensor_noise=errors,
            lateness=lateness,
        )
        return plant, truth

    def _noise(
        self, kind: str, mpc: Mpc, generator: np.random.Generator
    ) -> tuple[Iterator[Array] | None, Iterator[Array] | None]:
        """Return the plant's noise and the sensors'. None leaves either to the plant."""
        problem = self.problem
        if not adds_noise(problem) and (kind == "random" or not problem.sensors):
            return None, None
        if kind == "random":
            return uniform_noise(problem, generator), None
        noise = self._extreme_set(kind, mpc)
        stability = family_of(problem).stability
        responses = None
        if kind == "aimed" and stability is not None:
            responses = stability.limit_responses(mpc, MAX_AIM)
        if not problem.sensors:
            return _extreme_noise(noise, responses, generator), None
        joint = JointNoise(noise, problem.sensor_bounds)
        if responses is not None:
            responses = joint_responses(problem, responses)
        return joint.split(_extreme_noise(joint, responses, generator))

    def _extreme_set(self, kind: str, mpc: Mpc) -> NoiseSet:
        """Return the set at whose corners the plant's own noise stays."""
        problem = self.problem
        if not adds_noise(problem):
            return Hull(np.zeros((1, len(problem.states))))
        # Fixed parameters answer for all of their W. A learner fits W to what it meets.
        # Where each plan is verified, W is partly spent on the error of integration.
        if kind == "corners" or self.learn or verifies_each_plan(problem):
            return true_noise_set(problem)
        if not problem.sensors:
            return mpc.noise
        # W is then about the estimate. Only the first is known to cover all of the file's noise.
        return noise_rules(problem).process if self.parameters is None else true_noise_set(problem)


def _noise_kind(run: int) -> str:
    return NOISE_KINDS[run % len(NOISE_KINDS)]


def _extreme_noise(
    noise: NoiseSet, responses: Array | None, generator: np.random.Generator
) -> Iterator[Array]:
    if responses is None:
        return corner_noise(noise, generator)
    return aimed_noise(noise, responses, generator)


def conclude(runs: Sequence[dict[str, Any]], confidence: float) -> dict[str, Any]:
    """Sum the runs up. Runs are independent and their steps are not, so the bound is for a run."""
    from scipy.special import betaincinv

    failed = [run for run in runs if run["violations"]]
    passed = len(runs) - len(failed)
    margins = [run["least_margin"] for run in runs]
    clearances = [run["least_clearance"] for run in runs if "least_clearance" in run]
    costs: dict[str, list[float]] = {}
    for run in runs:
        if run["final_cost"] is not None:
            costs.setdefault(run["noise"], []).append(run["final_cost"])
    # Clopper and Pearson's one-sided bound.
    bound = float(betaincinv(len(failed) + 1, passed, confidence)) if passed else 1.0
    return {
        "runs": len(runs),
        **{name: sum(run[name] for run in runs) for name in ("steps", "violations", "breaches")},
        **_optional_counts(runs),
        "modes": dict(sum((Counter(run["modes"]) for run in runs), Counter[str]())),
        "least_margin": min(margins),
        **({"least_clearance": min(clearances)} if clearances else {}),
        "runs_with_violations": len(failed),
        "violation_bound": bound,
        "confidence": confidence,
        "cost": {
            kind: {"min": min(values), "median": float(np.median(values)), "max": max(values)}
            for kind, values in costs.items()
        },
        "first_violation": _first_of(failed),
        **_range_checks(runs),
        **_proof_counts(runs),
    }


def _first_of(runs: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    keys = ("run", "noise", "start", "true_unknowns", "lost_unknowns")
    return {key: runs[0][key] for key in keys if key in runs[0]} if runs else None


def _range_checks(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return how often learning ruled out a true value, if there were ranges to learn."""
    if "lost_unknowns" not in runs[0]:
        return {}
    failed = [run for run in runs if run["lost_unknowns"]]
    return {"runs_that_lost_the_truth": len(failed), "first_lost_truth": _first_of(failed)}


def _proof_counts(runs: Sequence[dict[str, Any]]) -> dict[str, float]:
    """Return what the plans rested on. All runs are equally long."""
    return {
        "proved_share": float(np.mean([run["proved_share"] or 0.0 for run in runs])),
        "undecided": sum(run.get("undecided", 0) for run in runs),
    }


def _optional_counts(runs: Sequence[dict[str, Any]]) -> dict[str, int]:
    names = [name for name in (*FILTER_COUNTS, *SCENE_COUNTS) if any(name in run for run in runs)]
    return {name: sum(run.get(name, 0) for run in runs) for name in names}
