"""A plan goes on unverified only while its tube holds, on a plant that is not the model."""

from dataclasses import replace

import numpy as np
import pytest
from scenarios.days import nonlinear_plant, work
from scenarios.loads import LoadedPlant, loaded_problem

from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc
from safe_rlmpc_ros.mpc.nonlinear.planning import pace
from safe_rlmpc_ros.mpc.nonlinear.planning.search import MOST_DAMPING
from safe_rlmpc_ros.mpc.nonlinear.policy import NonlinearPolicy
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier
from safe_rlmpc_ros.mpc.policy import Situation

PROBLEM = loaded_problem("cart", "learning.method=none")
AT_REST = Situation(target=np.zeros(2), revision=0, bias=np.zeros(2), follows=True)


@pytest.fixture
def tubes(monkeypatch):
    """The plans that have gone to a verifier."""
    plans = []
    tube = Verifier.tube

    def counted(self, x, plan, constraints):
        plans.append(plan)
        return tube(self, x, plan, constraints)

    monkeypatch.setattr(Verifier, "tube", counted)
    return plans


def about_to_pause(mpc):
    """Return a policy, and its new plan for a plant that rests on the target."""
    policy = NonlinearPolicy(mpc)
    decision = policy.decide(np.zeros(2), AT_REST, None)
    assert policy.decide(np.zeros(2), AT_REST, decision).age == 1
    return policy, decision


def with_ranges(low, high):
    first = NonlinearMpc(PROBLEM).parameters
    return NonlinearMpc(PROBLEM, replace(first, low=np.array([low]), high=np.array([high])))


def test_at_a_limit_many_samples_need_no_new_tube_and_stay_in_the_old_one(tubes):
    plant = LoadedPlant("cart", PROBLEM, target=3.0)
    plant.run(60, load=0.55)
    tubes.clear()
    ages = []
    for sample in range(60):
        plant.run(1, load=0.55 if sample % 30 < 15 else -0.55)
        decision = plant.agent.controller.decision
        ages.append(decision.age)
        most, least = decision.tube.extent[:, 1, :2] * PROBLEM.system.scale[:2]
        assert (least <= plant.state).all() and (plant.state <= most).all() and most[0] <= 1.0
    assert plant.modes == {"optimal"}
    assert len(tubes) < 40 and 2 <= max(ages) <= pace.LONGEST_PAUSE


def test_pauses_cost_next_to_nothing(monkeypatch, tubes):
    def day():
        tubes.clear()
        schedule = (60, [[0.5], [-1.5], [0]])
        return work(nonlinear_plant("slider", "learning.method=none"), schedule), len(tubes)

    pausing, few = day()
    monkeypatch.setattr(pace, "LONGEST_PAUSE", 0)
    busy, many = day()
    assert few < 0.75 * many
    assert pausing.cost < 1.02 * busy.cost and pausing.violations == 0


@pytest.mark.parametrize(
    "change",
    [
        {"follows": False},
        {"quiet": 0},
        {"target": np.array([1e-3, 0.0])},
        {"desired": np.zeros(1)},
        {"scene": replace(PROBLEM.scene, upper=np.array([0.9, 1.5, 10]), narrowed=("position",))},
    ],
    ids=["gap", "breach", "target", "filter", "limits"],
)
def test_any_news_ends_a_pause(change, tubes):
    policy, decision = about_to_pause(NonlinearMpc(PROBLEM))
    tubes.clear()
    assert policy.decide(np.zeros(2), replace(AT_REST, **change), decision).age == 0
    assert tubes


def test_a_state_outside_the_tube_ends_a_pause_though_no_breach_was_reported():
    policy, decision = about_to_pause(NonlinearMpc(PROBLEM))
    edge = decision.tube.extent[0, 1, 0] * PROBLEM.system.scale[0]
    assert policy.decide(np.array([0.5 * edge, 0.0]), AT_REST, decision).age == 1
    assert policy.decide(np.array([1.5 * edge, 0.0]), AT_REST, decision).age == 0


def test_ranges_that_are_ruled_out_end_a_pause():
    policy, decision = about_to_pause(with_ranges(1.9, 2.1))
    assert policy.decide(np.zeros(2), replace(AT_REST, fits=False), decision).age == 0


@pytest.mark.parametrize(
    ("low", "high", "noise", "is_covered"),
    [(1.95, 2.1, 1.0, True), (1.85, 2.0, 1.0, False), (2.0, 2.15, 1.0, False), (2, 2, 1.2, False)],
)
def test_a_candidate_takes_over_a_tube_only_if_that_covers_it(low, high, noise, is_covered, tubes):
    _, decision = about_to_pause(with_ranges(1.9, 2.1))
    theta = with_ranges(low, high).parameters
    candidate = NonlinearPolicy(NonlinearMpc(PROBLEM, replace(theta, m=noise * theta.m)))
    for state in (decision.state, np.zeros(2)):
        tubes.clear()
        assert candidate.decide(state, AT_REST, decision).mode == "optimal"
        assert bool(tubes) != is_covered


def test_a_search_that_is_too_long_for_a_sample_goes_on_in_the_next(monkeypatch, tubes):
    def most_tubes():
        plant = LoadedPlant("cart", PROBLEM, target=3.0)
        plant.run(5, load=0.0)
        assert plant.agent.controller.decision.age == 0
        counts = []
        with monkeypatch.context() as patch:
            patch.setattr(Verifier, "tube", refusing)
            for _ in range(pace.OLDEST_PLAN):
                tubes.clear()
                plant.run(1, load=0.0)
                counts.append(len(tubes))
            mode_meanwhile = plant.agent.mode
            plant.run(1, load=0.0)
        return max(counts), mode_meanwhile, plant.agent.mode

    counted = Verifier.tube

    def refusing(*arguments):
        return replace(counted(*arguments), is_safe=False)

    assert most_tubes()[0] > 4
    monkeypatch.setattr(pace, "ENTRY_WORK", 1.0)
    assert most_tubes() == (2, "optimal", "backup")


def test_a_new_target_alone_builds_no_tube(tubes):
    theta = with_ranges(1.9, 2.1).parameters
    tubes.clear()
    NonlinearMpc(PROBLEM, replace(theta, aim=np.array([0.3, 0.0])))
    assert not tubes
    NonlinearMpc(PROBLEM, replace(theta, m=1.05 * theta.m))
    assert tubes


@pytest.mark.parametrize("entry_work", [pace.ENTRY_WORK, 1.0], ids=["cheap", "costly"])
def test_damping_does_not_stay_at_its_ceiling(entry_work, monkeypatch):
    plant = LoadedPlant("cart", PROBLEM, target=3.0)
    plant.run(5, load=0.0)
    tube = Verifier.tube
    monkeypatch.setattr(Verifier, "tube", lambda *given: replace(tube(*given), is_safe=False))
    monkeypatch.setattr(pace, "ENTRY_WORK", entry_work)
    dampings = []
    for _ in range(20):
        plant.run(1, load=0.0)
        dampings.append(plant.agent.controller.decision.search.damping)
    assert max(dampings) == MOST_DAMPING
    assert min(dampings[dampings.index(MOST_DAMPING) :]) < 1
