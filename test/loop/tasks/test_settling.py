"""While the observer settles, the plant is held at least as well as a constant input holds it."""

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.sets.observer import observer_of

SENSOR = 0.005
TANKS = ("cost.input_weight=[100]",)
# A heater's element and the room that it warms, in tens of degrees above the outside.
ROOM = (
    "model={continuous: true, A: [[-0.05, 0.02], [0.01, -0.02]], B: [[1], [0]]}",
    "constraints={h1: [0, 4], h2: [0, 2], q: [0, 0.2]}",
    "cost={state_weight: [0, 1], input_weight: [100], state_target: [1.6, 0.8]}",
    "noise={min: [-0.002, -0.002], max: [0.002, 0.002]}",
)


def tanks(levels, inflow):
    outflows = 0.03 * np.sqrt(levels)
    return np.array([inflow - outflows[0], outflows[0] - outflows[1]])


def room(warmth, power):
    return np.array(
        [power - 0.05 * warmth[0] + 0.02 * warmth[1], 0.01 * warmth[0] - 0.02 * warmth[1]]
    )


def largest_move(slope, start, leak, samples, control):
    generator = np.random.default_rng(0)
    state = np.array(start)
    largest = 0.0
    for _ in range(samples):
        (command,) = control(state[1:] + generator.uniform(-SENSOR, SENSOR))
        for _ in range(10):
            state = state + 0.2 * slope(state, command)
        state[1] -= leak
        largest = max(largest, abs(state[1] - start[1]))
    return largest


@pytest.mark.parametrize("leak", [0.0, 0.0015])
@pytest.mark.parametrize(
    ("overrides", "slope", "start", "holding"),
    [
        (TANKS, tanks, [0.8, 0.8], 0.03 * 0.8**0.5),
        ((*TANKS, "cost.input_target=[0]"), tanks, [0.8, 0.8], 0.03 * 0.8**0.5),
        (ROOM, room, [1.6, 0.8], 0.064),
    ],
    ids=["tanks", "tanks whose input is costly", "room"],
)
def test_settling_does_no_worse_than_the_input_that_holds(overrides, slope, start, holding, leak):
    problem = example("linear_tanks", *overrides)
    samples = observer_of(problem).settling
    assert samples > 30
    constant = largest_move(slope, start, leak, samples, lambda _: [holding])
    settling = largest_move(slope, start, leak, samples, SafeAgent(problem).step)
    # Where the plant is to stay is known only as well as the sensor tells it.
    assert settling <= max(constant, 1.2 * SENSOR)
