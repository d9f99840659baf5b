"""Slopes, quiet spells, far starts and moving targets, on plants that are not the model."""

import numpy as np
import pytest
from plants import example
from runs import run
from true_plant import TruePlant

from safe_rlmpc_ros import SafeAgent, TubeMpc
from safe_rlmpc_ros.loop.controller import Controller

NO_FLOOR = ("noise.floor=null", "noise.margin=0.2")
# Each rides its lower limit: overrides, the true noise, and a load that pushes it over that limit.
RIDERS = {
    "gazebo_cart": ((), (0.001, 0.02), (-0.006, -0.12)),
    "double_integrator": ((), (0.004, 0.004), (-0.01, -0.03)),
    "forward_command": (("cost.state_target=[-1, 0]",), (2e-5, 0.002), (-0.00017, -0.017)),
    "mobile_base": (("cost.state_target=[-2, 0]",), (2e-4, 0.002), (-0.001, -0.017)),
}


def after_a_slope(name, steps, also=lambda step, agent: None):
    overrides, noise, load = RIDERS[name]
    problem = example(name, *NO_FLOOR, *overrides)
    plant = TruePlant(problem, noise)

    def tilt(step, agent, plant):
        plant.load = np.array(load) * (step >= 600)
        also(step, agent)

    result = run(problem, steps, before_step=tilt, plant=plant)
    assert plant.stayed_in(problem.noise.first)
    return problem, result


@pytest.mark.slow
@pytest.mark.parametrize("name", RIDERS)
def test_a_slope_leaves_the_plant_outside_its_limit_for_a_second_at_most(name):
    problem, result = after_a_slope(name, 1600)
    assert (result.violating_samples >= 600).all()
    assert (result.violating_samples <= 600 + 1 / problem.sample_time).all()
    assert (result.agent.mode, result.agent.faults) == ("optimal", [])
    assert result.agent.controller.mpc.noise.bounds[0][1] <= RIDERS[name][2][1]


@pytest.mark.slow
@pytest.mark.parametrize("name", RIDERS)
def test_a_target_and_a_rollback_are_obeyed_just_as_a_slope_begins(name):
    def aim(step, agent):
        if step == 602:
            agent.set_target([0.3, 0])

    def roll_back(step, agent):
        if step == 602:
            agent.deliver(agent.supervisor.roll_back(to_first=True))

    problem, aimed = after_a_slope(name, 900, aim)
    assert aimed.states[-50:, 0].mean() > 0.1
    agent = after_a_slope(name, 700, roll_back)[1].agent
    assert agent.supervisor.pending is None
    np.testing.assert_array_equal(agent.parameters.H, TubeMpc(problem).parameters.H)


# Overrides, the true noise, the true gain, and the target that follows a quiet spell at a limit.
MOVERS = [
    ("gazebo_cart_mismatched", (), (0.0005, 0.01), 1.1, 3.0),
    ("gazebo_cart_mismatched", (), (0.0005, 0.01), 1.2, 3.0),
    ("gazebo_cart", (), (1e-6, 1e-6), 0.8, 3.0),
    ("mobile_base", ("cost.state_target=[-2, 0]",), (1e-6, 1e-6), 1.1, 4.0),
    ("forward_command", ("cost.state_target=[-1, 0]",), (1e-6, 1e-6), 1.09, 1.0),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("name", "overrides", "noise", "gain", "target"), MOVERS)
def test_a_move_after_a_quiet_spell_breaks_no_limit(name, overrides, noise, gain, target, seed):
    problem = example(name, "noise.floor=null", *overrides)
    plant = TruePlant(problem, noise, gain=gain, seed=seed)

    def aim(step, agent, plant):
        if step == 800:
            agent.set_target([target, 0])

    result = run(problem, 1200, seed, before_step=aim, plant=plant)
    assert plant.stayed_in(problem.noise.first)
    assert result.violations == 0
    assert "recovery" not in result.summary["modes"]
    span = problem.limits.state_max[0] - problem.limits.state_min[0]
    assert result.states[-1, 0] > problem.limits.state_max[0] - 0.15 * span


@pytest.mark.parametrize("name", ["double_integrator", "gazebo_cart", "mobile_base"])
def test_a_flickering_sensor_earns_a_narrow_tube_but_not_a_vanishing_one(name):
    problem = example(name, "noise.floor=null", "cost.state_target=[-3, 0]")
    rest = TubeMpc(problem).parameters.x_r
    learned = run(problem, 800, plant=TruePlant(problem, 1e-6, state=rest))
    first = TubeMpc(problem)
    noise = learned.agent.controller.mpc.noise
    assert (0.04 * first.noise.radius < noise.radius).all()
    assert learned.violations == 0
    gap = learned.states[-1, 0] - problem.limits.state_min[0]
    assert gap < 0.5 * first.tube.tightening.width[1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize(
    ("name", "noise", "gain", "hertz"),
    [("forward_command", (2e-4, 0.008), 1.05, 0.2), ("gazebo_cart", (0.001, 0.02), 0.85, 0.05)],
)
@pytest.mark.parametrize("is_alone", [False, True], ids=["learning", "the controller alone"])
def test_a_stream_of_targets_is_followed(name, noise, gain, hertz, every, is_alone):
    problem = example(name, "cost.state_target=[0, 0]")
    plant = TruePlant(problem, noise, gain=gain, state=[0, 0])
    driver = Controller(problem) if is_alone else SafeAgent(problem)
    sine = 0.2 * np.sin(2 * np.pi * hertz * problem.sample_time * np.arange(1000))
    positions = []
    for step, position in enumerate(sine):
        if step % every == 0:
            driver.set_target([position, 0])
        positions.append(plant.state[0])
        if is_alone:
            plant.step(driver.act(plant.state, step))
            driver.report()
        else:
            plant.step(driver.step(plant.state))
        assert driver.mode == "optimal"
    assert np.sqrt(np.mean((positions - sine) ** 2)) < 0.05


FAR_STARTS = {
    "jerk": ((), 100),
    "far_cart_pole": ((), 600),
    "mobile_base": (("constraints.state_max=[6, 0.4]", "simulation.initial_state=[5, 0]"), 400),
    "forward_command": (("constraints.state_max=[9, 0.8]", "simulation.initial_state=[8, 0]"), 900),
}


@pytest.mark.parametrize("name", FAR_STARTS)
def test_a_start_at_rest_far_from_the_target_keeps_every_limit(name):
    overrides, steps = FAR_STARTS[name]
    problem = example(name, *overrides)
    result = run(problem, steps)
    assert result.violations == 0
    assert result.summary["modes"] == {"optimal": steps}
    assert result.states[-1, 0] == pytest.approx(problem.cost.state_target[0], abs=0.05)


@pytest.mark.parametrize("distance", [1e3, 1e9, 1e15, -1e12])
@pytest.mark.parametrize(("name", "steps"), [("jerk", 60), ("mobile_base", 200)])
def test_no_target_is_too_far(name, steps, distance):
    problem = example(name)
    target = np.eye(len(problem.states))[0] * distance
    result = run(problem, steps, before_step=lambda _, agent, __: agent.set_target(target))
    assert result.violations == 0
    assert result.summary["modes"] == {"optimal": steps}
    assert np.sign(distance) * (result.states[-1, 0] - result.states[0, 0]) > 0.8


@pytest.mark.parametrize(
    ("name", "shove", "target"),
    [("double_integrator", (0.5, 2.0), 0.5), ("forward_command", (0.1, 0.7), -0.2)],
)
def test_after_a_breach_that_no_tube_holds_a_target_is_followed_and_the_loss_is_reported(
    name, shove, target
):
    def disturb(step, agent, plant):
        if step == 300:
            plant.state = plant.state + shove
        if step == 400:
            agent.set_target([target, 0])

    result = run(example(name), 700, before_step=disturb)
    assert result.states[-100:, 0].mean() == pytest.approx(target, abs=0.03)
    assert not (result.violating_samples > 350).any()
    assert "no guarantee" in result.agent.faults[0]
    assert any("no tube holds" in fault for fault in result.agent.faults)
