"""Faults that users of other MPC software have met, each with its right result."""

from dataclasses import replace

import numpy as np
import pytest
from plants import DOUBLE_INTEGRATOR, example, published, states_across
from runs import run

from safe_rlmpc_ros import SafeAgent, TubeMpc, load_problem
from safe_rlmpc_ros.errors import ProblemError, StateError
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.daqp_backend import DaqpBackend
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.simulation.noise import corner_noise
from safe_rlmpc_ros.simulation.plant import Plant


@pytest.fixture(params=["daqp", "osqp"])
def solver(request):
    return request.param


def cart(solver, *overrides):
    return load_problem(DOUBLE_INTEGRATOR, [f"mpc.solver={solver}", *overrides])


def test_a_target_on_a_limit_with_tiny_noise(solver):
    problem = cart(
        solver,
        "cost.state_target=[-1, 0]",
        "cost.input_weight=[1e-4]",
        "mpc.state_reference=null",
        "noise={min: [-1e-4, -1e-4], max: [1e-4, 1e-4]}",
    )
    noise = corner_noise(noise_rules(problem).first, np.random.default_rng(0))
    result = run(problem, 300, noise=noise)
    assert result.violations == 0
    assert result.summary["modes"] == {"optimal": 300}
    assert result.states[:, 0].min() < -0.999
    assert result.states[:, 1].min() < -0.999


def test_infeasible_states_get_recovery_and_then_optimal_again(solver):
    agent = SafeAgent(cart(solver))
    for state in ([5, 0], [-1.5, -3], [1e9, 1e9], [1.0, 1.5]):
        agent.reset()
        action = agent.step(state)
        assert agent.mode == "recovery"
        assert -10 <= action[0] * np.sign(state[0]) < 0
    agent.reset()
    expected = TubeMpc(cart(solver)).solve([0.8, 0]).action
    np.testing.assert_allclose(agent.step([0.8, 0]), expected, atol=1e-8)
    assert agent.mode == "optimal"


def test_a_solver_that_runs_out_of_iterations_leaves_the_shifted_plan_in_charge(solver):
    problem = cart(solver, "learning.method=none")

    def starve(step, agent, plant):
        if step == 1:
            # The same tube and the same last plan, with solvers that get one iteration each.
            controller = agent.controller
            controller.switch.policy = Controller(cart(solver, "mpc.max_iterations=1")).policy
            at_rest = controller.policy.decide(np.zeros(2), Situation(None, 0, np.zeros(2)), None)
            controller.decision.tracker = at_rest.tracker

    noise = corner_noise(noise_rules(problem).first, np.random.default_rng(0))
    result = run(problem, 60, noise=noise, before_step=starve)
    modes = [tick.mode for tick in result.sent(Tick)]
    assert (modes[1], modes[-1]) == ("backup", "optimal")
    assert "recovery" not in modes
    assert result.violations == 0


def test_awkward_arrays(solver):
    mpc = TubeMpc(cart(solver))
    expected = mpc.solve([0.8, 0.0])
    assert expected.optimum is not None
    read_only = np.array([0.8, 0.0])
    read_only.flags.writeable = False
    for state in (np.array([0.8, 9, 0.0, 9])[::2], read_only, np.array([[0.8], [0.0]])):
        np.testing.assert_allclose(mpc.solve(state).action, expected.action, atol=1e-9)
    for state in ([np.nan, 0], [0, np.inf], [0], "ab"):
        with pytest.raises(StateError):
            mpc.solve(state)
    agent = SafeAgent(mpc.problem)
    assert (agent.step([np.nan, 0]).tolist(), agent.mode) == ([0.0], "idle")


def test_a_tiny_row_still_binds(solver):
    mixed = "constraints.mixed={{C: [[0, {0}]], D: [[0]], max: [{1}]}}"
    plain, tiny = (TubeMpc(cart(solver, mixed.format(-s, 0.7 * s))) for s in (1, 1e-7))
    assert plain.solve([0.8, 0]).action != pytest.approx(
        TubeMpc(cart(solver)).solve([0.8, 0]).action
    )
    assert tiny.solve([0.8, 0]).action == pytest.approx(plain.solve([0.8, 0]).action, abs=1e-7)
    program = LeastNormQp(np.array([[1, 0], [0, 1e-7]]), SolverOptions(solver))
    optimum = program.solve(np.array([-np.inf, -np.inf, 1, 1e-7]))
    np.testing.assert_allclose(optimum.y, [1, 1], atol=1e-7)
    assert program.solve(np.array([-np.inf, -np.inf, np.nan, 0])) is None


@pytest.mark.parametrize("claimed", [-1.0, 0.0, -0.5, -2.0, -5.0, 1.0, np.nan])
def test_only_the_right_multiplier_passes_verification(claimed, monkeypatch):
    """For 1 <= y <= 5, where y is minus the multiplier. At -5 it is on the wrong bound."""
    monkeypatch.setattr(DaqpBackend, "multipliers", lambda *_: np.array([claimed]))
    optimum = LeastNormQp(np.ones((1, 1)), SolverOptions()).solve(np.array([-5.0, 1.0]))
    assert (optimum is not None) == (claimed == -1.0)


def test_rounding_dust_in_a_row_is_no_way_to_mend_it(solver):
    program = LeastNormQp(np.array([[1.0], [1e-17]]), SolverOptions(solver))
    assert program.solve(np.array([-np.inf, 1.0, -np.inf, -np.inf])) is None


def test_a_state_just_outside_a_limit_is_infeasible(solver):
    mpc = TubeMpc(cart(solver))
    assert mpc.solve([1.0, 0]).feasible
    assert not mpc.solve([1 + 1e-10, 0]).feasible


def test_scaling_h_changes_no_input_from_a_warm_or_a_cold_start(solver):
    problem = cart(solver)
    warm = TubeMpc(problem)
    scaled = replace(warm.parameters, H=1000 * warm.parameters.H)
    warm_scaled = TubeMpc(problem, scaled)
    for state in states_across(warm, 16):
        for other in (warm_scaled, TubeMpc(problem, scaled)):
            np.testing.assert_allclose(
                other.solve(state).action, warm.solve(state).action, atol=1e-7
            )


def first_order(A, *overrides):
    content = {
        "version": 1,
        "sample_time": 1,
        "states": ["s"],
        "inputs": ["a"],
        "model": {"A": [[A]], "B": [[1]]},
        "constraints": {"state_min": [-1], "state_max": [1], "input_min": [-1], "input_max": [1]},
        "cost": {"state_weight": [1], "input_weight": [1e8], "state_target": [2]},
        "noise": {"min": [-1e-4], "max": [1e-4]},
        "mpc": {"horizon": 5},
    }
    return load_problem(content, overrides)


@pytest.mark.parametrize("A", [0.98, -0.98, -0.999])
def test_a_slow_closed_loop_gets_the_whole_infinite_tightening(A):
    mpc = TubeMpc(first_order(A))
    exact = 1e-4 / (1 - mpc.feedback.spectral_radius)
    assert exact <= mpc.tube.tightening.width[0, 0] <= exact + 2e-6


def test_a_closed_loop_too_slow_for_its_noise_is_refused():
    with pytest.raises(ProblemError, match="no safe plan"):
        TubeMpc(first_order(-0.99999, "cost.input_weight=[1e14]"))


def test_an_unreachable_unstable_mode_is_refused():
    with pytest.raises(ProblemError, match="`position` cannot be steered"):
        TubeMpc(cart("daqp", "model.A=[[1.1, 0], [0, 1]]", "model.B=[[0], [1]]"))


def test_too_much_noise_names_the_limit_and_the_amount():
    problem = published("mayne2005", "noise={min: [-0.4, -0.4], max: [0.4, 0.4]}")
    with pytest.raises(
        ProblemError, match=r"noise: the tube needs 1\.1\d+ .* u1's limit .* 0\.1\d+ too much"
    ):
        TubeMpc(problem)


@pytest.mark.slow
def test_shifted_and_rescaled_problems_have_the_same_policy(solver):
    plain = cart(solver)
    unit = np.array([1e4, 1e-3])
    origin = np.array([1e9, 5.0])
    A = plain.model.A * unit[:, None] / unit
    moved = cart(
        solver,
        f"model={{A: {A.tolist()}, B: {(plain.model.B * unit[:, None]).tolist()}}}",
        f"model.offset={(origin - A @ origin).tolist()}",
        f"constraints.state_min={(origin - unit).tolist()}",
        f"constraints.state_max={(origin + unit).tolist()}",
        f"cost.state_weight={(np.array([1, 0.01]) / unit**2).tolist()}",
        f"cost.state_target={(origin + unit * [-3, 0]).tolist()}",
        f"noise={{min: {(-0.04 * unit).tolist()}, max: {(0.04 * unit).tolist()}}}",
        f"mpc.state_reference={origin.tolist()}",
        f"simulation={{initial_state: {(origin + unit * [0.8, 0]).tolist()}}}",
    )
    first = TubeMpc(plain)
    second = TubeMpc(moved)
    for state in states_across(first, 24):
        expected = first.solve(state)
        solution = second.solve(origin + unit * state)
        assert solution.feasible == expected.feasible
        np.testing.assert_allclose(solution.action, expected.action, atol=1e-5)
    result = run(moved, 1200)
    assert result.violations == result.summary["breaches"] == 0
    assert result.final_cost < 4.25


def test_the_same_run_gives_the_same_parameters_whatever_ran_before():
    problem = published("double_integrator")
    first = run(problem, 300).agent.parameters
    run(problem, 100, seed=1)
    np.testing.assert_array_equal(run(problem, 300).agent.parameters.vector, first.vector)


def test_a_correction_of_a_millionth_is_not_taken_for_cycling():
    """Saturating commands leave the filter's guess a hair outside many rows at once."""
    problem = example("quadcopter")
    controller = Controller(problem)
    plant = Plant(problem)
    limits = problem.limits
    commands = np.random.default_rng(0).uniform(limits.input_min, limits.input_max, (3, 4))
    for sample, desired in enumerate(commands.repeat(20, axis=0)):
        plant.step(controller.act(plant.state, 0.1 * sample, desired))
        controller.report()
        assert controller.mode == "optimal"
