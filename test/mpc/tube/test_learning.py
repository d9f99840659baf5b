"""Learning lowers the cost, whatever the method, the plant and its units."""

import numpy as np
import pytest
from plants import PUBLISHED, published, random_plant, target_beyond_a_limit
from runs import run

from safe_rlmpc_ros import Coordinates, Estimate, TubeMpc
from safe_rlmpc_ros.loop.protocol.messages import Proposal, Verdict
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.tube.learning.local_models import cost_model

METHODS = ["q_learning", "policy_gradient", "policy_search"]
NO_LEARNING = "learning.method=none"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_default_settings_come_close_to_the_bound(seed):
    errors = []

    def note_error(step, agent, plant):
        errors.append(agent.learner.td_error)

    result = run(published("double_integrator"), 3000, seed, before_step=note_error)
    assert result.violations == 0
    assert 4.07 < result.final_cost <= 4.12
    assert max(errors[-1000:]) < next(filter(None, errors)) / 10
    assert result.summary["v_hat_rises"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("update", "steps"), [("backtracking", 2000), ("constrained", 600)])
def test_every_method_learns_under_both_update_rules(method, update, steps):
    settings = (f"learning.method={method}", f"learning.update={update}")
    result = run(published("double_integrator", *settings), steps)
    assert result.violations == 0
    assert result.final_cost <= 4.3


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_estimator_learns_with_no_help_from_the_model_of_the_cost(method):
    alone = (f"learning.method={method}", "learning.progress=0", "learning.refuse_worse=false")
    result = run(published("double_integrator", *alone), 2000)
    assert result.violations == 0
    assert result.final_cost <= 4.5


def test_a_constrained_update_is_made_at_every_step_and_is_never_held_back():
    result = run(published("double_integrator", "learning.update=constrained"), 100)
    assert result.summary["updates_applied"] == 100 - 21
    assert {verdict.decision for verdict in result.sent(Verdict)} == {"granted"}


@pytest.mark.slow
def test_a_settled_learner_switches_seldom_but_fits_the_value_to_every_batch():
    result = run(published("double_integrator"), 3000)
    versions = [tick.version for tick in result.sent(Tick)]
    assert 1 <= versions[-1] - versions[-1000] <= 25
    # Each fit takes 5% off the error, so the fifty or so proposals alone would leave 8%.
    errors = [proposal.td_error for proposal in result.sent(Proposal)]
    assert errors[-1] < errors[0] / 100


@pytest.mark.slow
def test_noise_that_creeps_up_wakes_a_resting_learner_before_it_breaches():
    generator = np.random.default_rng(0)
    sizes = 0.01 * 1.001 ** np.maximum(np.arange(3000) - 2000, 0)
    noise = (size * generator.choice([-1, 1], 2) for size in sizes)
    result = run(published("double_integrator"), 3000, noise=noise)
    assert result.summary["breaches"] == 0
    assert result.agent.parameters.m.min() > 0.025


def assert_most_of_the_cost_is_removed(make_problem):
    fixed = run(make_problem(NO_LEARNING), 800)
    best = run(make_problem(NO_LEARNING, "mpc.state_reference=null"), 800)
    learned = run(make_problem(), 800)
    assert learned.violations == 0
    assert best.final_cost < fixed.final_cost
    assert fixed.final_cost - learned.final_cost >= 0.8 * (fixed.final_cost - best.final_cost)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED[1:])
def test_published_plants_approach_a_target_beyond_a_limit(name):
    target = target_beyond_a_limit(name)
    assert_most_of_the_cost_is_removed(lambda *settings: published(name, *target, *settings))


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 2, 3, 5, 8, 12])
def test_random_plants_approach_a_target_beyond_a_limit(states):
    assert_most_of_the_cost_is_removed(lambda *settings: random_plant(0, states, True, settings))


@pytest.mark.slow
@pytest.mark.parametrize("plant", [*PUBLISHED[1:], 1, 2, 4, 12])
def test_learning_does_no_harm(plant):
    def make(*settings):
        is_named = isinstance(plant, str)
        return published(plant, *settings) if is_named else random_plant(1, plant, False, settings)

    assert run(make(), 700).final_cost <= 1.05 * run(make(NO_LEARNING), 700).final_cost


def test_exploration_perturbs_only_while_the_mpc_stays_feasible():
    result = run(published("double_integrator", "learning.exploration=0.05"), 1000)
    assert result.violations == 0
    assert result.summary["modes"] == {"optimal": 1000}
    bold = ("learning.exploration=0.5", "mpc.state_reference=null", NO_LEARNING)
    fixed = run(published("double_integrator", *bold), 500)
    assert fixed.violations == 0
    mpc = TubeMpc(fixed.agent.problem)
    explored = [not np.allclose(t.action, mpc.solve(t.state).action) for t in fixed.sent(Tick)]
    assert 0.2 < np.mean(explored) < 0.99
    assert all(mpc.solve(tick.state, tick.action).feasible for tick in fixed.sent(Tick))


class Pushing:
    """An estimator of a user's own, which wants less weight on position."""

    sign = 1.0

    def estimate(self, coordinates, batch):
        weight = np.zeros((1, 3, 3))
        weight[0, 0, 0] = self.sign
        return Estimate(coordinates.project({"H": weight})[0])


@pytest.mark.sweep
def test_steps_to_the_edge_of_the_cone_keep_h_positive_definite_and_can_be_undone():
    problem = published("double_integrator", "learning.refuse_worse=false", "learning.batch=5")
    estimator = Pushing()

    def relent(step, agent, plant):
        estimator.sign = 1.0 if step < 900 else -1.0

    result = run(problem, 1000, estimator=estimator, before_step=relent)
    weights = [proposal.parameters.H for proposal in result.sent(Proposal)]
    assert min(H[0, 0] for H in weights) < 0.1 * weights[0][0, 0]
    assert all(np.linalg.eigvalsh(H)[0] > 0 for H in weights)
    assert result.violations == 0
    assert result.sent(Tick)[-1].version > result.sent(Tick)[-20].version


def test_a_harmful_estimator_cannot_raise_the_cost():
    problem = published("double_integrator", "cost.state_target=[0, 0]")
    harmed = run(problem, 800, estimator=Pushing())
    fixed = run(published("double_integrator", "cost.state_target=[0, 0]", NO_LEARNING), 800)
    assert harmed.final_cost <= 1.01 * fixed.final_cost


class Skewing:
    """Wants the reference nearer the target, and a facet turned that does nothing for the cost."""

    def estimate(self, coordinates, batch):
        normals = np.zeros((1, 4, 2))
        normals[0, 3, 0] = 100.0
        gradient = {"x_r": np.array([[1.0, 0]]), "u_r": np.zeros((1, 1)), "M": normals}
        return Estimate(coordinates.project({**gradient, "m": np.zeros((1, 4))})[0])


@pytest.mark.slow
def test_the_noise_set_is_not_skewed_at_the_expense_of_the_feasible_set():
    problem = published("double_integrator", "learning.progress=0.01", "learning.batch=5")
    learned = TubeMpc(problem, run(problem, 1000, estimator=Skewing()).agent.parameters)
    assert learned.noise.radius.max() < 0.03
    assert learned.solve([0.8, 0]).feasible


def test_the_predicted_cost_matches_a_long_run_under_biased_noise():
    bias = ("simulation.noise={min: [0, -0.02], max: [0.03, 0.01]}", "cost.state_target=[0, 0]")
    # The prediction is for θ by itself, without the aim that makes up for a load.
    result = run(published("double_integrator", NO_LEARNING, "mpc.offset_free=false", *bias), 6000)
    controller = result.agent.controller
    predicted = controller.mpc.expected_cost(controller.monitor.evidence, np.zeros(2))
    assert predicted == pytest.approx(np.mean([t.cost for t in result.sent(Tick)[200:]]), rel=0.03)

    coordinates = Coordinates(controller.mpc, controller.monitor.evidence)
    _, slope = cost_model(coordinates, np.zeros(2), controller.monitor.evidence, predicted)
    step = 1e-6 * np.random.default_rng(0).normal(size=coordinates.size)
    ahead, behind = (
        TubeMpc(result.agent.problem, coordinates.move(sign * step)).expected_cost(
            controller.monitor.evidence, np.zeros(2)
        )
        for sign in (1, -1)
    )
    assert slope @ step == pytest.approx((ahead - behind) / 2 / predicted, rel=1e-4)
