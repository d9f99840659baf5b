"""What lies between a controller and the simulated plant: sensors, and commands that come late."""

import itertools

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros.simulation.plant import Plant


def joint(*overrides):
    """With B = 1 and no noise, each step of the angle is the input that acted in it."""
    exact = "simulation={initial_state: [0], noise: {min: [0], max: [0]}}"
    plant = ("sample_time=0.1", "model.B=[[1]]", "constraints.input_rate=[20]")
    return example("wrapped_joint", *plant, exact, *overrides)


def acted(plant, commands):
    return np.diff([plant.state[0], *(plant.step(np.array([each]))[0] for each in commands)])


def test_a_measurement_has_the_sensors_order_and_their_errors_and_holds_for_a_sample():
    sensors = "sensors={velocity: {noise: 0.01}, position: {noise: 0.001}}"
    plant, exact = (Plant(example("forward_command", *each)) for each in ([sensors], []))
    errors = []
    for _ in range(300):
        assert plant.measurement.tolist() == plant.measurement.tolist()
        errors.append(plant.measurement - plant.state[::-1])
        assert exact.measurement.tolist() == exact.state.tolist() == plant.state.tolist()
        plant.step(np.ones(1)), exact.step(np.ones(1))
    shares = np.abs(errors).max(axis=0) / [0.01, 0.001]
    assert ((shares > 0.95) & (shares <= 1)).all()


def test_an_angle_wraps_in_the_measurement_only():
    plant = Plant(joint("angles=[angle]"))
    acted(plant, [1.0] * 4)
    assert (plant.state[0], plant.measurement[0]) == pytest.approx((4, 4 - 2 * np.pi))


@pytest.mark.parametrize("delay", [0, 2])
def test_late_commands_act_as_on_a_fine_clock(delay):
    generator = np.random.default_rng(0)
    commands = generator.uniform(-1, 1, 60)
    late = generator.integers(0, 26, 60)
    problem = joint("safety.lateness=0.25", f"model.delay={delay}")
    # In hundredths of a second. No command overtakes another.
    arrivals = np.maximum.accumulate(10 * (np.arange(60) + delay) + late)
    held = np.append(0.0, commands)[arrivals.searchsorted(np.arange(600), "right")]
    plant = Plant(problem, lateness=iter(late / 100))
    assert acted(plant, commands) == pytest.approx(held.reshape(60, 10).mean(axis=1))


def test_the_declared_lateness_is_drawn_and_never_exceeded():
    commands = np.tile([1.0, 0.0], 200)
    problem = joint("safety.lateness=0.04")
    late_shares = np.abs(acted(Plant(problem), commands) - commands)
    assert late_shares.min() < 0.02 and 0.38 < late_shares.max() <= 0.4
    assert acted(Plant(problem, lateness=itertools.repeat(0.0)), commands) == pytest.approx(
        commands
    )
