"""The rigorous bounds hold at sampled points, against CasADi's own values and derivatives."""

import casadi
import numpy as np
import pytest
from casadi import fabs, fmax, fmin

from safe_rlmpc_ros.mpc.nonlinear.enclosure.graph import normalised
from safe_rlmpc_ros.mpc.nonlinear.enclosure.taylor import Enclosure, enclose
from safe_rlmpc_ros.problem.equations.symbolic import Batched

SMOOTH = {
    "products": lambda x, y: x * y * (x - 2 * y) + x**2 * y**2,
    "quotient": lambda x, y: (1 + x) / (4 + x * y),
    "a determinant": lambda x, y: y / ((3 + x) * (2 + x * y) - (1 + x) ** 2 / 4 + casadi.cos(y)),
    "a reciprocal": lambda x, y: 1 / (5 + x * y - casadi.sin(x) * (y - x) * casadi.sin(x) / 2),
    "sin and cos": lambda x, y: casadi.sin(2 * x) * casadi.cos(y + x),
    "tan": lambda x, y: casadi.tan(x * y / 2),
    "asin": lambda x, y: casadi.asin(x / 2),
    "acos": lambda x, y: casadi.acos(y / 2),
    "atan": lambda x, y: casadi.atan(3 * x),
    "atan2": lambda x, y: casadi.atan2(y, 2 + x),
    "exp": lambda x, y: casadi.exp(x * y) + casadi.expm1(x),
    "log": lambda x, y: casadi.log(2 + y) + casadi.log1p(x / 2),
    "sinh": lambda x, y: casadi.sinh(x),
    "cosh": lambda x, y: casadi.cosh(2 * y),
    "tanh": lambda x, y: casadi.tanh(3 * y),
    "areas": lambda x, y: casadi.asinh(2 * x) + casadi.acosh(3 + y) + casadi.atanh(x / 2),
    "erf": lambda x, y: casadi.erf(x - y),
    "root": lambda x, y: casadi.sqrt(2 + x),
    "powers": lambda x, y: (2 + y) ** 3.5 + (2 + x) ** -0.7 + casadi.constpow(x - 3, -3),
    "a variable power": lambda x, y: (2 + x) ** y,
}
ROUGH = {
    "abs": lambda x, y: fabs(x) * y,
    "max and min": lambda x, y: fmax(x, y) - fmin(x * y, 0.1),
    "saturation": lambda x, y: fmax(-fabs(y), fmin(fabs(y), 3 * x)),
    "a narrow peak": lambda x, y: casadi.exp(-(((x - y) / 0.01) ** 2)),
    "a narrow quotient": lambda x, y: 1 / (1 + (100 * (x - y)) ** 2),
    "softplus": lambda x, y: casadi.log(1 + casadi.exp(200 * (x - y))),
    "a steep tanh": lambda x, y: casadi.tanh(300 * x * y),
    "a quick wave": lambda x, y: casadi.sin(40 * x * y),
    "drag": lambda x, y: x * casadi.sqrt(x**2 + y**2) + y * casadi.hypot(x, y),
    "contact": lambda x, y: fmax(x - y, 0) ** 1.5,
    "atan2 all round": lambda x, y: casadi.atan2(y, x + 1e-3),
    "stairs": lambda x, y: casadi.floor(3 * x) * y + casadi.ceil(2 * y) + casadi.sign(x - y),
    "remainders": lambda x, y: casadi.fmod(3 * x, 1.1) + casadi.remainder(3 * y, 0.7),
    "copysign": lambda x, y: casadi.copysign(x, y),
    "branches": lambda x, y: casadi.if_else(x < y, x * y, 1 - x),
    "logic": lambda x, y: casadi.logic_and(x <= 0.1, y > 0) + 2 * casadi.logic_or(x == y, x > 0.5),
}
POLES = {
    "quotient": lambda x, y: y / (x + 1e-3),
    "a determinant": lambda x, y: 1 / ((1 + x) * (x - y) - x**2 + 1e-3),
    "tan": lambda x, y: casadi.tan(3 * x),
    "behind a saturation": lambda x, y: casadi.atan(y / (x + 1e-3)),
}


def errors_and_bounds(formula, size=0.25):
    """Return what each field of `Enclosure` must bound at sampled points, and the bounds."""
    point = casadi.SX.sym("v", 2)
    radii = casadi.SX.sym("r", 2)
    written = formula(point[0], point[1])
    used = normalised(written, point)
    generator = np.random.default_rng(1)
    centres = generator.uniform(-1, 1, (400, 1, 2))
    centres[:10] = 0.0
    centres[10:20, :, 1] = centres[10:20, :, 0]
    sizes = generator.uniform(0, size, centres.shape)
    moves = sizes * generator.uniform(-1.5, 1.5, (400, 60, 2)).clip(-1, 1)

    y, slope, bend = Batched.of([point], [used, *casadi.hessian(used, point)[::-1]])(centres)
    values = Batched.of([point], [written])(centres + moves)[0][..., 0]
    nonlinear = values - y[..., 0] - (slope * moves).sum(axis=2)
    second = np.einsum("psi,pij,psj->ps", moves, bend.reshape(-1, 2, 2), moves) / 2
    found = Batched.of([point, radii], [enclose(used, point, radii)])(centres, sizes)[0]
    errors = Enclosure(np.abs(nonlinear - second), np.abs(nonlinear), values, values)
    return errors, Enclosure.of(found[:, 0])


def assert_bounded(errors, bounds):
    rounding = 1e-12 * (1 + np.abs(errors.high) + errors.rest)
    assert not (errors.rest > bounds.rest + rounding).any()
    assert not (errors.nonlinear > bounds.nonlinear + rounding).any()
    assert (errors.low >= bounds.low - rounding).all()
    assert (errors.high <= bounds.high + rounding).all()


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_terms_are_bounded_closely_and_the_rest_shrinks_with_the_cube(name):
    errors, bounds = errors_and_bounds(SMOOTH[name])
    assert_bounded(errors, bounds)
    assert np.isfinite(bounds).all()
    assert (errors.rest / bounds.rest).max() > 0.05
    smaller = errors_and_bounds(SMOOTH[name], 0.025)[1]
    assert np.median(smaller.rest) <= 1.2e-3 * np.median(bounds.rest)


@pytest.mark.parametrize("name", ROUGH)
def test_kinks_jumps_and_narrow_terms_have_finite_bounds(name):
    errors, bounds = errors_and_bounds(ROUGH[name])
    assert_bounded(errors, bounds)
    assert np.isfinite(bounds).all()
    assert (errors.nonlinear / (bounds.nonlinear + 1e-12)).max() > 0.2


@pytest.mark.parametrize("name", POLES)
def test_no_bound_is_claimed_across_a_pole_that_does_not_hold(name):
    assert_bounded(*errors_and_bounds(POLES[name]))


def test_terms_that_cancel_in_a_denominator_do_not_spoil_the_bound():
    def inverse_inertia(load, angle):
        outer = 2 + load
        coupling = outer * casadi.cos(angle)
        return 1 / ((2 * outer + 2 * coupling + 1) * (outer + 0.3) - (outer + coupling) ** 2)

    errors, bounds = errors_and_bounds(inverse_inertia, size=0.1)
    assert_bounded(errors, bounds)
    assert np.median(bounds.rest[:, 0] / errors.rest.max(axis=1)) < 15


def test_far_from_a_narrow_peak_its_rest_is_nothing_and_across_it_its_height():
    x = casadi.SX.sym("x")
    radius = casadi.SX.sym("r")
    bounds = Batched.of([x, radius], [enclose(3 * casadi.exp(-((x / 3e-4) ** 2)), x, radius)])
    rest = Enclosure.of(bounds(np.array([0.05]), np.array([[0.04], [0.06]]))[0]).rest
    np.testing.assert_allclose(rest[:, 0], [0, 3], atol=1e-12)
