"""Loops that take thousands of samples to settle: their terminal set, tail and learning."""

import numpy as np
import pytest
from plants import example, published
from runs import run
from scipy.optimize import linprog

from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.tail import Tail
from safe_rlmpc_ros.mpc.tube.learning import slow_loops


@pytest.mark.slow
@pytest.mark.parametrize("position", [0, 0.9, 0.95])
def test_the_terminal_set_is_long_enough_and_not_much_longer(position):
    mpc = TubeMpc(example("kilohertz", f"mpc.state_reference=[{position}, 0]"))
    tightening = mpc.tube.tightening
    horizon = mpc.tube.horizon
    steps = mpc.tube.steps - horizon
    responses = mpc.feedback.responses(2 * steps)
    rows = np.stack([responses, -responses], axis=1)
    bounds = (
        tightening.room(mpc.parameters.reference) - tightening.at(horizon + 2 * steps)[horizon:]
    )

    def excess(kept, step):
        A, b = rows[:kept].reshape(-1, 2), bounds[:kept].ravel()
        reach = [
            -linprog(-row, A, b, bounds=(None, None), method="highs").fun
            for row in rows[step, :, 0]
        ]
        return (reach - bounds[step, :, 0]).max()

    assert max(excess(steps, steps), excess(steps, 2 * steps - 1)) <= 1e-7
    assert excess(steps // 2, steps // 2 + steps // 20) > 1e-6


@pytest.mark.parametrize(
    "problem",
    [
        lambda: example("kilohertz"),
        lambda: example("kilohertz", "noise={min: [1e-6, 2e-5], max: [1e-5, 1e-4]}"),
        lambda: published("afti16"),
    ],
    ids=["oscillating", "one-sided noise", "fast and slow modes"],
)
def test_the_tail_holds_just_where_every_later_row_does(problem):
    mpc = TubeMpc(problem())
    generator = np.random.default_rng(0)
    outcomes = set()
    tightening = mpc.tube.tightening
    system = mpc.problem.system
    first = mpc.tube.horizon + 6
    tail = Tail(CondensedRows(tightening, first))
    responses = mpc.feedback.responses(40_000)[first:]
    back_offs = tightening.at(40_000)[first:]
    for _ in range(40):
        error = generator.normal(size=system.nx) * system.scale[: system.nx] * 0.1
        values = responses @ error
        needed = (back_offs + np.stack([values, -values], axis=1)).max(axis=0)
        room = needed + 1e-4 * system.limit_scale
        is_short = generator.random() < 0.5
        if is_short:
            side, limit = generator.integers(room.shape)
            room[side, limit] = needed[side, limit] - 1e-9 * system.limit_scale[limit]
        assert tail.holds(error, None, room) != is_short
        outcomes.add(is_short)
    assert outcomes == {True, False}


def test_only_a_slow_loops_batch_is_thinned():
    states = np.arange(40.0).reshape(20, 2)
    batch = Batch(states, states[:, :1], states + 2, np.zeros(2))
    assert slow_loops.thinned(TubeMpc(published("double_integrator")), batch) is batch
    kept = slow_loops.thinned(TubeMpc(example("kilohertz", "mpc.state_reference=[0.95, 0]")), batch)
    assert kept.states[:, 0].tolist() == [8, 18, 28, 38]
    np.testing.assert_array_equal(kept.next_states, kept.states + 2)


def test_learning_at_a_kilohertz_comes_close_to_the_limit_with_few_solves(monkeypatch):
    rows_read = []
    solve = TubeMpc.solve

    def counted(self, *arguments, **options):
        rows_read.append(len(self.tube.E))
        return solve(self, *arguments, **options)

    monkeypatch.setattr(TubeMpc, "solve", counted)
    result = run(example("kilohertz"), 1000)
    assert result.violations == result.summary["breaches"] == 0
    assert result.summary["modes"] == {"optimal": 1000}
    assert result.agent.parameters.x_r[0] > 0.99
    assert sum(rows_read) < 3_000_000
