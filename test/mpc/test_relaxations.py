"""Solves on a part of the rows, against one call to DAQP with them all."""

import numpy as np
import pytest
from plants import PUBLISHED, example, published, states_across

from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.daqp_backend import DaqpBackend
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.mpc.qp.rows import Rows
from safe_rlmpc_ros.mpc.tube.design import condensed


def dense(G):
    return G.take(np.arange(G.shape[0]))


@pytest.fixture
def row_counts(monkeypatch):
    """How many rows each call to DAQP has had. The solver itself still runs."""
    counts = []
    multipliers = DaqpBackend.multipliers

    def counted(backend, lower, upper, start, seconds):
        counts.append(len(lower))
        return multipliers(backend, lower, upper, start, seconds)

    monkeypatch.setattr(DaqpBackend, "multipliers", counted)
    return counts


def assert_same_optima(mpc, states, row_counts):
    """Return how many rows the back end had at the end of each feasible solve."""
    whole = LeastNormQp(dense(mpc.tube.G), SolverOptions())
    final_counts = set()
    for state in states:
        excess = mpc.tube.excess_law @ np.append(state - mpc.parameters.x_r, 1)
        expected = whole.solve(excess)
        found = mpc.program.solve(excess)
        assert (found is None) == (expected is None)
        if found is not None:
            assert np.linalg.norm(found.y - expected.y) <= 1e-5 * np.linalg.norm(expected.y)
            final_counts.add(row_counts[-1])
    return final_counts


@pytest.mark.parametrize("name", PUBLISHED)
def test_unrelated_states_get_the_optimum_under_all_rows(name, row_counts):
    mpc = TubeMpc(published(name))
    assert assert_same_optima(mpc, states_across(mpc, 30), row_counts)


def test_a_long_ride_along_a_limit_passes_through_every_level(row_counts):
    mpc = TubeMpc(published("afti16"))
    states = [np.array([0, 0, 0, 14.0])]
    for _ in range(60):
        action = TubeMpc(mpc.problem).solve(states[-1]).action
        states.append(mpc.problem.model.A @ states[-1] + mpc.problem.model.B @ action)
    assert len(assert_same_optima(mpc, states, row_counts)) >= 3


def test_the_back_end_gets_few_of_a_slow_loops_terminal_rows(row_counts):
    mpc = TubeMpc(example("kilohertz", "mpc.state_reference=[0.9, 0]"))
    states = np.column_stack([np.linspace(0.6, 0.9, 12), np.linspace(0.95, 0.5, 12)])
    most_rows = max(assert_same_optima(mpc, states, row_counts))
    assert mpc.tube.G.shape[0] > 5000
    assert 0 < most_rows - len(mpc.tube.G.head) < 150


def test_factored_terminal_rows_are_the_dense_ones(monkeypatch):
    tube = TubeMpc(published("afti16")).tube
    G = tube.G.head
    monkeypatch.setattr(condensed, "MAX_DENSE_TERMINAL", 0)
    factored = condensed.CondensedRows(tube.tightening, tube.steps).G
    assert len(factored.head) < len(G) == factored.shape[0]
    matrix = np.random.default_rng(0).normal(size=(G.shape[1], 3))
    for found, expected in [
        (dense(factored), G),
        (factored.lengths, Rows(G).lengths),
        (factored.dot(matrix), G @ matrix),
        (dense(factored.times(matrix)), G @ matrix),
        (dense(factored.without_first(2)), G[:, 2:]),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-12)
