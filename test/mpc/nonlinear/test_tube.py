"""The true plant, following a verified plan to its end and far beyond, stays in its tube."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scenarios.days import DAYS, nonlinear_plant

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.cli.check import describe
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.loop.health import faults
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.pace import LONGEST_PAUSE
from safe_rlmpc_ros.mpc.nonlinear.verification import extent
from safe_rlmpc_ros.mpc.nonlinear.verification.step import Step
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier
from safe_rlmpc_ros.simulation.plant import Plant

BEYOND = 60
JOLT = 0.3


def decisions(problem, target, samples):
    """Some of the decisions on the way to a target, with the full ranges."""
    agent = SafeAgent(problem)
    plant = Plant(problem)
    agent.set_target(np.pad(target, (0, len(plant.state) - len(target))))
    waiting = sorted(samples)
    for sample in range(max(samples) + LONGEST_PAUSE + 1):
        plant.step(agent.step(plant.state))
        # An older plan's tube is for the runs from the state that it was made in.
        is_new = agent.mode == "optimal" and agent.controller.decision.age == 0
        if waiting and sample >= waiting[0] and is_new:
            waiting.pop(0)
            yield agent.controller.decision


def follow(problem, decision, unknowns, pushes):
    """Return (x, u, g) in scales, shape (runs, steps, ...), for pushes (runs, steps, nd + n)."""
    equations = problem.equations
    scale = problem.system.scale
    n = len(problem.states)
    points = decision.scaled_plan.points
    gains = decision.scaled_plan.gains
    nx = len(decision.state)
    m = len(problem.inputs)
    nd = len(equations.half_widths)
    x = np.tile(decision.state, (len(pushes), 1))
    path = []
    for k in range(pushes.shape[1]):
        stage = min(k, len(points) - 1)
        u = (points[stage, nx:] + (x / scale[:nx] - points[stage, :nx]) @ gains[stage].T) * scale[
            nx:
        ]
        z = np.hstack([x, u])
        g = np.zeros((len(x), 0))
        s = z[:, :n]
        a = z[:, n : n + m]
        if problem.limits.expressions is not None:
            g = -problem.limits.expressions.margins(s, a) / problem.system.expression_scale
        path.append(np.hstack([z / scale, g]))
        (after,) = equations.advance(
            s, a, pushes[:, k, :nd] * equations.half_widths, unknowns[:, k]
        )
        # The other half of W is there for the error of the controller's integration.
        x = np.hstack([after + pushes[:, k, nd:] * problem.noise.first.m[:n] / 2, z[:, n + m :]])
    return np.stack(path, axis=1)


def worst_pushes(problem, decision, unknowns, steps):
    """For each signal, side and some moments, the signs of d and w that drive it furthest."""
    size = len(problem.equations.half_widths) + len(problem.states)
    nudges = np.append(np.zeros((1, steps * size)), np.eye(steps * size), axis=0)
    paths = follow(problem, decision, unknowns[None], nudges.reshape(-1, steps, size))
    horizon = problem.mpc.horizon
    slopes = (paths[1:] - paths[0])[:, [horizon // 4, horizon // 2, horizon, steps - 1]]
    signs = np.sign(slopes.reshape(steps * size, -1).T).reshape(-1, steps, size)
    return np.concatenate([signs, -signs])


def furthest_out(problem, decision):
    """Return the most that a run leaves the tube by, and the share of its width that they fill."""
    equations = problem.equations
    generator = np.random.default_rng(0)
    steps = problem.mpc.horizon + BEYOND
    extent = decision.tube.extent
    most, least = extent[:, np.minimum(np.arange(steps), problem.mpc.horizon)]
    corners = itertools.product(*zip(equations.low, equations.high, strict=True))
    inside = generator.uniform(equations.low, equations.high, (2, len(equations.low)))
    paths = []
    for truth in (*map(np.array, corners), *inside):
        unknowns = np.tile(truth, (steps, 1))
        worst = worst_pushes(problem, decision, unknowns, steps)
        pushes = np.concatenate([worst, generator.choice([-1.0, 1.0], (20, *worst.shape[1:]))])
        ends = np.where(
            generator.random((len(pushes), steps, 1)) < 0.5, equations.low, equations.high
        )
        jumps = equations.changes & (np.arange(len(pushes)) % 2 == 0)[:, None, None]
        paths.append(follow(problem, decision, np.where(jumps, ends, unknowns), pushes))
    high, low = np.concatenate(paths).max(axis=0), np.concatenate(paths).min(axis=0)
    filled = (high - low)[1:] / np.maximum(most - least, 1e-12)[1:]
    return np.maximum(high - most, least - low).max(), filled.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("cart_pole", []),
        ("two_link_arm", []),
        ("planar_quadrotor", []),
        ("tanks", []),
        ("joint", []),
        ("slider", ["model.unknowns.load.changes=true", "model.delay=2"]),
    ],
)
def test_the_state_never_leaves_the_tube(name, overrides):
    problem = nonlinear_plant(name, "learning.method=none", *overrides)
    found = [
        furthest_out(problem, each) for each in decisions(problem, DAYS[name][1][0], (1, 4, 12))
    ]
    assert len(found) >= 2
    assert max(excess for excess, _ in found) < 1e-9
    assert min(filled for _, filled in found) > 0.6, (
        "these runs would not notice a tube that is too small"
    )


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["cart_pole", "two_link_arm"])
def test_without_the_second_order_terms_it_does(name, monkeypatch):
    monkeypatch.setenv("CC", "no-compiler")
    monkeypatch.setattr(Step, "remainder", lambda self, radii: self.constant * 0)
    monkeypatch.setattr(
        extent, "rigorous_bound", lambda expansion, cells, radii: 0 * radii[..., :1]
    )
    problem = nonlinear_plant(name, "learning.method=none")
    found = [furthest_out(problem, each) for each in decisions(problem, DAYS[name][1][0], (1, 4))]
    assert max(excess for excess, _ in found) > 1e-3


def scalar_plant(term, *overrides):
    document = {
        "version": 1,
        "sample_time": 1,
        "states": ["x"],
        "inputs": ["u"],
        "model": {"disturbances": {"d": 0.1}, "equations": {"x": f"0.5 * x + {term} + u + d"}},
        "constraints": {"x": [-1, 1], "u": [-2, 2]},
        "cost": {"state_weight": [1], "input_weight": [0.1]},
        "noise": {"min": [-1e-6], "max": [1e-6]},
        "mpc": {"horizon": 8},
        "simulation": {"initial_state": [0]},
    }
    return load_problem(document, overrides)


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        "7 * x^3",
        "0.4 * abs(x)",
        "x - 0.2 * atan2(x, 0.2)",
        "0.05 * exp(-((x - 0.1) / 0.003)^2)",
    ],
)
def test_the_proof_covers_what_no_second_derivative_shows_at_rest(term, monkeypatch):
    (decision,) = decisions(scalar_plant(term), [0.0], (0,))
    assert decision.tube.is_proved
    assert furthest_out(scalar_plant(term), decision)[0] < 1e-9

    monkeypatch.setenv("CC", "no-compiler")
    monkeypatch.setattr(
        extent, "rigorous_bound", lambda expansion, cells, radii: 0 * radii[..., :1]
    )
    (decision,) = decisions(scalar_plant(term), [0.0], (0,))
    assert furthest_out(scalar_plant(term), decision)[0] > 1e-3


# The two waves nearly cancel, which bounds on each operation cannot see.
HARD_TO_PROVE = "0.2 * abs(x) + 3 * (sin(9 * x) - sin(9 * x + 1e-9))"


def test_a_margin_stands_in_where_nothing_is_proved_and_it_is_reported(monkeypatch):
    problem = scalar_plant(HARD_TO_PROVE)
    agent = SafeAgent(problem)
    agent.step([0.0])
    assert agent.mode == "optimal"
    assert agent.faults == [faults.UNPROVED]
    assert furthest_out(problem, agent.controller.decision)[0] < 1e-9
    assert "are not all proved" in describe(agent.controller.mpc)

    monkeypatch.setenv("CC", "no-compiler")
    monkeypatch.setattr(extent, "shortfall", lambda expansion, cells, radii, room: room * 0)
    (decision,) = decisions(scalar_plant(HARD_TO_PROVE), [0.0], (0,))
    assert furthest_out(problem, decision)[0] > 1e-3


@pytest.mark.sweep
def test_a_plan_that_ends_with_a_jolt_has_a_proved_tube_which_holds_it():
    problem = nonlinear_plant("cart_pole", "learning.method=none")
    (decision,) = decisions(problem, [0.0], (0,))
    points = decision.scaled_plan.points.copy()
    points[-2, -1] += JOLT
    plan = Plan(points, decision.scaled_plan.gains)
    search = decision.search
    tube = search.verifier.tube(search.x, plan, search.constraints)
    assert tube.is_proved
    jolted = SimpleNamespace(state=decision.state, scaled_plan=plan, tube=tube)
    assert furthest_out(problem, jolted)[0] < 1e-9


def test_require_proof_forbids_the_margin():
    with pytest.raises(ProblemError, match=r"safety\.require_proof"):
        SafeAgent(scalar_plant(HARD_TO_PROVE, "safety.require_proof=true"))


def test_a_safe_tube_covers_every_cell_and_not_only_those_at_the_corners():
    problem = nonlinear_plant("two_link_arm", "learning.method=none")
    decision, *_ = decisions(problem, [0.0, 0.0], (1, 4, 12))
    verifier = decision.search.verifier
    x = decision.search.x
    plan = decision.scaled_plan
    corners, others = verifier.cells.corners_first
    assert len(corners.centres) + len(others.centres) == len(verifier.cells.centres) > 4
    # An inner cell that is far too wide leaves the corners as they are.
    radii = verifier.cells.radii.copy()
    radii[2] *= 100
    widened = Verifier(verifier.dynamics, Cells(verifier.cells.centres, radii), verifier.noise)
    assert verifier.tube(x, plan, decision.search.constraints).is_safe
    tube = widened.tube(x, plan, decision.search.constraints)
    assert not (tube and tube.is_safe)
