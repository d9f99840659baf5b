"""Problems for the tests: the bundled ones, the published ones, and seeded random ones."""

from pathlib import Path

import numpy as np
import pytest

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.problem.loading import load_problem

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
DOUBLE_INTEGRATOR = ROOT / "config" / "double_integrator.yaml"
SCALAR = ROOT / "config" / "scalar.yaml"
PUBLISHED = ["double_integrator", "afti16", "flat_noise", "mayne2005", "quadcopter"]


def published_path(name):
    if name == "double_integrator":
        return DOUBLE_INTEGRATOR
    path = SHARED / "problems" / f"{name}.yaml"
    if not path.exists():
        pytest.skip(f"the published plant {name} is not beside the checkout")
    return path


def published(name, *overrides):
    return load_problem(published_path(name), overrides)


def example(name, *overrides):
    """A problem from `config/`, or else from the tests' own data."""
    path = ROOT / "config" / f"{name}.yaml"
    return load_problem(
        path if path.exists() else ROOT / "test" / "data" / f"{name}.yaml", overrides
    )


def random_plant(seed, states, beyond=False, overrides=()):
    """A mildly unstable plant in wildly mixed units, whose first reference is the origin.

    Its target is the origin too, or a steady state well past a limit if `beyond`.
    """
    generator = np.random.default_rng([seed, states])
    while True:
        inputs = int(generator.integers(1 + states // 4, 2 + states // 2))
        A = generator.normal(size=(states, states))
        A *= generator.uniform(0.8, 1.1) / np.abs(np.linalg.eigvals(A)).max()
        B = generator.normal(size=(states, inputs)) / 2
        held = np.linalg.solve(np.eye(states) - A, B @ generator.normal(size=inputs))
        unit, input_unit = (10 ** generator.uniform(-2, 2, size) for size in (states, inputs))
        noise = unit * generator.uniform(0.005, 0.02, states) / np.sqrt(states)
        content = {
            "version": 1,
            "sample_time": 0.1,
            "states": [f"x{i}" for i in range(states)],
            "inputs": [f"u{i}" for i in range(inputs)],
            "model": {"A": A * unit[:, None] / unit, "B": B * unit[:, None] / input_unit},
            "constraints": {
                "state_min": -unit,
                "state_max": unit,
                "input_min": -3 * input_unit,
                "input_max": 3 * input_unit,
            },
            "cost": {
                "state_weight": generator.uniform(0.2, 2, states) / unit**2,
                "input_weight": generator.uniform(0.01, 0.1, inputs) / input_unit**2,
                "state_target": 2 * beyond * unit * held / np.abs(held).max(),
            },
            "noise": {"min": -noise, "max": noise},
            "mpc": {"horizon": 15, "state_reference": [0] * states},
            "simulation": {"noise": {"min": -noise / 2, "max": noise / 2}},
        }
        problem = load_problem(content, overrides)
        try:
            TubeMpc(problem)
        except ProblemError:
            continue
        return problem


def states_across(mpc, count, seed=0):
    """States on rays from the reference: inside, near and beyond the edge of the feasible set."""
    generator = np.random.default_rng(seed)
    system = mpc.problem.system
    centre = mpc.parameters.x_r
    states = []
    while len(states) < count:
        ray = generator.normal(size=system.nx) * system.scale[: system.nx]
        inside = 0.0
        outside = 1000.0
        for _ in range(24):
            middle = (inside + outside) / 2
            if mpc.solve(centre + middle * ray).feasible:
                inside = middle
            else:
                outside = middle
        states += [centre + share * inside * ray for share in (0.1, 0.8, 0.97, 1.03)]
    return states[:count]


def target_beyond_a_limit(name):
    """Overrides that give a published plant a reason to ride against one of its limits."""
    return {
        "double_integrator": (),
        "flat_noise": (),
        "afti16": ("cost.state_target=[0, 0, 0, 8]", "constraints.state_max=[null, 0.5, null, 6]"),
        "mayne2005": ("cost.state_target=[3, 0]", "constraints.state_max=[1, 2]"),
        "quadcopter": (
            f"cost.state_target={[0, 0, 3] + [0] * 9}",
            f"constraints.state_max=[0.5236, 0.5236, 2{', null' * 9}]",
        ),
    }[name]


def terminal_set(tube):
    """Return (F, f) such that a plan's last nominal state must obey F (x_N - x_r) <= f."""
    responses = tube.feedback.responses(tube.steps - tube.horizon)
    rows = np.stack([responses, -responses], axis=1).reshape(-1, tube.system.nx)
    return rows, tube.bounds[tube.horizon :].ravel()
