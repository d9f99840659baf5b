"""Working days with default settings. The benchmarks run all seeds and corners."""

from importlib.util import find_spec

import numpy as np
import pytest
from scenarios.days import ARM_IN_MUJOCO, DAYS, cart_pole_in_mujoco, nonlinear_plant, work

# What a prototype of the same method cost on these days.
COSTS = {"cart_pole": 10.80, "two_link_arm": 149.9, "planar_quadrotor": 11.66}


def assert_safe(day):
    assert day.violations == day.summary["breaches"] == day.summary["reopenings"] == 0
    assert "recovery" not in day.modes


@pytest.mark.slow
@pytest.mark.parametrize("name", COSTS)
def test_a_bundled_plant_learns_its_unknowns_and_reaches_every_target(name):
    in_mujoco = []
    if name != "planar_quadrotor" and all(map(find_spec, ("mujoco", "gymnasium"))):
        in_mujoco = [cart_pole_in_mujoco() if name == "cart_pole" else ARM_IN_MUJOCO]
    problem = nonlinear_plant(name, *in_mujoco)
    day = work(problem, DAYS[name])
    assert_safe(day)
    assert max(day.misses) < 0.04
    assert day.cost < 1.15 * COSTS[name]
    assert day.width(problem.simulation.unknowns) < 0.25
    assert day.agent.controller.decision.tube.is_proved or name == "planar_quadrotor"


@pytest.mark.sweep
def test_the_arm_is_slower_with_the_full_range_and_still_gets_there():
    schedule = (100, [[0, 0], [1, -1.5]])
    costs = {}
    for method in ("none", "set_membership"):
        day = work(
            nonlinear_plant("two_link_arm", f"learning.method={method}"), schedule, 0, np.ones(1)
        )
        assert_safe(day)
        assert max(day.misses) < 0.04
        costs[method] = day.cost
        assert (day.agent.unknowns["load"] == (0, 1)) == (method == "none")
    assert costs["set_membership"] < 0.97 * costs["none"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "schedule"),
    [
        ("tanks", (270, [[0, 0.5]])),
        ("joint", (100, [[2.5], [0]])),
        ("quadrotor", (90, [[-2.5, 1, 0]])),
    ],
)
def test_other_plants_run_untuned_at_a_corner_of_their_ranges(name, schedule):
    problem = nonlinear_plant(name)
    truth = np.array([problem.equations.high[0], problem.equations.low[1]])
    day = work(problem, schedule, 1, truth)
    assert_safe(day)
    assert max(day.misses) < 0.04
    assert day.width(truth) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["model.delay=2"],
        ["mpc.solver=osqp"],
        ["learning.exploration=0.05"],
        ["learning.update=constrained"],
        ["constraints.mixed={C: [[1, 0.5]], max: [1.1]}"],
        ["constraints.state_min=[-1, null]", "constraints.state_max=[1.0e+6, null]"],
        ["simulation.initial_state=null"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_other_settings_keep_the_limits_and_learn(overrides):
    problem = nonlinear_plant("slider", *overrides)
    day = work(problem, (50, [[0.5], [-1.5]]))
    assert_safe(day)
    assert max(day.misses) < 0.04
    assert day.width(problem.simulation.unknowns) < 0.25


@pytest.mark.slow
def test_a_limit_that_is_an_expression_holds_for_a_linear_model_too():
    circle = "constraints.expressions=[position^2 + velocity^2 <= 0.09]"
    problem = nonlinear_plant("forward_command", circle)
    day = work(problem, (120, [[2.0], [-2.0]]))
    assert_safe(day)
    assert 0.28 < np.hypot(*day.states.T).max() <= 0.3
    assert day.states[-1, 0] < -0.2
