"""Plans to a steady state that is data, against the paper's MPC written out in cvxpy."""

import numpy as np
import pytest
from plants import example
from sparse_mpc import SparseMpc

from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.mpc.tube.tracking.feedback_alone import FeedbackAlone
from safe_rlmpc_ros.mpc.tube.tracking.mpc import TrackingMpc
from safe_rlmpc_ros.mpc.tube.tracking.programs import Programs


def cases(name, count=8):
    """Yield a tracker with a short horizon, a state, and an admissible steady state."""
    problem = example(name, "mpc.horizon=3")
    tracker = TrackingMpc(TubeMpc(problem))
    system = problem.system
    generator = np.random.default_rng(0)
    own = tracker.mpc.parameters.reference
    for _ in range(count):
        points = own + 0.6 * system.scale * generator.uniform(-1, 1, (2, len(own)))
        goal = tracker.references.nearest(own, 3 * points[0] - 2 * own)
        near = goal + generator.choice([0.03, 1]) * (points[1] - goal)
        yield tracker, near[: system.nx], goal


def papers_answer(tracker, state, reference):
    theta = tracker.mpc.parameters.with_reference(reference)
    return SparseMpc(tracker.problem, theta, 150).solve(state)


@pytest.mark.parametrize("name", ["double_integrator", "forward_command", "mobile_base"])
def test_a_given_steady_state_gives_the_papers_plan(name):
    outcomes = set()
    for tracker, state, goal in cases(name):
        plan = tracker.solve(state, goal, None)
        expected = papers_answer(tracker, state, goal)
        outcomes.add(plan.feasible)
        assert plan.feasible == (expected is not None)
        if plan.feasible:
            np.testing.assert_allclose(plan.action, expected[0], atol=1e-4)
    assert outcomes == {True, False}


@pytest.mark.parametrize("name", ["double_integrator", "forward_command", "mobile_base"])
def test_where_the_goal_is_out_of_reach_the_chosen_steady_state_is_not(name):
    chosen = 0
    for tracker, state, goal in cases(name):
        plan = tracker.solve_towards(state, goal, None)
        if plan.feasible and not tracker.solve(state, goal, None).feasible:
            chosen += 1
            # The choice lies on the edge of what is feasible, so look a hair's breadth inside.
            inside = state + 1e-5 * (plan.reference[:2] - state)
            expected = papers_answer(tracker, inside, plan.reference)
            np.testing.assert_allclose(plan.action, expected[0], atol=1e-2)
    assert chosen


@pytest.mark.parametrize(
    "name", ["double_integrator", "forward_command", "quadcopter", "kilohertz"]
)
def test_the_quick_answer_is_the_full_checks_wherever_it_gives_one(name, monkeypatch):
    tracker = TrackingMpc(TubeMpc(example(name)))
    generator = np.random.default_rng(0)
    system = tracker.problem.system
    quick = Programs(tracker.mpc.tube, tracker.mpc).feedback_alone
    honest = FeedbackAlone.__call__
    monkeypatch.setattr(FeedbackAlone, "__call__", lambda *_: None)
    answered = 0
    for _ in range(400):
        place = system.scale * generator.uniform(-1.2, 1.2, len(system.scale))
        reference = tracker.references.nearest(tracker.mpc.parameters.reference, place)
        offset = generator.normal(size=system.nx) * 10 ** generator.uniform(-3, 0)
        state = reference[: system.nx] + system.scale[: system.nx] * offset
        found = honest(quick, state, reference)
        if found:
            plan = tracker.solve(state, reference, None)
            answered = answered + 1
            assert plan.feasible and plan.y is None
            assert found[0] == pytest.approx(plan.action, abs=1e-9)
            assert found[1] == pytest.approx(plan.value)
    assert 20 < answered < 380
