"""Resets, starts and stalls of a simulator that does not wait for commands. All times are made up.

Each state holds the truth about itself: its number, and how long it was held up on its way.
"""

from contextlib import suppress
from itertools import pairwise

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.timing.sampler import Sampler


class Simulator:
    """Sends its clock and a stamped state at each physics step, through a link that can stall."""

    def __init__(self, period=0.1, steps_per_sample=20, is_simulated=True):
        self.period = period
        self.step = period / steps_per_sample
        self.is_simulated = is_simulated
        self.samples = []
        problem = example("gazebo_cart", f"sample_time={period}")
        self.sampler = Sampler(problem, is_simulated, self.samples.append)
        self.time = 0.0
        self.real_time = 1000.0
        self.arrival = 0.0
        self.count = 0

    def run(self, seconds, stall=0.0, speed=1.0):
        """Return the samples of a stretch in whose first `stall` real seconds nothing arrives."""
        first = len(self.samples)
        self.arrival = max(self.arrival, self.real_time + stall)
        for _ in range(round(seconds / self.step)):
            self.time += self.step
            self.real_time += self.step / speed
            self.count += 1
            # A backlog drains ten times as fast as it grew.
            self.arrival = max(self.arrival + self.step / speed / 10, self.real_time)
            self.send(held_up=(self.arrival - self.real_time) * speed)
        return self.samples[first:]

    def send(self, held_up):
        if self.is_simulated:
            self.sampler.on_clock(self.time, self.arrival)
        now = self.time if self.is_simulated else self.arrival
        with suppress(MessageError):
            self.sampler.receive({0: self.count, 1: held_up}, self.time, now, self.arrival)


def longest_delay(samples):
    """Return the most that a state which began a transition was held up, in simulated seconds."""
    return max(before.state[1] for before, after in pairwise(samples) if after.follows)


@pytest.mark.parametrize("stall", [0.11, 0.45, 3.0])
@pytest.mark.parametrize("speed", [0.3, 1.0, 3.0])
@pytest.mark.parametrize(("period", "steps_per_sample"), [(0.1, 20), (0.1, 1), (0.01, 10)])
def test_the_burst_after_a_reset_makes_no_transition(period, steps_per_sample, speed, stall):
    simulator = Simulator(period, steps_per_sample)
    simulator.run(8.0, speed=speed)
    simulator.time = 0.0
    samples = simulator.run(stall + 8.0, stall / speed, speed)
    assert longest_delay(samples) < 0.25 * period
    assert all(sample.follows for sample in samples[-20:])


def test_nor_does_it_for_a_controller_on_the_wall_clock():
    simulator = Simulator(is_simulated=False)
    simulator.run(8.0)
    simulator.time = 0.0
    samples = simulator.run(4.0, stall=0.6)
    assert longest_delay(samples) < 0.025
    assert samples[-1].follows


@pytest.mark.parametrize("period", [0.1, 0.002])
def test_commands_get_time_to_reconnect_after_a_reset_that_shows_no_burst(period):
    simulator = Simulator(period, steps_per_sample=1)
    simulator.run(1.0)
    simulator.time = 0.0
    assert 0.5 < min(sample.time for sample in simulator.run(2.0) if sample.follows) < 1.3


def test_the_burst_at_the_start_makes_no_transition():
    samples = Simulator().run(3.0, stall=0.3)
    assert longest_delay(samples) < 0.025
    assert samples[-1].follows


@pytest.mark.parametrize(("steps_per_sample", "leap"), [(20, 0.0), (20, 5.0), (1, 5.0)])
def test_a_stall_costs_only_the_transitions_that_it_spoils(steps_per_sample, leap):
    simulator = Simulator(steps_per_sample=steps_per_sample)
    before = simulator.run(3.0)
    simulator.time += leap
    samples = simulator.run(3.0, stall=0.5)
    assert longest_delay([before[-1], *samples]) < 0.025
    assert all(sample.follows for sample in samples[7:])


def test_a_pause_costs_no_transition():
    simulator = Simulator()
    simulator.run(3.03)
    simulator.real_time += 60.0
    assert all(sample.follows for sample in simulator.run(2.0))


def test_transitions_resume_if_the_simulator_runs_faster_after_a_reset():
    simulator = Simulator()
    simulator.run(3.0)
    simulator.time = 0.0
    samples = simulator.run(60.0, speed=10.0)
    assert all(sample.follows for sample in samples[-100:])


def test_a_plant_in_lockstep_loses_no_transition_to_an_uneven_pace():
    simulator = Simulator(steps_per_sample=1)
    for speed in np.random.default_rng(0).lognormal(3.0, 1.0, 300):
        simulator.run(0.1, speed=speed)
    assert all(sample.follows for sample in simulator.samples[1:])
