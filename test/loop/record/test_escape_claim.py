"""The escape bound is given only while its premise stands."""

import numpy as np
import pytest
from plants import example
from runs import run
from true_plant import TruePlant

NOISE = [0.0005, 0.01]


def summary(steps, gain=1.0, before_step=None, seed=0):
    problem = example("gazebo_cart_mismatched", "cost.state_target=[0, 0]")
    plant = TruePlant(problem, NOISE, gain=gain, state=[0, 0], seed=seed)
    return run(problem, steps, plant=plant, before_step=before_step).summary


@pytest.mark.parametrize("seed", range(3))
def test_independent_residuals_get_a_bound_that_says_how_far_it_reaches(seed):
    found = summary(800, seed=seed)
    assert found["escape_bound"] < 0.1
    assert "no larger moves" in found["escape_premise"]


def test_it_is_withheld_as_soon_as_the_plant_leaves_its_rest():
    def move(step, agent, _):
        if step == 800:
            agent.set_target([3.0, 0.0])

    found = summary(801, gain=1.1, before_step=move)
    assert found["escape_bound"] == 1
    assert "far from where it has been" in found["escape_premise"]


def test_it_is_withheld_if_residuals_are_the_models_error():
    found = summary(800, gain=1.5)
    assert found["escape_bound"] == 1
    assert "depend on the state or the input" in found["escape_premise"]


def test_it_is_withheld_if_a_load_drifts():
    def drift(step, _, plant):
        plant.load = np.array([0.0, 0.005 * np.sin(step / 30)])

    found = summary(800, before_step=drift)
    assert found["escape_bound"] == 1
    assert "depend on" in found["escape_premise"]
