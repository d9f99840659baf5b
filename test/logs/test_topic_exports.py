"""Exported topics are read by the problem's field paths, and several files are joined by time."""

import math
import shlex

import log_writing as logs
import numpy as np
import pytest
import yaml
from plants import ROOT, example
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.options import TableOptions
from safe_rlmpc_ros.logs.reading import group_logs, read_log

STATES, FORCES = logs.rollout(40)
TIMES = 0.1 * np.arange(40)
EPOCH = 17 * 10**17  # ns
BASE = example("diff_drive")
POSE = [f"pose.pose.position.{axis}" for axis in "xyz"]
POSE += [f"pose.pose.orientation.{axis}" for axis in "xyzw"]
TWIST = [f"{part}.{axis}" for part in ("linear", "angular") for axis in "xyz"]


def write(path, header, rows):
    path.parent.mkdir(exist_ok=True)
    lines = [",".join(header), *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines) + "\n")
    return path


def drive(count=120):
    """Return the poses and the commands of a base with gains of 1.06 and 0.87, turning past π."""
    generator = np.random.default_rng(0)
    commands = generator.uniform([0.1, 0.0], [0.4, 1.2], (count, 2))
    poses = [np.zeros(3)]
    for speed, turn in commands[:-1] * [1.06, 0.87]:
        heading = poses[-1][2] + 0.05 * turn
        chord = speed * np.sinc(0.05 * turn / np.pi)
        step = [chord * math.cos(heading), chord * math.sin(heading), turn]
        poses.append(poses[-1] + 0.1 * np.array(step))
    return np.array(poses), commands


POSES, COMMANDS = drive()


def pose_cells(k):
    """The base is tilted, so the yaw needs all of the quaternion."""
    x, y, yaw = POSES[k].tolist()
    return [x, y, 0.0, *Rotation.from_euler("xyz", [0.1, -0.2, yaw]).as_quat().tolist()]


def twist_cells(k, gain=1.0):
    speed, turn = (gain * COMMANDS[k]).tolist()
    return [speed, 0.0, 0.0, 0.0, 0.0, turn]


def odometry(stamps_from=EPOCH):
    """Return the header and rows of `rostopic echo -p`. Its twist is not the command."""
    fields = ["header.seq", "header.stamp", "header.frame_id", "child_frame_id", *POSE]
    fields += [f"pose.covariance{index}" for index in range(36)]
    fields += [f"twist.twist.{field}" for field in TWIST]
    rows = []
    for k in range(len(POSES)):
        head = [EPOCH + 10**8 * k + 2 * 10**6, k, stamps_from + 10**8 * k, "odom", "base_link"]
        rows.append([*head, *pose_cells(k), *[0.0] * 36, *twist_cells(k, gain=0.5)])
    return ["%time", *(f"field.{field}" for field in fields)], rows


def assert_is_the_drive(recording):
    assert recording.transitions == len(POSES) - 1
    np.testing.assert_allclose(recording.states, POSES, atol=1e-5)
    np.testing.assert_allclose(recording.actions[:-1], COMMANDS[:-1], atol=1e-5)


def read_all(paths, outline, **options):
    chosen = TableOptions(**options)
    return [read_log(log, outline, options=chosen) for log in group_logs(paths, outline, chosen)]


@pytest.mark.parametrize("stamps_from", [EPOCH, 5 * 10**9], ids=["wall clock", "simulated"])
def test_an_odometry_is_read_by_its_field_paths(stamps_from, tmp_path):
    header, rows = odometry(stamps_from)
    rows = [[*row, *command] for row, command in zip(rows, COMMANDS.tolist(), strict=True)]
    recording = read_log(write(tmp_path / "log.csv", [*header, "speed", "turn"], rows), BASE)
    assert_is_the_drive(recording)
    assert any("heading is the yaw of the quaternion" in line for line in recording.assumptions)


def test_a_measured_twist_is_never_taken_for_the_command(tmp_path):
    with pytest.raises(LogError, match=r"no column is named speed, turn\..*another file"):
        read_log(write(tmp_path / "log.csv", *odometry()), BASE)


def test_a_measured_effort_is_not_taken_for_a_commanded_one(tmp_path):
    kind = {"type": "sensor_msgs/msg/JointState", "fields": ["effort[slider]"]}
    outline = logs.outline(signals={**logs.SIGNALS, "command": {"topic": "goals", **kind}})
    header = ["%time", "field.name0", "field.position0", "field.velocity0", "field.effort0"]
    times = [EPOCH + 10**8 * k for k in range(40)]
    measured = ([times[k], "slider", *STATES[k], 0.5 * FORCES[k]] for k in range(40))
    commanded = ([times[k], "slider", 0, 0, FORCES[k]] for k in range(40))
    states = write(tmp_path / "joint_states.csv", header, measured)
    with pytest.raises(LogError, match="no column is named force"):
        read_log(states, outline)
    (recording,) = read_all([states, write(tmp_path / "goals.csv", header, commanded)], outline)
    logs.assert_true_transitions(recording, STATES, FORCES, 39)


def test_plotjugglers_columns_are_told_apart_by_their_topics(tmp_path):
    header = [f"/robot/{topic}/{field}" for topic in ("ekf", "odom") for field in POSE]
    header += [
        f"/robot/{topic}/twist/{field}" for topic in ("teleop", "cmd_vel") for field in TWIST
    ]
    rows = []
    for k in range(len(POSES)):
        rows.append([0.1 * k, *pose_cells(0), *pose_cells(k), *[""] * 12])
        rows.append([0.1 * k + 0.003, *[""] * 14, *twist_cells(0), *twist_cells(k)])
    header = ["__time", *(cell.replace(".", "/") for cell in header)]
    assert_is_the_drive(read_log(write(tmp_path / "log.csv", header, rows), BASE))


def test_a_quaternion_of_zeros_is_left_out_and_counted(tmp_path):
    rows = [[0.1 * k, *pose_cells(k), *COMMANDS[k]] for k in range(len(POSES))]
    rows[50][4:8] = [0, 0, 0, 0]
    recording = read_log(write(tmp_path / "log.csv", ["time", *POSE, "speed", "turn"], rows), BASE)
    assert recording.dropped["unusable"] == 1 and recording.transitions == len(POSES) - 3


def test_a_joint_is_found_by_its_name_in_each_row(tmp_path):
    arrays = ("name", "position", "velocity")
    header = ["%time", *(f"field.{array}{index}" for array in arrays for index in (0, 1)), "force"]
    rows = []
    for k, (position, velocity) in enumerate(STATES.tolist()):
        pairs = [("slider", "wheel"), (position, 7), (velocity, -7)]
        cells = [cell for pair in pairs for cell in (pair[::-1] if k % 3 else pair)]
        rows.append([EPOCH + 10**8 * k, *cells, FORCES[k]])
    recording = read_log(write(tmp_path / "log.csv", header, rows), logs.outline())
    logs.assert_true_transitions(recording, STATES, FORCES, 39)


@pytest.mark.parametrize("stamps_from", [EPOCH, 5 * 10**9], ids=["one clock", "the robot's own"])
def test_identify_joins_an_odometry_and_commands_that_have_no_stamp(stamps_from, tmp_path, capsys):
    poses = write(tmp_path / "a.csv", *odometry(stamps_from))
    rows = ([EPOCH + 10**8 * k + 6 * 10**6, *twist_cells(k)] for k in range(len(POSES)))
    commands = write(tmp_path / "b.csv", ["%time", *(f"field.{name}" for name in TWIST)], rows)
    twist = (
        "signals.command={topic: cmd_vel, type: geometry_msgs/Twist, fields: [linear.x, angular.z]}"
    )
    words = [ROOT / "config" / "diff_drive.yaml", poses, commands, "--out", tmp_path / "fit.yaml"]
    assert main(["identify", *map(str, words), "--set", twist]) == 0
    assert "a.csv + b.csv: 119 transitions from 240 messages" in capsys.readouterr().out
    unknowns = yaml.safe_load((tmp_path / "fit.yaml").read_text())["model"]["unknowns"]
    gains = [unknowns[name]["value"] for name in ("speed_gain", "turn_gain")]
    assert gains == pytest.approx([1.06, 0.87], abs=1e-3)


def signal_files(folder, header=lambda name: ["time", name], names=("a", "b", "c"), start=0.0):
    """Return a file for each of position, velocity and force. The last trails by 4 ms."""
    signals = {"position": STATES[:, 0], "velocity": STATES[:, 1], "force": FORCES}
    paths = []
    for file, (name, values) in zip(names, signals.items(), strict=True):
        times = start + TIMES + 0.004 * (name == "force")
        rows = np.column_stack([times, values]).tolist()
        paths.append(write(folder / f"{file}.csv", header(name), rows))
    return paths


@pytest.mark.parametrize(
    ("header", "names", "options"),
    [
        (lambda name: ["time", name], "abc", {}),
        (lambda name: ["t", "value"], ("position", "Velocity", "force"), {}),
        (lambda name: ["Zeit", name], "abc", {"time_column": "Zeit"}),
        (
            lambda name: ["t", "value"],
            "abc",
            {"columns": {"position": "a.csv:value", "velocity": "b.csv:2", "force": "c.csv:2"}},
        ),
    ],
    ids=["by header", "by file name", "by a chosen time", "by options"],
)
def test_one_file_for_each_signal_gives_the_true_transitions(header, names, options, tmp_path):
    paths = signal_files(tmp_path, header, names)
    (recording,) = read_all(paths[::-1], logs.outline(), **options)
    logs.assert_true_transitions(recording, STATES, FORCES, 39)


def test_files_may_differ_in_unit_rate_and_start(tmp_path):
    position, velocity, force = signal_files(tmp_path)
    fine = 0.02 * np.arange(196)
    rows = np.column_stack([1000 * fine, np.interp(fine, TIMES, STATES[:, 1])])
    write(velocity, ["t [ms]", "velocity"], rows.tolist())
    write(force, ["stamp", "force"], np.column_stack([TIMES, FORCES])[10:].tolist())
    (recording,) = read_all([position, velocity, force], logs.outline())
    assert recording.dropped == {"no_command": 10}
    np.testing.assert_allclose(recording.states, STATES[10:], atol=1e-12)
    np.testing.assert_allclose(recording.actions[:, 0], FORCES[10:])


def test_topics_with_the_same_fields_are_told_apart_by_their_files_names(tmp_path):
    times = (EPOCH + 10**8 * k for k in range(40))
    rows = [[time, *row] for time, row in zip(times, np.c_[STATES, FORCES].tolist(), strict=True)]
    header = ["%time", "field.data0", "field.data1"]
    state = write(tmp_path / "run_state.csv", header, (row[:3] for row in rows))
    command = write(tmp_path / "run_command.csv", header[:2], (row[::3] for row in rows))
    (recording,) = read_all([command, state], logs.outline(signals=None))
    logs.assert_true_transitions(recording, STATES, FORCES, 39)


def test_each_folder_is_a_run_and_a_whole_file_is_a_log_by_itself(tmp_path):
    first = signal_files(tmp_path / "1")
    second = signal_files(tmp_path / "2", start=50.0)
    whole = logs.write_csv(tmp_path / "1" / "whole.csv", STATES, FORCES, TIMES + 20)
    recordings = read_all([*first, whole, *second], logs.outline())
    assert [(each.times[0], each.transitions) for each in recordings] == [
        (0, 39),
        (20, 39),
        (50, 39),
    ]


def test_learn_joins_files_too(tmp_path, capsys):
    words = [logs.DOUBLE_INTEGRATOR, *signal_files(tmp_path), "--out", tmp_path / "out"]
    assert main(["learn", *map(str, words), "--passes", "1"]) == 0
    assert "39 transitions from 120 messages" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        (["time", "force"], np.c_[TIMES + 100, FORCES], "no time in common: .*c.csv runs from 100"),
        (["time", "force"], np.c_[TIMES % 2, FORCES], r"runs back \(0 in a.csv, 0 in b.csv, 1 in"),
        (["load", "force"], np.c_[FORCES, FORCES], "c.csv:1: there is no time column"),
        (["time", "u"], np.c_[TIMES, FORCES], "no file has a column force.*force=FILE:HEADER"),
    ],
)
def test_files_that_do_not_fit_together_are_refused(header, rows, cause, tmp_path):
    paths = signal_files(tmp_path)
    write(paths[2], header, rows.tolist())
    with pytest.raises(LogError, match=cause):
        read_all(paths, logs.outline())


def test_two_files_of_one_signal_are_not_chosen_between(tmp_path):
    other = write(tmp_path / "d e.csv", ["time", "force"], np.c_[TIMES, -FORCES].tolist())
    paths = [*signal_files(tmp_path), other]
    with pytest.raises(LogError, match="2 files could each give force") as caught:
        read_all(paths, logs.outline())
    _, choice = shlex.split(str(caught.value).rpartition(" or ")[2])
    (recording,) = read_all(paths, logs.outline(), columns=dict([choice.split("=")]))
    logs.assert_true_transitions(recording, STATES, -FORCES, 39)
    assert "no signal is read from c.csv" in recording.warnings[0]
