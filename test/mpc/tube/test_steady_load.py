"""A steady load leaves a linear model no offset, and noise is not taken for one."""

import numpy as np
import pytest
from scenarios.linear_load import NO_CORRECTION, NO_LEARNING, REVERSAL, Cart, tank_levels
from scipy.signal import lfilter

from safe_rlmpc_ros.mpc.load import LoadEstimate

# What the load of 0.3 N leaves under the cart's feedback alone, in metres.
UNCORRECTED = 0.079


def estimates(residuals):
    estimate = LoadEstimate(np.full(residuals.shape[1], 1e-10))
    values = np.zeros_like(residuals)
    for row, residual in zip(values, residuals, strict=True):
        estimate.add(residual)
        if estimate.value is not None:
            row[:] = estimate.value
    return values


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_noise_of_zero_mean_is_no_load(memory):
    white = np.random.default_rng(0).uniform(-1, 1, (4000, 3))
    assert not estimates(lfilter([1], [1, -memory], white, axis=0)).any()


def test_the_estimate_forgets_a_load_that_reverses_or_goes_and_a_glitch():
    load = np.repeat([3.0, -3.0, 0.0], 400)[:, None]
    residuals = load + np.random.default_rng(1).uniform(-1, 1, load.shape)
    residuals[100] = 1e6
    values = estimates(residuals)
    assert values[300:400] == pytest.approx(load[300:400], abs=0.2)
    assert values[600:800] == pytest.approx(load[600:800], abs=0.2)
    assert not values[1000:].any()


def test_the_key_turns_the_correction_off():
    assert Cart().run(NO_LEARNING, NO_CORRECTION).offset == pytest.approx(-UNCORRECTED, rel=0.01)


@pytest.mark.parametrize(
    ("cart", "overrides"),
    [
        (Cart(), []),
        (Cart("target", mass=0.85, delay=2), [NO_LEARNING]),
        (Cart(encoder=1e-4), [NO_LEARNING]),
        (Cart("trajectory", encoder=1e-4, delay=1), [NO_LEARNING]),
        (Cart("trajectory", spring=2.0), [NO_LEARNING]),
        # The input that bears the load has a weight, which must not buy an offset.
        (Cart(place=0.0, spring=2.0), []),
    ],
)
def test_a_load_that_reverses_leaves_under_a_hundredth_of_its_offset(cart, overrides):
    run = cart.run(*overrides)
    assert abs(run.offset) < 0.01 * UNCORRECTED
    assert run.modes == {"optimal"}
    assert not run.violations
    assert not run.agent.faults


def test_what_was_learned_against_a_load_leaves_no_offset_once_it_has_gone():
    run = Cart().run(samples=REVERSAL)
    agent = run.agent
    assert agent.parameters.x_r[0] < 0.2 - UNCORRECTED / 2
    state = run.states[-1]
    for _ in range(200):
        state = agent.problem.model.predict(state, agent.step(state))
    assert state[0] == pytest.approx(0.2, abs=0.01 * UNCORRECTED)


def test_a_given_reference_is_held_in_place_of_the_target():
    run = Cart().run(NO_LEARNING, "mpc.state_reference=[0.1, 0]")
    assert run.states[-1, 0] == pytest.approx(0.1, abs=0.01 * UNCORRECTED)


def test_nothing_winds_up_while_a_limit_keeps_the_plant_from_its_target():
    cart = Cart("target", place=3.0, load=-0.3)
    run = cart.run(NO_LEARNING, samples=REVERSAL)
    assert not run.violations
    agent = run.agent
    agent.set_target([0, 0])
    state = run.states[-1]
    positions = []
    for _ in range(40):
        state = cart.after(state, agent.step(state)[0] + cart.load)
        positions.append(state[0])
    assert min(positions) > -0.05
    assert abs(positions[-1]) < 0.1 * UNCORRECTED


def test_a_cart_stuck_in_dry_friction_neither_hunts_nor_counts_as_deaf():
    run = Cart(place=0.4, load=0.0, friction=0.3).run(samples=400)
    assert np.ptp(run.states[200:, 0]) == 0
    assert not run.agent.faults


def test_noise_of_zero_mean_changes_no_command():
    cart = Cart(load=0.0, noise=0.3)
    assert cart.run().commands == pytest.approx(cart.run(NO_CORRECTION).commands, abs=1e-9)


def test_nonlinear_tanks_settle_within_their_sensors_noise():
    agent, levels = tank_levels(0.5, NO_LEARNING, samples=500)
    assert np.abs(levels[400:, 1] - 0.5).max() < 0.005
    assert not agent.faults
