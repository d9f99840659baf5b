"""Streams to transitions: whatever the clocks do, only transitions that happened come out."""

import log_writing as logs
import numpy as np
import pytest
from log_writing import PERIOD, WALL

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.reading import read_log
from safe_rlmpc_ros.loop.protocol.tick import Tick

STATES, FORCES = logs.rollout(200)
TICKS = PERIOD * np.arange(200)


@pytest.fixture
def read(tmp_path):
    def read(events, in_order=True, **changes):
        events = sorted(events, key=lambda event: event[0]) if in_order else events
        return read_log(logs.write_bag(tmp_path / "bag", events, "mcap"), logs.outline(**changes))

    return read


def check(recording, count, **dropped):
    logs.assert_true_transitions(recording, STATES, FORCES, count)
    assert recording.dropped == dropped


@pytest.mark.parametrize("latency", [-0.02, 0.0, 0.03, 0.055])
def test_a_command_is_paired_with_the_state_that_it_answers(read, latency):
    check(read(logs.robot_events(STATES, FORCES, latency=latency)), 199)


@pytest.mark.parametrize("speed", [0.3, 1.0, 5.0])
def test_simulated_stamps_and_wall_time_commands_meet_on_one_clock(read, speed):
    recording = read(logs.robot_events(STATES, FORCES, stamps=3 + TICKS, speed=speed, latency=1e-3))
    check(recording, 199)
    assert recording.times == pytest.approx(3 + TICKS)


def test_unstamped_states_follow_the_simulator_s_clock(read):
    events = logs.robot_events(STATES, FORCES, stamps=0 * TICKS, speed=0.4)
    for time in np.arange(0, 21, 0.05):
        clock = logs.message("rosgraph_msgs/Clock", logs.moment(time))
        events.append((WALL + time / 0.4, "/clock", clock))
    check(read(events), 199)


@pytest.mark.parametrize("stamp", [0.0, 5.0])
def test_stamps_that_are_all_zero_or_stuck_give_way_to_the_time_of_receipt(read, stamp):
    check(read(logs.robot_events(STATES, FORCES, stamps=stamp + 0 * TICKS)), 199)


def test_a_lone_zero_stamp_is_a_gap(read):
    stamps = np.where(np.arange(200) == 70, 0, 3 + TICKS)
    check(read(logs.robot_events(STATES, FORCES, stamps=stamps)), 197, bad_stamp=1, gap=1)


def test_no_transition_crosses_a_gap(read):
    check(read(logs.robot_events(STATES, FORCES, skip={30, *range(90, 120)})), 166, gap=2)


@pytest.mark.parametrize(
    ("jump", "reason"), [(-9.95, "clock_jump"), (-0.3, "clock_jump"), (60, "gap")]
)
def test_no_transition_crosses_a_jump_of_the_stamps(read, jump, reason):
    stamps = 1 + TICKS + jump * (np.arange(200) >= 100)
    check(read(logs.robot_events(STATES, FORCES, stamps=stamps)), 198, **{reason: 1})


def test_a_clock_that_slips_by_one_sample_makes_no_false_transition(read):
    stamps = 1 + PERIOD * (np.arange(200) - (np.arange(200) >= 100))
    check(read(logs.robot_events(STATES, FORCES, stamps=stamps)), 196, repeated_time=2, gap=1)


def test_two_runs_recorded_in_simulated_time_are_not_interleaved(read):
    first = logs.robot_events(STATES[:100], FORCES[:100], start=1)
    second = logs.robot_events(STATES[100:], FORCES[100:], start=1)
    check(read(first + second, in_order=False), 198, clock_jump=1)


def test_states_sent_twice_count_once(read):
    events = logs.robot_events(STATES, FORCES)
    check(read(events + [(t + 0.01, *rest) for t, *rest in events[::2]]), 199, repeated_time=200)


def test_a_lost_or_unusable_command_is_not_replaced_by_the_one_before(read):
    events = logs.robot_events(STATES, np.where(np.arange(200) == 20, np.nan, FORCES))
    del events[101]
    check(read(events), 197, no_command=2, unusable=1)


@pytest.mark.parametrize("changes", [range(0, 200, 4), [0, 1, 2, 50, 57, 58, 120]])
def test_commands_are_held_between_messages(read, changes):
    forces = FORCES[[max(c for c in changes if c <= k) for k in range(200)]]
    events = logs.robot_events(STATES, forces)
    sent = events[::2] + [events[2 * k + 1] for k in changes]
    logs.assert_true_transitions(read(sent), STATES, forces, 199)


def test_a_state_split_over_publishers_and_topics(read):
    events = logs.robot_events(STATES, FORCES)[1::2]
    for time, (position, velocity) in zip(WALL + TICKS, STATES, strict=True):
        events.append((time, "/joint_states", logs.joints(time, a=(position, 0))))
        events.append((time + 0.002, "/joint_states", logs.joints(time + 0.002, b=(0, velocity))))
        events.append((time + 0.001, "/copy", logs.number(position)))
    del events[200 + 3 * 50 + 1]
    state = [
        {**logs.SIGNALS["state"], "fields": ["position[a]", "velocity[b]"]},
        {"topic": "copy", "type": "std_msgs/Float64"},
    ]
    recording = read(events, states=["p", "v", "copy"], signals={**logs.SIGNALS, "state": state})
    assert recording.transitions == 197
    assert (recording.states == np.delete(STATES, 50, axis=0)[:, [0, 1, 0]]).all()


@pytest.mark.parametrize(
    ("state_rate", "command_rate"), [(100, 10), (29.4, 10), (29.4, 4.7), (100, 47), (10, 47)]
)
def test_resampled_streams_obey_the_continuous_plant(read, state_rate, command_rate):
    """For dv/dt = force, the change in v over a sample is the mean force times its length."""
    changes = 0.03 + np.arange(int(20 * command_rate)) / command_rate
    forces = np.random.default_rng(0).uniform(-1, 1, len(changes))
    speeds = np.append(0, np.cumsum(forces[:-1]) / command_rate)
    events = [
        (WALL + t + 1e-5, "/force", logs.number(f)) for t, f in zip(changes, forces, strict=True)
    ]
    for t in np.arange(0, changes[-1], 1 / state_rate):
        state = logs.joints(WALL + t, slider=(t, np.interp(t, changes, speeds)))
        events.append((WALL + t, "/joint_states", state))
    recording = read(events)
    assert recording.transitions >= 195
    steps = np.diff(recording.states, axis=0)[recording.follows[1:]]
    assert steps[:, 0] == pytest.approx(PERIOD, abs=0.02 / state_rate)
    # Interpolating across a kink of 2 errs by at most a quarter of it times the states' period.
    tolerance = 1e-4 if state_rate % 10 == 0 else 2 * (2 / 4) / state_rate
    expected = PERIOD * recording.actions[:-1, 0][recording.follows[1:]]
    assert steps[:, 1] == pytest.approx(expected, abs=tolerance)


def test_states_slower_than_the_sample_time_are_not_invented(read):
    with pytest.raises(LogError, match=r"every 0\.(1|099)\d* s, but sample_time is 0\.05"):
        read(logs.robot_events(STATES, FORCES), sample_time=0.05)


@pytest.mark.parametrize("delay", [0, 2])
def test_the_controller_s_own_topic_is_read_exactly(read, delay):
    model = {**logs.problem_data()["model"], "delay": delay}
    noise = {"min": [-0.02, -0.02], "max": [0.02, 0.02]}
    problem = load_problem(logs.problem_data(model=model, noise=noise, learning={"method": "none"}))
    messages = []
    agent = SafeAgent(problem, listener=messages.append)
    for k in range(60):
        if k == 30:
            agent.reset()
        agent.observe(STATES[k], FORCES[k], TICKS[k])
    ticks = [message for message in messages if isinstance(message, Tick)]
    sent = [*ticks[:10], ticks[9], *ticks[10:45], *ticks[46:]]
    # Received in one burst, so that only the ticks' own content can pair them.
    recording = read(
        [(WALL, "/cart/transition", logs.numbers(t.to_array())) for t in sent], model=model
    )
    check(recording, 57, gap=2, repeated_time=1)
    assert len(recording.arrivals(delay)) == 57 - 3 * delay
