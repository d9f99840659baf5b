"""A plant whose plan acts on an estimate stays in the tube, whatever the noise does."""

import itertools
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scenarios.days import nonlinear_plant
from scipy.linalg import solve_discrete_are

from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import riccati_gains
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Expansion
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import (
    Propagation,
    extent_estimated,
    extent_estimated_at_rest,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.output_feedback import (
    Estimator,
    OutputFeedback,
    rollout_estimated,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.step import step_of

BEYOND = 40
SENSOR_NOISE = 3e-4
CASES = {
    "cart-pole": (2, "cart_pole", "mpc.horizon=20"),
    "delay, rates, an expression limit and a changing load": (
        1,
        "slider",
        "model.unknowns.load.changes=true",
        "model.delay=2",
        "constraints.input_rate=[200]",
        "constraints.expressions=[force * velocity <= 30]",
    ),
}


@dataclass
class Case:
    """A plan near rest, with a Kalman filter on the first few states."""

    dynamics: Dynamics
    cells: Cells
    noise: np.ndarray
    x: np.ndarray
    start: np.ndarray
    estimate: np.ndarray
    points: np.ndarray
    gains: np.ndarray
    estimator: Estimator

    def extent(self, how):
        return extent_estimated(**vars(self), how=how)


def case_of(sensors, name, *overrides):
    generator = np.random.default_rng(0)
    dynamics = Dynamics(nonlinear_plant(name, *overrides))
    n = dynamics.n
    stages = dynamics.stages
    unknowns = dynamics.n_unknowns
    cells = Cells(generator.uniform(-0.03, 0.03, (3, unknowns)), np.full((3, unknowns), 0.02))
    rest = np.zeros(dynamics.nz)
    for _ in range(5):
        y, slope = dynamics.tangent(dynamics.arguments(rest, np.zeros(unknowns)))
        transition = dynamics.transition(slope)
        change = transition - np.eye(*transition.shape)
        rest -= np.linalg.lstsq(change, dynamics.drift(rest, y), rcond=1e-9)[0]
    gain = riccati_gains(transition[None], np.append(100.0, np.ones(dynamics.nz - 1)))[0]
    seen = np.eye(sensors, n)
    covariance = solve_discrete_are(transition[:n, :n].T, seen.T, np.eye(n), 0.01 * np.eye(sensors))
    innovation = seen @ covariance @ seen.T + 0.01 * np.eye(sensors)
    kalman = covariance @ seen.T @ np.linalg.inv(innovation)

    def varied(matrix):
        return matrix * generator.uniform(0.98, 1.02, (stages, *matrix.shape))

    return Case(
        dynamics=dynamics,
        cells=cells,
        noise=np.full(n, 2e-5),
        x=rest[: dynamics.nx] + generator.normal(0, 2e-3, dynamics.nx),
        start=generator.normal(0, 1e-3, (n, 5)),
        estimate=rest[:n] + generator.normal(0, 2e-3, n),
        points=rest + generator.normal(0, 1e-3, (stages, dynamics.nz)),
        gains=varied(gain),
        estimator=Estimator(
            prediction=varied((np.eye(n) - kalman @ seen) @ transition[:n]),
            correction=varied(kalman @ seen),
            noise=varied(SENSOR_NOISE * kalman),
        ),
    )


def sizes_of(case):
    """How many numbers within ±1 choose the start, and how many each sample."""
    dynamics = case.dynamics
    at_first = dynamics.n_unknowns + case.start.shape[1]
    sensors = case.estimator.noise.shape[2]
    return at_first, dynamics.nd + dynamics.n_unknowns + dynamics.n + sensors


def follow(case, cell, choices, steps):
    """Return (z, g), shape (runs, steps, ...), for choices within ±1 of shape (runs, ...)."""
    dynamics = case.dynamics
    n = dynamics.n
    nx = dynamics.nx
    changes = dynamics.equations.changes
    prediction, correction, sensor_noise = case.estimator
    constant, offset, later = np.split(choices, [dynamics.n_unknowns, sizes_of(case)[0]], axis=1)
    x = np.tile(case.x, (len(choices), 1))
    x[:, :n] += offset @ case.start.T
    estimate = np.tile(case.estimate, (len(choices), 1))
    path = []
    for sample, now in enumerate(np.split(later, steps, axis=1)):
        k = min(sample, dynamics.stages - 1)
        d, jump, w, nu = np.split(now, np.cumsum([dynamics.nd, dynamics.n_unknowns, n]), axis=1)
        believed = np.hstack([estimate, x[:, n:]])
        u = case.points[k, nx:] + (believed - case.points[k, :nx]) @ case.gains[k].T
        z = np.hstack([x, u])
        p = case.cells.centres[cell] + case.cells.radii[cell] * np.where(changes, jump, constant)
        y = dynamics.value(np.hstack([z[:, : dynamics.own], d, p]))
        path.append(np.hstack([z, y[:, n:]]))
        x = np.hstack([y[:, :n] + w * case.noise, z[:, n + dynamics.m :]])
        planned = case.points[min(k + 1, dynamics.stages - 1), :n]
        estimate = planned + (np.hstack([believed, u]) - case.points[k]) @ prediction[k].T
        estimate += (x[:, :n] - planned) @ correction[k].T + nu @ sensor_noise[k].T
    return np.stack(path, axis=1)


def reached(case, steps):
    """Return the most and the least of runs that each drive one signal as far as it goes."""
    at_first, each_sample = sizes_of(case)
    size = at_first + steps * each_sample
    paths = []
    for cell in range(len(case.cells.centres)):
        nudged = follow(case, cell, np.eye(size + 1, size, -1), steps)
        slopes = (nudged[1:] - nudged[0])[:, [0, 1, 2, *range(steps - 1, 2, -9)]]
        signs = np.sign(slopes.reshape(size, -1).T)
        paths.append(follow(case, cell, np.vstack([signs, -signs]), steps))
    return np.concatenate(paths).max(axis=0), np.concatenate(paths).min(axis=0)


def assert_holds_tightly(boxes, high, low):
    most, least = boxes
    assert np.maximum(high - most, least - low).max() < 1e-9
    filled = (high - low).max(axis=0) / (most - least).max(axis=0)
    assert filled.min() > 0.5, "these runs would not notice a tube that is too small"
    assert filled.max() > 0.75


@pytest.fixture(scope="module", params=CASES.values(), ids=CASES)
def case(request):
    return case_of(*request.param)


@pytest.mark.parametrize("by_sampling", [False, True])
def test_the_plant_stays_in_the_tube_for_all_time_and_nearly_fills_it(case, by_sampling):
    stages = case.dynamics.stages
    found = case.extent(Propagation(by_sampling=by_sampling))
    assert found.is_bounded.all()
    high, low = reached(case, stages + BEYOND)
    boxes = found.boxes[:, np.minimum(np.arange(stages + BEYOND), stages - 1)]
    assert_holds_tightly(boxes, high, low)
    moving = slice(stages - 1)
    assert_holds_tightly(boxes[:, moving], high[moving], low[moving])


def guided(case):
    """Return the extent of the last cell alone, on the axes that the first and the last choose."""
    order = [0, -1, -1]
    cells = Cells(case.cells.centres[order], case.cells.radii[order])
    return replace(case, cells=cells).extent(Propagation(is_guided=True))


def test_guides_choose_the_axes_and_add_nothing_to_the_extent(case):
    stages = case.dynamics.stages
    alone = replace(case, cells=Cells(case.cells.centres[-1:], case.cells.radii[-1:]))
    boxes = guided(case).boxes
    assert_holds_tightly(boxes[:, :-1], *reached(alone, stages - 1))
    whole = case.extent(Propagation()).boxes
    if len(case.cells.centres) > 1:
        assert np.subtract(*boxes).sum() < np.subtract(*whole).sum()
        assert not np.array_equal(boxes, alone.extent(Propagation()).boxes)


def held_on_their_own(case):
    return extent_estimated_at_rest(
        case.dynamics,
        case.cells,
        case.noise,
        points=case.points[:2],
        gains=case.gains[:2],
        estimator=Estimator(*(each[:2] for each in case.estimator)),
        how=Propagation(headroom=1.0),
    )


def test_a_stage_that_is_held_on_its_own_holds_the_plant_once_it_has_settled(case):
    found = held_on_their_own(case)
    assert found.is_bounded.all()

    def only_second(array):
        return np.repeat(array[1:2], case.dynamics.stages, axis=0)

    held = replace(
        case,
        x=case.points[1, : case.dynamics.nx],
        start=0 * case.start,
        estimate=case.points[1, : case.dynamics.n],
        points=only_second(case.points),
        gains=only_second(case.gains),
        estimator=Estimator(*map(only_second, case.estimator)),
    )
    high, low = reached(held, case.dynamics.stages + BEYOND)
    settled = slice(case.dynamics.stages - 1, None)
    assert_holds_tightly(found.boxes[:, 1:], high[settled], low[settled])


def test_a_plant_that_stands_still_gets_no_input_from_an_estimate_that_moves_on(case):
    assert case.extent(Propagation(still_from=5)) is None
    gains = case.gains.copy()
    gains[5:] = 0.0
    stopped = replace(case, gains=gains)
    boxes = stopped.extent(Propagation(still_from=5)).boxes
    assert_holds_tightly(boxes[:, :6], *reached(stopped, 6))


def test_an_estimator_that_diverges_leaves_no_tube(case):
    unstable = case.estimator._replace(prediction=5 * case.estimator.prediction)
    assert replace(case, estimator=unstable).extent(Propagation()) is None


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_twins_agree(case, monkeypatch):
    gains = case.gains.copy()
    gains[5:] = 0.0

    def results():
        given = (case.x, case.estimate, case.points, case.gains, case.estimator)
        return (
            *rollout_estimated(case.dynamics, *given, case.cells.centres),
            case.extent(Propagation()).boxes,
            case.extent(Propagation(by_sampling=True)).boxes,
            replace(case, gains=gains).extent(Propagation(still_from=5)).boxes,
            held_on_their_own(case).boxes,
            guided(case).boxes,
        )

    assert case.dynamics.kernels is not None
    compiled = results()
    monkeypatch.setattr(case.dynamics, "kernels", None)
    for ours, expected in zip(compiled, results(), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_products_by_rows_hold_the_second_order_terms_more_tightly_than_a_box():
    generator = np.random.default_rng(0)
    case = case_of(2, "two_link_arm", "mpc.horizon=4")
    dynamics = case.dynamics
    n = dynamics.n
    own = dynamics.own
    paths = case.points[None] + generator.normal(0, 0.3, (1, *case.points.shape))
    cells = Cells(np.zeros((1, 1)), np.zeros((1, 1)))
    feedback = OutputFeedback(case.estimator, case.start, case.points, paths[..., :n])
    expansion = Expansion(dynamics, cells, case.noise, paths, case.gains, feedback)
    step = step_of(expansion).take((0, 0))
    only_in_e = replace(step, linear=0 * step.linear, constant=0 * step.constant)

    columns = generator.normal(0, 0.02, (len(step.closed), 3))
    radii = np.abs(step.rows @ columns).sum(axis=1)
    corners = np.array(list(itertools.product([-1, 1], repeat=3)))
    z = (corners @ columns.T @ step.rows.T)[:, n : n + own]
    hessians = np.einsum("ab,bij->aij", expansion.rotation[0], expansion.curvature[0, 0])
    hessians = hessians[:, :own, :own]
    reached = np.abs(np.einsum("ki,aij,kj->ka", z, hessians, z) / 2).max(axis=0)
    by_box = np.abs(hessians) @ radii[n : n + own] @ radii[n : n + own] / 2
    bound = only_in_e.remainder(radii)
    assert (reached <= bound + 1e-15).all()
    assert bound.sum() < 0.8 * by_box.sum()
    assert reached.sum() > 0.3 * bound.sum()
