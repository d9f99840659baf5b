"""The true plant, following a verified plan to its end and far beyond, stays in its tube."""

import itertools

import casadi
import numpy as np
import pytest

from benchmarks.days import DAYS, nonlinear_plant
from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.mpc.nonlinear import extent
from safe_rlmpc_ros.mpc.nonlinear.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.expansion import Step
from safe_rlmpc_ros.mpc.nonlinear.taylor import third_order_bound
from safe_rlmpc_ros.mpc.nonlinear.verifier import Verifier
from safe_rlmpc_ros.problem.symbolic import Batched
from safe_rlmpc_ros.simulation.plant import Plant

BEYOND = 60


def decisions(problem, target, samples):
    """Some of the decisions on the way to a target, with the full ranges."""
    agent, plant = SafeAgent(problem), Plant(problem)
    agent.set_target(np.pad(target, (0, len(plant.state) - len(target))))
    for sample in range(max(samples) + 1):
        plant.step(agent.step(plant.state))
        if sample in samples and agent.mode == "optimal":
            yield agent.controller.decision


def follow(problem, decision, unknowns, pushes):
    """Return (x, u, g) in scales, shape (runs, steps, ...), for pushes (runs, steps, nd + n)."""
    equations, scale, n = problem.equations, problem.system.scale, len(problem.states)
    points, gains = decision.course.points, decision.course.gains
    nx, m, nd = len(decision.state), len(problem.inputs), len(equations.half_widths)
    x, path = np.tile(decision.state, (len(pushes), 1)), []
    for k in range(pushes.shape[1]):
        stage = min(k, len(points) - 1)
        u = (points[stage, nx:] + (x / scale[:nx] - points[stage, :nx]) @ gains[stage].T) * scale[
            nx:
        ]
        z, g = np.hstack([x, u]), np.zeros((len(x), 0))
        s, a = z[:, :n], z[:, n : n + m]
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
    equations, generator = problem.equations, np.random.default_rng(0)
    steps, extent = problem.mpc.horizon + BEYOND, decision.tube.extent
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cart_pole", "two_link_arm"])
def test_without_the_second_order_terms_it_does(name, monkeypatch):
    monkeypatch.setenv("CC", "no-compiler")
    monkeypatch.setattr(Step, "remainder", lambda self, radii: self.constant * 0)
    monkeypatch.setattr(extent, "shortfall", lambda expansion, radii, room: room * 0)
    problem = nonlinear_plant(name, "learning.method=none")
    found = [furthest_out(problem, each) for each in decisions(problem, DAYS[name][1][0], (1, 4))]
    assert max(excess for excess, _ in found) > 1e-3


@pytest.mark.parametrize("term", ["7 * x^3", "0.4 * abs(x)"])
def test_sampling_covers_what_has_no_second_derivative_at_rest(term, monkeypatch):
    document = {
        "version": 1,
        "sample_time": 1,
        "states": ["x"],
        "inputs": ["u"],
        "model": {"disturbances": {"d": 0.1}, "equations": {"x": f"0.5 * x + {term} + u + d"}},
        "constraints": {"state_min": [-1], "state_max": [1], "input_min": [-2], "input_max": [2]},
        "cost": {"state_weight": [1], "input_weight": [0.1]},
        "noise": {"min": [-1e-6], "max": [1e-6]},
        "mpc": {"horizon": 8},
        "simulation": {"initial_state": [0]},
    }

    def excess():
        problem = load_problem(document)
        (decision,) = decisions(problem, [0.0], (0,))
        return furthest_out(problem, decision)[0], decision.tube.is_proved

    covered, is_proved = excess()
    assert covered < 1e-9
    assert not is_proved
    monkeypatch.setenv("CC", "no-compiler")
    monkeypatch.setattr(extent, "shortfall", lambda expansion, radii, room: room * 0)
    monkeypatch.setattr(extent, "is_proved", lambda expansion, radii: np.array([False]))
    assert excess()[0] > 1e-3


FORMULAS = {
    "products": lambda x, y: x * y * (x - 2 * y) + x**2 * y**2,
    "quotient": lambda x, y: (1 + x) / (3 + x * y),
    "waves": lambda x, y: casadi.sin(2 * x) * casadi.cos(y + x) + casadi.tan(x * y / 2),
    "arcs": lambda x, y: casadi.asin(x / 2) * casadi.acos(y / 2) + casadi.atan(3 * x),
    "growth": lambda x, y: casadi.exp(x) * casadi.log(2 + y) + casadi.sinh(x) * casadi.cosh(y),
    "powers": lambda x, y: casadi.sqrt(2 + x) + (2 + y) ** 3.5 + (2 + x) ** y + casadi.tanh(3 * y),
    "kinks": lambda x, y: casadi.fabs(x) * y + casadi.fmax(x, y) - casadi.fmin(x * y, 0.1),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_the_third_order_bound_holds_and_shrinks_with_the_cube(name):
    point, radii, generator = casadi.SX.sym("v", 2), casadi.SX.sym("r", 2), np.random.default_rng(1)
    formula = FORMULAS[name](point[0], point[1])
    value = Batched.of([point], [formula])
    terms = Batched.of([point], [formula, *casadi.hessian(formula, point)[::-1]])
    bound = Batched.of([point, radii], [third_order_bound(value.function, point, radii)])
    centres, sizes = generator.uniform(-1, 1, (300, 1, 2)), generator.uniform(0, 0.25, (300, 1, 2))
    moves = (
        sizes
        * np.sign(generator.normal(size=(300, 16, 2)))
        * generator.uniform(0.5, 1, (300, 16, 2))
    )
    y, slope, bend = terms(centres)
    second = np.einsum("psi,pij,psj->ps", moves, bend.reshape(-1, 2, 2), moves) / 2
    rest = (value(centres + moves)[0] - y)[..., 0] - (slope * moves).sum(axis=2) - second
    (limit,), (smaller,) = bound(centres, sizes), bound(centres, sizes / 10)
    assert np.isfinite(limit).all()
    assert (np.abs(rest) <= limit[..., 0] + 1e-13).all()
    assert (np.abs(rest) / (limit[..., 0] + 1e-13)).max() > 0.05
    assert np.median(smaller) <= 1.1e-3 * np.median(limit)


def test_a_safe_tube_covers_every_cell_and_not_only_those_at_the_corners():
    problem = nonlinear_plant("two_link_arm", "learning.method=none")
    decision, *_ = decisions(problem, [0.0, 0.0], (1, 4, 12))
    verifier, x, plan = decision.search.verifier, decision.search.x, decision.course
    corners, others = verifier.cells.corners_first
    assert len(corners.centres) + len(others.centres) == len(verifier.cells.centres) > 4
    # An inner cell that is far too wide leaves the corners as they are.
    radii = verifier.cells.radii.copy()
    radii[2] *= 100
    widened = Verifier(verifier.dynamics, Cells(verifier.cells.centres, radii), verifier.noise)
    assert verifier.tube(x, plan).is_safe
    assert not ((tube := widened.tube(x, plan)) and tube.is_safe)
