"""Logs that would give a wrong model: the fault is named, and the model is not called valid."""

import json
import struct

import log_writing as logs
import numpy as np
import pytest

from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.reading import read_log

STATES, FORCES = logs.rollout(400)


@pytest.fixture
def identify(tmp_path, capsys):
    def identify(log, *options, **changes):
        problem = logs.write_problem(tmp_path / "outline.yaml", model=None, noise=None, **changes)
        main(["identify", str(problem), str(log), "--out", str(tmp_path / "out.yaml"), *options])
        return capsys.readouterr()

    return identify


def with_zeros(events, lead, shift=0.0):
    """Add a publisher of zeros, whose messages arrive `lead` seconds earlier."""
    zeros = [
        (time - lead, topic, logs.joints(stamp(content) + shift, slider=(0, 0)))
        for time, topic, content in events
        if topic == "/joint_states"
    ]
    return sorted(events + zeros, key=lambda event: event[0])


def stamp(content):
    return content.header.stamp.sec + content.header.stamp.nanosec / 1e9


@pytest.mark.parametrize("lead", [0.001, -0.001])
def test_two_publishers_of_one_stamp_are_named_in_either_order(lead, tmp_path):
    events = logs.robot_events(STATES, FORCES, stamps=logs.WALL + np.arange(400) / 8)
    bag = logs.write_bag(tmp_path / "bag", with_zeros(events, lead))
    with pytest.raises(LogError, match=r"/joint_states: two publishers conflict.*\(0, 0\)"):
        read_log(bag, logs.outline())


def test_two_publishers_that_take_turns_are_named(tmp_path):
    events = with_zeros(logs.robot_events(STATES, FORCES), -0.05, 0.05)
    (doubt,) = read_log(logs.write_bag(tmp_path / "bag", events), logs.outline()).doubts
    assert "two publishers conflict" in doubt


def test_a_coarse_clock_is_no_conflict(tmp_path):
    path = logs.write_csv(tmp_path / "log.csv", STATES, FORCES, np.arange(400) // 2 / 10)
    recording = read_log(path, logs.outline())
    assert (recording.states == STATES[::2]).all() and not recording.doubts


def test_minutes_that_are_not_stated_are_pointed_out(identify, tmp_path):
    states, forces = logs.rollout(3000)
    log = logs.write_csv(tmp_path / "log.csv", states, forces, np.arange(3000) / 600)
    printed = identify(log)
    assert "60 rows are resampled to one" in printed.err and "--time-unit min" in printed.err
    assert ": valid" not in printed.out
    printed = identify(log, "--time-unit", "min")
    assert ": valid" in printed.out and "resampled" not in printed.err


def test_a_model_that_loses_to_staying_put_is_in_doubt(identify, tmp_path):
    forces = FORCES * np.where(np.arange(400) < 300, 1, -1)
    gentle = ["--set", "constraints={input_min: [-1e3], input_max: [1e3]}"]
    printed = identify(logs.write_csv(tmp_path / "log.csv", STATES, forces), *gentle)
    assert 'predicts velocity worse than the guess that it "stays put"' in printed.err
    assert "in doubt" in printed.out and ": valid" not in printed.out
    assert "# in doubt: the model predicts" in (tmp_path / "out.yaml").read_text()


def test_an_input_without_a_clear_effect_is_in_doubt(identify, tmp_path):
    unrelated = np.random.default_rng(5).normal(size=400)
    printed = identify(logs.write_csv(tmp_path / "log.csv", STATES, unrelated))
    assert "no effect of force that can be told from zero" in printed.err
    assert ": valid" not in printed.out


@pytest.mark.parametrize(("limit", "is_broken"), [(0.6, False), (0.5999, True)])
def test_single_precision_on_a_limit_is_no_violation(limit, is_broken, tmp_path, monkeypatch):
    monkeypatch.setattr("safe_rlmpc_ros.report.page.page", lambda _: "")
    generator = np.random.default_rng(0)
    states, forces = logs.rollout(
        100, lambda s: float(np.float32(np.clip(generator.normal() - s.sum(), -0.6, 0.6)))
    )
    assert np.abs(forces).max() > 0.6
    log = logs.write_csv(tmp_path / "log.csv", states, forces)
    out = tmp_path / "out"
    words = ["--set", f"constraints={{force: [-{limit}, {limit}]}}", "--passes", "1"]
    words += ["--set", "noise={min: [-0.02, -0.02], max: [0.02, 0.02]}"]
    words += ["--set", "learning.method=none", "--set", "cost.input_weight=10"]
    assert main(["learn", str(logs.DOUBLE_INTEGRATOR), str(log), "--out", str(out), *words]) == 0
    assert bool(json.loads((out / "summary.json").read_text())["violations"]) == is_broken


def test_a_damaged_first_chunk_costs_only_its_own_messages(tmp_path):
    events = logs.robot_events(STATES, FORCES)
    events.insert(100, (events[100][0], "/ends_a_chunk", logs.numbers(np.zeros(2**18))))
    bag = logs.write_bag(tmp_path / "bag", events, "mcap")
    (file,) = bag.glob("*.mcap")
    content = bytearray(file.read_bytes())
    place = 8
    while content[place] != 6:
        place += 9 + struct.unpack_from("<Q", content, place + 1)[0]
    content[place + 9 + 16] ^= 0xFF  # the chunk's size
    file.write_bytes(content)
    recording = read_log(bag, logs.outline())
    assert 250 < recording.transitions < 399 and "damaged" in recording.warnings[0]
    logs.assert_true_transitions(recording, STATES, FORCES, recording.transitions)


def test_a_point_cloud_takes_one_line(tmp_path, capsys):
    def cloud(size):
        fields = [logs.message("sensor_msgs/PointField", name, 0, 7, 1) for name in "xyz"]
        rest = (fields, False, 1, size, np.zeros(size, np.uint8), True)
        return logs.message("sensor_msgs/PointCloud2", logs.header(1), 1, size, *rest)

    bag = logs.write_bag(tmp_path / "bag", [(k, "/points", cloud(900 + k)) for k in range(150)])
    assert main(["inspect", str(bag)]) == 0
    (line,) = [line for line in capsys.readouterr().out.splitlines() if line.startswith("    ")]
    assert "data[0..1048]" in line
