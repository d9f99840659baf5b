"""A rollback changes what was learned, and not where the plant goes."""

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.simulation.plant import Plant

# Samples to learn in, the file's target, and the new one.
PLANTS = {
    "double_integrator": (150, [0.6, 0.0], [-0.5, 0.0]),
    "nonlinear/joint": (70, [1.0, 0.0], [0.2, 0.0]),
}


def drive(agent, plant, samples):
    return np.array([plant.step(agent.step(plant.measurement))[0] for _ in range(samples)])


@pytest.mark.slow
@pytest.mark.parametrize("to_first", [False, True])
@pytest.mark.parametrize("name", PLANTS)
def test_the_plant_stays_at_a_new_target(name, to_first):
    samples, old, new = PLANTS[name]
    problem = example(name, f"cost.state_target={old}")
    agent = SafeAgent(problem)
    plant = Plant(problem)
    first = agent.parameters
    drive(agent, plant, samples)
    agent.deliver(agent.supervisor.set_paused(True))
    agent.set_target(new)
    assert drive(agent, plant, 120)[-1] == pytest.approx(new[0], abs=0.1)
    learned = agent.parameters

    agent.deliver(agent.supervisor.roll_back(to_first))
    assert np.abs(drive(agent, plant, 80) - new[0]).max() < 0.15
    assert agent.supervisor.pending is None

    def knowledge(theta):
        names = ("low", "high") if problem.equations else ("H", "m")
        return [getattr(theta, each).tolist() for each in names]

    assert knowledge(agent.parameters) != knowledge(learned)
    assert not to_first or knowledge(agent.parameters) == knowledge(first)


def test_a_plant_that_was_stopped_stays():
    problem = example("forward_command", "cost.state_target=[0.3, 0]")
    agent = SafeAgent(problem)
    plant = Plant(problem, state=np.array([-0.3, 0.0]))
    agent.stop()
    rest = drive(agent, plant, 150)[-1]
    agent.deliver(agent.supervisor.roll_back(to_first=True))
    assert np.abs(drive(agent, plant, 100) - rest).max() < 0.02
