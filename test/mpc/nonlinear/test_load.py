"""A steady load leaves no offset, on plants that are not the controller's model."""

import numpy as np
import pytest
from scenarios.days import nonlinear_plant
from scenarios.loads import TARGET, LoadedPlant, loaded_problem

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.simulation.plant import Plant


def offset_after_a_reversal(name, *overrides, is_declared):
    plant = LoadedPlant(name, loaded_problem(name, *overrides, is_declared=is_declared))
    plant.run(50, load=0.5, drift=5e-5)
    positions = plant.run(150, load=-0.5, drift=-5e-5)
    assert "recovery" not in plant.modes
    return np.abs(positions[-30:] - TARGET).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "is_declared"),
    [("pendulum", "set_membership", True), ("cart", "none", True), ("cart", "none", False)],
)
def test_the_offset_falls_a_hundredfold(name, method, is_declared):
    learning = f"learning.method={method}"
    plain = offset_after_a_reversal(
        name, learning, "mpc.offset_free=false", is_declared=is_declared
    )
    assert plain > 0.02
    assert offset_after_a_reversal(name, learning, is_declared=is_declared) < 0.01 * plain


def test_a_long_wait_at_a_limit_winds_nothing_up():
    returns = []
    for wait in (80, 240):
        plant = LoadedPlant("cart", loaded_problem("cart", is_declared=False), target=3.0)
        assert plant.run(wait, load=0.5).max() <= 1.0
        plant.agent.set_target([0.0, 0.0])
        returns.append(plant.run(40, load=0.5))
    assert returns[0][-1] < 0.3
    np.testing.assert_allclose(*returns, atol=2e-3)


def test_a_knock_is_not_taken_for_a_load():
    plant = LoadedPlant("cart", loaded_problem("cart", is_declared=False), target=0.0)
    plant.run(5, load=0.0)
    plant.run(1, load=20.0)
    plant.agent.step(plant.state)
    assert np.abs(plant.agent.controller.monitor.predictor.load).max() < 1e-6


def test_a_plant_that_is_stopped_against_gravity_stays_where_it_is():
    plant = LoadedPlant("pendulum", loaded_problem("pendulum"))
    before = plant.run(100, load=0.3)[-1]
    plant.agent.stop()
    np.testing.assert_allclose(plant.run(40, load=0.3), before, atol=2e-3)


def test_a_base_that_stands_still_by_itself_gets_the_same_commands():
    commands = []
    for flag in ("true", "false"):
        problem = nonlinear_plant("diff_drive", f"mpc.offset_free={flag}")
        agent = SafeAgent(problem)
        plant = Plant(problem, seed=0)
        commands.append([])
        for _ in range(15):
            commands[-1].append(agent.step(plant.state))
            plant.step(commands[-1][-1])
    assert np.abs(commands[0]).max() > 0.1
    np.testing.assert_allclose(*commands, atol=1e-9)
