"""The stability evidence: on sequences worked by hand, by brute force, and on real runs."""

import math
from dataclasses import replace

import numpy as np
import pytest
from plants import published

from safe_rlmpc_ros import SafeAgent, TubeMpc
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.report import stability
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.folder import read_run
from safe_rlmpc_ros.report.verdict import statements
from safe_rlmpc_ros.report.verdict.statement import WARNING
from safe_rlmpc_ros.simulation.closed_loop import run_agent
from safe_rlmpc_ros.simulation.noise import corner_noise
from safe_rlmpc_ros.simulation.plant import Plant

INF = math.inf


def arrays(*rows):
    return [np.array(row) for row in rows]


def test_a_missed_promise_is_found_even_where_v_hat_falls():
    v_hat, bound = arrays([9, 5, 4, 8, 1, INF, 3], [INF, 6, 3, 2, 1 - 1e-9, 0.5, INF])
    covered = np.array([1, 1, 1, 0, 1, 1, 1], dtype=bool)
    found = stability.check_decrease(v_hat, bound, covered, np.zeros(7))
    assert (found.checked, found.failures.tolist()) == (4, [2, 5])


def test_zeta_by_hand():
    v_hat, distance, switches = arrays([1.0, 3, 2, 5, 0], [10.0, 6, 6, 4, 9], [0, 1, 0, 1, 1])
    found = stability.joint_weight(v_hat, distance, switches == 1)
    assert (found.zeta, found.switches) == (1.5, 2)


@pytest.mark.parametrize("distance", [[2.0, 2.0], [2.0, 3.0]])
def test_no_zeta_covers_a_rise_without_progress(distance):
    found = stability.joint_weight(*arrays([1.0, 2.0], distance, [False, True]))
    assert found.zeta is None
    assert found.failures.tolist() == [1]


def test_zeta_is_the_least_of_a_grid_that_works():
    generator = np.random.default_rng(0)
    grid = np.geomspace(1e-4, 1e4, 20_001)
    outcomes = set()
    grid[0] = 0
    for _ in range(200):
        v_hat, distance = generator.uniform(0.1, 1, (2, 4))
        w = v_hat + grid[:, None] * distance
        working = grid[(np.diff(w, axis=1) <= 0).all(axis=1)]
        zeta = stability.joint_weight(v_hat, distance, np.ones(4, dtype=bool)).zeta
        assert zeta == (pytest.approx(working[0], rel=2e-3) if len(working) else None)
        outcomes.add(None if zeta is None else zeta > 0)
    assert outcomes == {None, True, False}


def test_the_iss_terms_of_a_known_recursion_are_recovered():
    switches = np.arange(60) % 7 == 0
    distance = 0.9 ** np.arange(60)
    v_hat = [4.0]
    for tick in range(1, 60):
        v_hat.append(0.6 * v_hat[-1] + 2.5 * distance[tick - 1] * switches[tick])
    found = stability.iss_terms(np.array(v_hat), distance, ~switches, switches)
    assert (found.gamma, found.beta, len(found.failures)) == pytest.approx((0.6, 2.5, 0))


def test_no_term_is_fitted_to_a_rise_between_switches_or_to_a_lost_plan():
    v_hat, steady = arrays([4.0, 2, 3, INF, 1, 0], [False] + [True] * 5)
    found = stability.iss_terms(v_hat, np.zeros(6), steady, ~steady)
    assert (found.gamma, found.beta, found.failures.tolist()) == (0.5, 0, [2, 3])


def test_no_beta_covers_a_jump_from_the_optimum():
    v_hat, distance, switches = arrays([0.0, 1.0], [0.0, 0.0], [False, True])
    assert stability.iss_terms(v_hat, distance, ~switches, switches).failures.tolist() == [1]


def test_the_distance_from_a_box_is_the_maximum_norm():
    points = np.random.default_rng(1).normal(size=(50, 2)) * [3, 300]
    unit = np.array([2, 100])
    directions = np.array([[1, 0], [0, 5], [-1, 0], [0, -1], [1, 0.01]])
    support = np.abs(directions) @ [1, 200]
    expected = (np.abs(points - np.clip(points, [-1, -200], [1, 200])) / unit).max(axis=1)
    assert stability.distance_outside(points, directions, support, unit) == pytest.approx(expected)


def record(folder, problem, plant, steps, rollbacks=0):
    """With `rollbacks`, start at another reference, and swap it with the first that many times."""
    first = TubeMpc(problem).parameters
    start = first.with_reference(np.array([0.7, 0, 0])) if rollbacks else None
    recorder = Recorder(problem, folder)
    agent = SafeAgent(problem, parameters=start, listener=recorder)
    run_agent(agent, plant, range(steps))
    for count in range(rollbacks):
        agent.deliver(agent.supervisor.roll_back(to_first=count == 0))
        run_agent(agent, plant, range(steps))
    recorder.close()
    return Findings(read_run(problem, folder))


def test_under_the_worst_noise_v_hat_falls_and_the_state_reaches_the_minimal_set(tmp_path):
    # The theorem is for a fixed reference, and noise that lingers would move it as a load does.
    problem = published("double_integrator", "learning.method=none", "mpc.offset_free=false")
    noise = corner_noise(TubeMpc(problem).noise, np.random.default_rng(0))
    findings = record(tmp_path, problem, Plant(problem, noise=noise, state=[0.99, 0.9]), 300)
    assert findings.run.v_hat[1] > 0
    assert (findings.decrease.checked, len(findings.decrease.failures)) == (299, 0)
    assert 0 < findings.iss.gamma < 1
    assert not len(findings.iss.failures)
    assert findings.outside[0] > 0.5
    assert findings.outside[100:].max() < 1e-9


def test_the_iss_bound_is_withheld_if_v_hat_doubles_at_every_step(tmp_path):
    problem = published("double_integrator", "learning.method=none")
    noise = corner_noise(TubeMpc(problem).noise, np.random.default_rng(0))
    findings = record(tmp_path, problem, Plant(problem, noise=noise, state=[0.99, 0.9]), 30)

    def verdict(run):
        return next(each for each in statements(Findings(run)) if each.topic == "ISS bound")

    assert "holds" in verdict(findings.run).text
    doubled = verdict(replace(findings.run, v_hat=2.0 ** np.arange(30)))
    assert doubled.grade == WARNING and doubled.text.startswith("Withheld. At 29 steps")


def test_w_on_a_run_whose_switch_raises_v_hat(tmp_path):
    problem = published("double_integrator", "learning.method=none")
    findings = record(tmp_path, problem, Plant(problem), 40, rollbacks=1)
    run = findings.run
    (tick,) = np.flatnonzero(findings.switches)
    before = run.parameters(0)
    after = run.parameters(-1)
    rise = TubeMpc(problem, after).solve(run.states[tick]).lyapunov
    assert rise > run.v_hat[tick - 1] == 0
    step = np.linalg.norm(after.vector - before.vector)
    assert findings.joint.zeta == pytest.approx(rise / step)
    assert findings.iss.beta == pytest.approx(rise / step)


def test_a_move_away_from_the_last_parameters_leaves_no_zeta(tmp_path):
    problem = published("double_integrator", "learning.method=none")
    findings = record(tmp_path, problem, Plant(problem), 40, rollbacks=2)
    assert findings.joint.zeta is None
    assert findings.joint.switches >= 2
    assert not len(findings.decrease.failures)
