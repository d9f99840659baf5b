"""Which states the controller acts on, and which make transitions. All times are made up."""

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros import Polytope
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.timing.delivery import Delivery
from safe_rlmpc_ros.timing.held_command import HeldCommand
from safe_rlmpc_ros.timing.sampler import Sample, Sampler

PROBLEM = example("double_integrator")
T = PROBLEM.sample_time


def sampler_with_samples(is_simulated=False):
    samples = []
    return Sampler(PROBLEM, is_simulated, samples.append), samples


def feed(arrivals, stamps=None):
    """Return the samples of a stream whose k-th state is (k, 0)."""
    sampler, samples = sampler_with_samples()
    for k, arrival in enumerate(arrivals):
        count = len(samples)
        sampler.receive({0: k, 1: 0}, None if stamps is None else stamps[k], arrival, arrival)
        if len(samples) > count:
            sampler.answered(0.0)
    return samples


@pytest.mark.parametrize("seed", range(10))
def test_a_jittery_stream_at_the_sample_rate_loses_no_state(seed):
    lateness = np.random.default_rng(seed).exponential(0.3 * T, 2000)
    lateness[500] = 15 * T
    arrivals = np.maximum.accumulate(T * np.arange(2000) + lateness) + 1e-6 * np.arange(2000)
    samples = feed(arrivals)
    assert len(samples) == 2000
    assert all(
        abs(gap - T) <= 0.25 * T
        for gap, s in zip(np.diff(arrivals), samples[1:], strict=True)
        if s.follows
    )


@pytest.mark.parametrize("ratio", [2, 2.9, 5, 10, 100])
def test_a_faster_stream_is_thinned_to_the_sample_rate(ratio):
    count = round(300 * ratio)
    jitter = np.random.default_rng(0).uniform(0, 0.2, count)
    samples = feed((np.arange(count) + jitter) * T / ratio)[10:]
    assert np.diff([s.time for s in samples]).mean() == pytest.approx(T, rel=0.035)
    assert np.mean([s.follows for s in samples]) > 0.9


def test_a_backlog_of_well_stamped_states_makes_no_transition():
    stamps = 1000 + T * np.arange(60)
    arrivals = np.where((stamps > stamps[9]) & (stamps < stamps[15]), stamps[15], stamps) + 0.01
    follows = [sample.follows for sample in feed(arrivals, stamps)]
    assert all(follows[1:11]) and not any(follows[11:16]) and all(follows[17:])


def test_a_slow_answer_makes_no_transition():
    sampler, samples = sampler_with_samples()
    for k, delay in enumerate([0.1, 0.1, 0.9, 0.1, 0.1]):
        sampler.receive({0: k, 1: 0}, None, k * T, k * T)
        sampler.answered(delay * T)
    assert [sample.follows for sample in samples] == [False, True, True, False, True]


def test_parts_of_different_samples_are_never_joined():
    sampler, samples = sampler_with_samples()
    # The first part to arrive is the second of its sample, and one is lost later.
    for k, index in [(k, i) for k in range(10) for i in (0, 1) if (k, i) not in ((0, 0), (5, 1))]:
        sampler.receive({index: k}, 1 + k * T + index * 0.01, k * T, k * T)
    assert [sample.state for sample in samples] == [[k, k] for k in (1, 2, 3, 4, 6, 7, 8, 9)]
    assert [sample.follows for sample in samples].count(False) == 2


def test_old_stamps_are_refused_until_they_are_the_only_ones():
    sampler, samples = sampler_with_samples()
    for k in range(60):
        now = 1000 + k * T
        if k < 20:
            sampler.receive({0: k, 1: 0}, now, now, now)
        if k < 39:
            with pytest.raises(MessageError, match="stale"):
                sampler.receive({0: -1, 1: 0}, now - 30, now, now)
        elif k > 39:
            sampler.receive({0: k, 1: 0}, now - 30, now, now)
    assert [sample.state[0] for sample in samples] == [*range(20), *range(40, 60)]
    assert [sample.follows for sample in samples[20:]] == [False] * 11 + [True] * 9


def test_a_state_that_overtakes_its_clock_waits_for_it():
    sampler, samples = sampler_with_samples(is_simulated=True)
    for k in range(1, 20):
        if k % 3:
            sampler.on_clock(k * T, k)
        sampler.receive({0: k, 1: 0}, None, (k - (k % 3 == 0)) * T, k)
        if k % 3 == 0:
            sampler.on_clock(k * T, k + 0.01)
    assert [(s.state[0], s.time) for s in samples] == [(k, k * T) for k in range(1, 20)]
    assert all(sample.follows for sample in samples[1:])


def test_a_clock_that_repeats_once_does_not_leave_the_controller_a_step_behind():
    sampler, samples = sampler_with_samples(is_simulated=True)
    for k in range(1, 12):
        clock = (k - (k >= 5)) * T
        if k != 5:
            sampler.on_clock(clock, k)
        sampler.receive({0: k, 1: 0}, None, clock, k + 0.001)
    assert [s.state[0] for s in samples] == [1, 2, 3, 4, *range(6, 12)]
    assert [s.state[0] for s in samples if not s.follows] == [1, 6]


def test_an_unchanged_state_that_overtakes_its_clock_is_still_answered():
    sampler, samples = sampler_with_samples(is_simulated=True)
    sampler.on_clock(T, 0.0)
    for steady in (0.0, 0.001):
        sampler.receive({0: 0, 1: 0}, None, T, steady)
    sampler.on_clock(2 * T, 0.002)
    sampler.poll(0.1)
    assert [sample.time for sample in samples] == [T, 2 * T]


def test_commands_that_have_no_subscriber_make_no_transition():
    delivery = Delivery(PROBLEM, is_simulated=False)
    assert not delivery.is_connected(0.0)
    delivery.on_match(True, 0.0)
    assert [delivery.is_connected(steady) for steady in (0.0, 1.0)] == [False, True]
    delivery.on_match(False, 1.0)
    assert not delivery.is_connected(2.0)


def test_a_breach_is_put_down_to_a_late_command_only_if_everything_fits():
    delivery = Delivery(PROBLEM, False)
    controller = Controller(PROBLEM)
    states = [np.array([0.3, 0.0]), np.array([-0.3, 0.0])]
    commands = []
    for state in states:
        commands.append(controller.act(state, 0.0))
        delivery.on_tick(controller.report()[-1])
    held, obeyed = (PROBLEM.model.predict(states[-1], command) for command in commands)

    def was_held(state, is_steady):
        sample = Sample(0.0, state.tolist(), True, 0, is_steady)
        noise = Polytope.box([-0.04] * 2, [0.04] * 2)
        return delivery.was_held(sample, noise, controller.mpc.parameters)

    assert was_held(held, is_steady=False)
    assert not was_held(held, is_steady=True)
    assert not was_held(obeyed, is_steady=False)
    assert not was_held(obeyed + 0.1, is_steady=False)


@pytest.mark.parametrize(
    ("changes", "clock_step", "applied"),
    [
        ([], 0.0, 1.0),
        ([(0.1, 3.0)], 0.0, 3.0),
        ([(0.1, 3.0), (0.99, 7.0)], 0.0, 3.0),
        ([(0.5, 3.0)], 0.0, 2.0),
        ([(0.0, 3.0)], 1.0, 3.0),
        ([(1.0, 3.0)], 1.0, None),
    ],
)
def test_a_shadow_takes_the_input_that_was_held(changes, clock_step, applied):
    held = HeldCommand(1, slack=0.25)
    held.receive({0: 1.0}, -0.5, 0.0)
    assert held.take(0.0) is None
    for time, value in changes:
        held.receive({0: value}, time, clock_step)
    assert held.take(1.0) == applied


def test_a_late_command_is_recognised_across_the_wrap_of_an_angle():
    cost = ("cost.input_weight=0.01", "cost.state_target=3.1")
    problem = example("wrapped_joint", "angles=[angle]", *cost)
    delivery = Delivery(problem, False)
    controller = Controller(problem)
    commands = []
    for angle in (2.9, 3.13):
        commands.append(controller.act([angle], 0.0)[0])
        delivery.on_tick(controller.report()[-1])
    held = 3.13 + 0.05 * commands[0]
    assert held > np.pi
    sample = Sample(0.0, [held - 2 * np.pi], True, 0, False)
    assert delivery.was_held(sample, Polytope.box([-0.002], [0.002]), controller.mpc.parameters)


@pytest.mark.parametrize(
    ("lateness", "delay", "counts"), [(0, 0.9, False), (1, 0.9, True), (1, 1.1, False)]
)
def test_a_command_within_the_declared_lateness_makes_a_transition(lateness, delay, counts):
    overrides = ["constraints.input_rate=[10]", f"safety.lateness={lateness * T}"]
    problem = example("double_integrator", *overrides)
    samples = []
    sampler = Sampler(problem, False, samples.append)
    for k in (1, 2):
        sampler.receive({0: k, 1: 0}, k * T, k * T, k * T)
        assert sampler.answered(delay * T) == counts
    assert samples[1].follows == counts


def test_a_sample_holds_only_what_the_sensors_give():
    overrides = ["sensors={position: {noise: 0.0005}}", "signals=null"]
    problem = example("forward_command", *overrides)
    samples = []
    sampler = Sampler(problem, False, samples.append)
    assert sampler.missing == ["position"]
    sampler.receive({0: 0.1}, 1.0, 1.0, 1.0)
    assert [sample.state for sample in samples] == [[0.1]]
