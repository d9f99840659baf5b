"""Answers from remembered regions, against the solver's and against the limits themselves."""

import numpy as np
import pytest
from plants import PUBLISHED, published, random_plant, states_across

from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.mpc.qp.program import PRIMAL_TOLERANCE
from safe_rlmpc_ros.mpc.tube.tracking import regions


def nearby_states(mpc, generator):
    """Yield clusters of states, tight enough to share regions and wide enough to leave them."""
    scale = mpc.problem.system.scale[: mpc.problem.system.nx]
    for centre in states_across(mpc, 24):
        for size in np.geomspace(1e-6, 3e-2, 15):
            yield centre + size * scale * generator.normal(size=len(scale))


@pytest.mark.parametrize("plant", [*PUBLISHED, (1, 3), (2, 5)], ids=str)
def test_a_remembered_region_gives_the_solvers_answer_and_breaks_no_row(plant):
    problem = published(plant) if isinstance(plant, str) else random_plant(*plant)
    mpc = TubeMpc(problem)
    recalled = 0
    tube = mpc.tube
    input_scale = problem.system.scale[problem.system.nx :]
    for state in nearby_states(mpc, np.random.default_rng(0)):
        error = state - mpc.parameters.x_r
        recalled += mpc.regions.find(error, tube.excess_law @ np.append(error, 1)) is not None
        solution = mpc.solve(state)
        fresh = TubeMpc(problem).solve(state)
        mpc.catch_up()
        assert solution.feasible == fresh.feasible
        if solution.optimum is not None:
            assert np.abs((solution.action - fresh.action) / input_scale).max() < 1e-6
            assert solution.value == pytest.approx(fresh.value, rel=1e-6)
            rows = tube.E @ error + tube.G.dot(solution.y)
            assert max((rows - tube.upper).max(), (tube.lower - rows).max()) <= PRIMAL_TOLERANCE
    assert recalled >= 10


def test_a_state_just_outside_a_limit_is_not_let_in_by_its_neighbours_region():
    mpc = TubeMpc(published("double_integrator"))
    for gap in (1e-6, 1e-7, 0):
        assert mpc.solve([1 - gap, 0]).feasible
        mpc.catch_up()
    assert not mpc.solve([1 + 1e-10, 0]).feasible


def laws(mpc):
    return sum(region.is_derived for each in mpc.regions.patterns for region in each)


@pytest.mark.parametrize(("free_solves", "derives"), [(2, False), (0, True)])
def test_a_solve_derives_a_law_only_where_limits_bind_often(free_solves, derives):
    mpc = TubeMpc(published("double_integrator"))
    for state in [[0.8, 0], *[[0, 0]] * free_solves] * 50:
        mpc.solve(state)
    assert laws(mpc) == derives


def test_in_the_controller_laws_are_derived_after_the_command_has_left():
    controller = Controller(published("double_integrator"))
    for sample, state in enumerate(np.random.default_rng(0).uniform(0.6, 0.9, (60, 2)) * [1, -1]):
        before = laws(controller.mpc)
        controller.idle()
        controller.act(state, sample)
        assert laws(controller.mpc) == before
        controller.report()
    assert laws(controller.mpc) > 1


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(regions, "MAX_PATTERNS", 5)
    mpc = TubeMpc(published("double_integrator"))
    for state in np.random.default_rng(0).uniform(-1, 1, (500, 2)):
        mpc.solve(state)
        mpc.catch_up()
    filed = mpc.regions.patterns
    assert len(filed) == 5
    assert max(map(len, filed)) <= regions.MAX_REGIONS
