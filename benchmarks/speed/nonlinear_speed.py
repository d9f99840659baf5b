"""The nonlinear controller's whole sample beside fatrop's solve and do-mpc's scenario MPC.

    python -m benchmarks.speed.nonlinear_speed [PLANT ...]

Each controller drives its own copy of the plant through the same day, in turns of a few samples.
"""

from __future__ import annotations

import sys
import time
from dataclasses import dataclass, field

import numpy as np
from scenarios.days import DAYS, is_within, lingering, nonlinear_plant, work
from threadpoolctl import threadpool_limits

from benchmarks.support.common import print_with_ratios
from benchmarks.support.nonlinear_peers import Model, Policy, with_fatrop, with_scenarios
from safe_rlmpc_ros import Problem
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.simulation.plant import Plant

PLANTS = ("cart_pole", "two_link_arm", "planar_quadrotor")
TURN = 10  # samples


@dataclass
class Run:
    """One controller on its own plant."""

    policy: Policy
    plant: Plant
    seconds: list[float] = field(default_factory=list)
    converged: list[bool] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    violations: int = 0

    def advance(self, problem: Problem, target: Array) -> None:
        """Time one sample."""
        state = self.plant.state
        started = time.perf_counter()
        action, has_converged = self.policy(state, target)
        self.seconds.append(time.perf_counter() - started)
        self.converged.append(has_converged)
        self.plant.step(action)
        self.costs.append((state - target) @ problem.cost.state_weight @ (state - target))
        self.violations += not is_within(problem, state, action)


def ours(problem: Problem, parameters: Parameters | None) -> Policy:
    """Return all of the controller's sample: the residual's check, the search and the report."""
    controller = Controller(problem, parameters)
    aimed = None
    samples = 0

    def policy(state: Array, target: Array) -> tuple[Array, bool]:
        nonlocal aimed, samples
        if target is not aimed:
            aimed = target
            controller.set_target(target)
        samples += 1
        action = controller.act(state, samples * problem.sample_time)
        controller.report()
        return action, controller.mode == "optimal"

    return policy


def compare(name: str) -> None:
    """Print one plant's table."""
    problem = nonlinear_plant(name)
    samples, targets = DAYS[name]
    equations = problem.equations
    model = Model(problem)
    learned = work(problem, DAYS[name], seed=1).agent.parameters
    policies = {}
    for ranges, theta in (("narrow", learned), ("full", None)):
        known = equations if theta is None else theta
        low, high = known.low, known.high
        policies["this package", ranges] = ours(problem, theta)
        policies["fatrop, no tube", ranges] = with_fatrop(model, (low + high) / 2)
        policies["do-mpc, 3 scenarios", ranges] = with_scenarios(model, np.linspace(low, high, 3))
    runs = {}
    for key, policy in policies.items():
        pushes = lingering(equations.half_widths, np.random.default_rng(0))
        runs[key] = Run(policy, Plant(problem, 0, disturbances=pushes))
    for start in targets:
        target = np.pad(start, (0, model.n - len(start))).astype(float)
        for _ in range(samples // TURN):
            for run in runs.values():
                for _ in range(TURN):
                    run.advance(problem, target)

    def row(label: str, ranges: str) -> tuple[object, ...]:
        run = runs[label, ranges]
        own = np.median(runs["this package", ranges].seconds)
        # A peer's failures are slow, and would flatter us.
        converged = np.compress(run.converged, run.seconds)
        median = own if label == "this package" else np.median(converged)
        times = 1e3 * np.array([median, *np.percentile(run.seconds, [99, 100])])
        shares = (f"{median / own:.1f}×", f"{np.mean(run.converged):.0%}")
        return ranges, label, *times, *shares, run.violations, float(np.mean(run.costs))

    print_with_ratios(
        f"{problem.name}: horizon {model.N}, a sample every {1e3 * problem.sample_time:g} ms",
        (
            "Ranges",
            "Controller",
            "Median, ms",
            "99th",
            "Worst",
            "Ratio",
            "Solved",
            "Violations",
            "Cost",
        ),
        (row(*key) for key in runs),
        ratios=["Ratio"],
        labels=2,
    )


def main() -> None:
    """Print a table for each plant."""
    with threadpool_limits(1):
        for name in sys.argv[1:] or PLANTS:
            compare(name)


if __name__ == "__main__":
    main()
