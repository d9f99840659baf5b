"""The tube MPC against an independent formulation."""

from dataclasses import replace

import numpy as np
import pytest
from plants import PUBLISHED, published, states_across, target_beyond_a_limit, terminal_set
from scipy.linalg import solve_discrete_are
from scipy.optimize import linprog
from sparse_mpc import SparseMpc

from safe_rlmpc_ros.mpc.riccati import solve_riccati
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def assert_agrees(problem, theta, solvers_problem, count=20):
    reference = SparseMpc(problem, theta)
    input_scale = problem.system.scale[problem.system.nx :]
    mpcs = [TubeMpc(solvers_problem(solver), theta) for solver in ("daqp", "osqp")]
    seen = set()
    for state in states_across(mpcs[0], count):
        expected = reference.solve(state)
        for mpc in mpcs:
            solution = mpc.solve(state)
            assert solution.feasible == (expected is not None), (mpc.problem.mpc.solver, state)
            seen.add((solution.feasible, solution.optimum is not None))
            if solution.feasible:
                assert np.abs((solution.action - expected[0]) / input_scale).max() < 2e-5
                assert solution.value == pytest.approx(expected[1], rel=1e-4)
    assert seen == {(True, False), (True, True), (False, False)}


@pytest.mark.parametrize("name", PUBLISHED)
def test_both_back_ends_agree_with_the_sparse_formulation(name):
    problem = published(name)
    theta = TubeMpc(problem).parameters
    assert_agrees(problem, theta, lambda solver: published(name, f"mpc.solver={solver}"))


def test_every_part_of_theta_and_of_the_problem_takes_effect():
    overrides = [
        "mpc.horizon=4",
        "model.offset=[0.01, 0.02]",
        "mpc.state_reference=[-0.5, 0]",
        "constraints.mixed={C: [[1, 1]], D: [[0.2]], max: [1.2]}",
    ]
    problem = published("double_integrator", *overrides)
    theta = replace(
        TubeMpc(problem).parameters,
        Lambda=[[1, 0.2], [0.2, -3]],
        lambda_=[0.5, 2],
        l=7,
        H=[[2, 0.1, 0.02], [0.1, 0.3, -0.01], [0.02, -0.01, 0.02]],
        M=[[1, 0.3], [0.2, 1], [-1, 0.1], [-0.3, -1], [-1, -1]],
        m=[0.02, 0.01, 0.03, 0.02, 0.025],
    )
    assert_agrees(
        problem,
        theta,
        lambda solver: published("double_integrator", *overrides, f"mpc.solver={solver}"),
        count=40,
    )


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize("input_cost", [1e-9, 1.0, 1e4])
def test_the_riccati_solution_is_that_of_scipy_however_cheap_the_input(name, input_cost):
    system = published(name).system
    nx = system.nx
    mix = np.random.default_rng(0).normal(size=(len(system.scale),) * 2)
    unit = np.where(np.arange(len(mix)) < nx, 1.0, input_cost**0.5) / system.scale
    H = (mix @ mix.T + np.eye(len(mix))) * np.outer(unit, unit)
    expected = solve_discrete_are(
        system.tangent.A, system.tangent.B, H[:nx, :nx], H[nx:, nx:], s=H[:nx, nx:]
    )
    size = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(solve_riccati(system, H) / size, expected / size, atol=1e-7)


@pytest.mark.parametrize("name", PUBLISHED)
def test_q_is_least_at_the_policy_and_equals_v_there(name):
    mpc = TubeMpc(published(name))
    generator = np.random.default_rng(0)
    scale = mpc.problem.system.scale[mpc.problem.system.nx :]
    for state in states_across(mpc, 12):
        best = mpc.solve(state)
        if best.feasible:
            assert mpc.solve(state, best.action).value == pytest.approx(best.value, rel=1e-6)
            other = best.action + 0.01 * scale * generator.normal(size=len(scale))
            assert mpc.solve(state, other).value > best.value


@pytest.mark.parametrize("name", PUBLISHED)
def test_many_states_at_once_get_the_answers_of_one_at_a_time(name):
    mpc = TubeMpc(published(name))
    states = np.array(states_across(mpc, 16))
    nudges = 1e-3 * mpc.problem.system.scale[mpc.problem.system.nx :]
    actions = np.array([mpc.solve(state).action for state in states]) + nudges
    for together, alone in [
        *zip(mpc.solve_each(states), map(mpc.solve, states), strict=True),
        *zip(mpc.solve_each(states, actions), map(mpc.solve, states, actions), strict=True),
    ]:
        for field in ("feasible", "action", "value", "lyapunov", "decrease"):
            assert getattr(together, field) == pytest.approx(getattr(alone, field), rel=1e-6)


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_shifted_plan_stays_feasible_and_v_hat_falls_for_worst_case_noise(name):
    mpc = TubeMpc(published(name))
    generator = np.random.default_rng(1)
    for state in states_across(mpc, 8)[2::4]:
        plan = mpc.solve(state)
        for _ in range(2 * mpc.tube.horizon):
            corner = mpc.noise.maximise(generator.normal(size=len(state))).point
            state = mpc.problem.model.predict(plan.state, plan.action) + corner
            following = mpc.shifted(plan, state)
            assert following.feasible
            assert mpc.problem.limits.margins(state, following.action).min() >= 0
            assert mpc.solve(state).lyapunov <= (plan.lyapunov - plan.decrease) * 1.0001 + 1e-9
            plan = following


@pytest.mark.parametrize("name", PUBLISHED)
def test_linear_programs_confirm_that_the_terminal_rows_imply_all_later_ones(name):
    at_a_limit = (*target_beyond_a_limit(name), "mpc.state_reference=null", "mpc.horizon=3")
    mpc = TubeMpc(published(name, *at_a_limit))
    tube = mpc.tube
    rows, bounds = terminal_set(mpc.tube)
    room = tube.tightening.room(mpc.parameters.reference)
    for step in (tube.steps, tube.steps + 1, 2 * tube.steps):
        later = mpc.feedback.responses(step + 1)[step - tube.horizon]
        allowed = room - tube.tightening.at(step + 1)[step]
        for side, limit in np.argwhere(np.isfinite(allowed)):
            size = np.abs(later[limit]).max() or 1.0
            furthest = linprog(
                (2 * side - 1) * later[limit] / size, rows, bounds, bounds=(None, None)
            )
            assert -furthest.fun * size <= allowed[side, limit] + 1e-9
