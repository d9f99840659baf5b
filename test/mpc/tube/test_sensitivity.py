"""Analytic gradients against central differences, in every part of θ."""

from dataclasses import replace

import numpy as np
import pytest
from plants import PUBLISHED, published, states_across

from safe_rlmpc_ros.mpc.tube.learning import sensitivity
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc

CASES = [(name, ()) for name in PUBLISHED]
CASES += [("double_integrator", ("mpc.horizon=3",))]
CASES += [("double_integrator", ("model.delay=2", "constraints.input_max=[2]"))]


def generic_mpc(name, overrides):
    """An MPC with a full H and a tilted W, so that no term vanishes and no corner ties."""
    problem = published(name, *overrides)
    generator = np.random.default_rng(0)
    theta = TubeMpc(problem).parameters
    squares = problem.system.scale**2
    H = theta.H + np.diag(1e-3 * np.diag(theta.H * squares).max() / squares)
    root = np.linalg.cholesky(H) @ (np.eye(len(H)) + 0.02 * generator.normal(size=H.shape))
    M = theta.M + 0.02 * generator.normal(size=theta.M.shape) * (theta.M.shape[1] <= 4)
    m = 0.5 * theta.m + 0.1 * theta.m.max()
    return TubeMpc(problem, replace(theta, H=root @ root.T, M=M, m=m))


def directions(mpc):
    theta = mpc.parameters
    system = mpc.problem.system
    generator = np.random.default_rng(1)
    root = np.linalg.cholesky(theta.H)
    X = generator.normal(size=theta.H.shape)
    move = system.steady_basis @ generator.normal(size=system.steady_basis.shape[1]) / 10
    yield {"H": root @ (X + X.T) @ root.T}
    yield {"x_r": move[: system.nx], "u_r": move[system.nx :]}
    yield {"m": theta.m * generator.normal(size=theta.m.shape)}
    if theta.M.shape[1] <= 4:
        yield {"M": generator.normal(size=theta.M.shape)}
    yield {
        name: generator.normal(size=np.shape(getattr(theta, name)))
        for name in ("Lambda", "lambda_", "l")
    }


def moved(mpc, direction, step):
    theta = mpc.parameters
    changes = {name: getattr(theta, name) + step * change for name, change in direction.items()}
    return TubeMpc(mpc.problem, replace(theta, **changes))


def assert_matches(mpc, gradient, measure, step=1e-6, floor=0.0):
    for direction in directions(mpc):
        ahead = measure(moved(mpc, direction, step))
        behind = measure(moved(mpc, direction, -step))
        numeric = (ahead - behind) / (2 * step)
        analytic = sum(
            gradient[k].reshape(len(numeric), -1) @ np.ravel(d)
            for k, d in direction.items()
            if k in gradient
        )
        rounding = 1e-7 * np.abs(ahead) + floor
        is_close = np.abs(analytic - numeric) <= 1e-3 * np.abs(numeric) + rounding
        assert is_close.all(), list(direction)


def feasible_solutions(mpc):
    solutions = [s for s in map(mpc.solve, states_across(mpc, 24)) if s.feasible]
    assert {s.optimum is None for s in solutions} == {True, False}
    return solutions


@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_gradient_of_v(name, overrides):
    mpc = generic_mpc(name, overrides)
    solutions = feasible_solutions(mpc)
    assert_matches(
        mpc,
        sensitivity.value_gradient(mpc, solutions),
        lambda other: np.array([other.solve(s.state).value for s in solutions]),
    )


@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_gradient_of_q(name, overrides):
    mpc = generic_mpc(name, overrides)
    pairs = [
        (s.state, 0.98 * s.action + 0.02 * mpc.parameters.u_r) for s in feasible_solutions(mpc)
    ]
    pairs = [pair for pair in pairs if mpc.admits(*pair)]
    assert_matches(
        mpc,
        sensitivity.value_gradient(mpc, [mpc.solve(*pair) for pair in pairs]),
        lambda other: np.array([other.solve(*pair).value for pair in pairs]),
    )


@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_gradient_of_the_policy(name, overrides):
    mpc = generic_mpc(name, overrides)
    solutions = feasible_solutions(mpc)
    system = mpc.problem.system
    pulls = (
        np.random.default_rng(2).normal(size=(len(solutions), system.nu))
        / system.scale[-system.nu :]
    )
    assert_matches(
        mpc,
        sensitivity.action_gradient(mpc, solutions, pulls),
        lambda other: (pulls * [other.solve(s.state).action for s in solutions]).sum(axis=1),
        floor=1e-5,
    )


@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_gradient_of_the_tube_width(name, overrides):
    mpc = generic_mpc(name, overrides)
    assert_matches(
        mpc,
        sensitivity.width_gradient(mpc.tube.tightening),
        lambda other: other.tube.tightening.width.ravel(),
        floor=1e-4 * np.tile(mpc.problem.system.limit_scale, 2),
    )


@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_gradient_in_the_state(name, overrides):
    mpc = generic_mpc(name, overrides)
    for solution in feasible_solutions(mpc):
        move = 1e-6 * (solution.state - mpc.parameters.x_r)
        ahead = mpc.solve(solution.state + move).value
        behind = mpc.solve(solution.state - move).value
        numeric = (ahead - behind) / 2
        assert sensitivity.state_gradient(mpc, solution) @ move == pytest.approx(numeric, rel=1e-4)
