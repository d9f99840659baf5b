"""Whole days on random robots that are not their models, with default settings."""

import numpy as np
import pytest
from random_days import PERIOD, SPELL, random_robot, working_day
from runs import run

# Of a state's range. The feedback has no integrator, so a wrong model leaves an offset at rest.
REACHED = 0.05


def live(seed, load_share=0.0, loads=lambda step: 0):
    robot = random_robot(seed, load_share)
    generator = np.random.default_rng(seed)
    targets, deadlines = working_day(robot, generator)
    plant = robot.plant(robot.rest(generator, 0.6 * (seed % 2)), seed)

    def each_step(step, agent, plant):
        if step == 0 or (targets[step] != targets[step - 1]).any():
            agent.set_target(targets[step])
        plant.load = loads(step) * robot.load

    result = run(robot.problem, len(targets), seed, before_step=each_step, plant=plant)
    assert plant.stayed_in(robot.problem.noise.first)
    misses = [result.states[end - 20 : end].mean(axis=0) - targets[end] for end in deadlines]
    stream = slice(4 * SPELL, 5 * SPELL)
    went, asked = (each[stream] - each[stream].mean(axis=0) for each in (result.states, targets))
    assert np.vdot(went, asked) > 0.6 * np.linalg.norm(went) * np.linalg.norm(asked)
    return result, np.abs(misses / (2 * robot.problem.limits.state_max)).max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_no_limit_breaks_and_every_reachable_target_is_reached(seed):
    result, miss = live(seed)
    assert result.violations == 0
    assert "recovery" not in result.summary["modes"]
    assert miss < REACHED
    assert result.agent.faults == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 21))
def test_after_each_new_load_the_plant_is_within_its_limits_in_a_second_and_stays(seed):
    # Both come after a long rest at a limit. The second reverses the first.
    first = 2 * SPELL - 80
    second = 3 * SPELL - 60
    result, _ = live(seed, 0.15, lambda step: (step >= first) - 2 * (step >= second))
    since = result.violating_samples[:, None] - [first, second]
    assert ((since >= 0) & (since <= 1 / PERIOD)).any(axis=1).all()
    assert (result.agent.mode, result.agent.faults) == ("optimal", [])
