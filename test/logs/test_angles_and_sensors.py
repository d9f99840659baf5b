"""Logs of angles that wrap, and logs that hold only what the sensors measure."""

import json

import log_writing as logs
import numpy as np
import pytest
import yaml

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.errors import LogError, ProblemError
from safe_rlmpc_ros.logs.contents import describe_log
from safe_rlmpc_ros.logs.reading import read_log
from safe_rlmpc_ros.loop.protocol.tick import Tick

JOINT = yaml.safe_load((logs.ROOT / "test" / "data" / "wrapped_joint.yaml").read_text())
JOINT |= {"angles": ["angle"]}
ENCODER = {"position": {"noise": 0.01}}
STATES, FORCES = logs.rollout(150)


def wrap(angles):
    return np.angle(np.exp(1j * angles))


def spinning(start, faster=1):
    """Return rows of time, angle and speed, `faster` to a sample. The angle makes over a turn."""
    generator = np.random.default_rng(0)
    speeds = np.repeat(generator.uniform(0, 1, 300), faster)
    steps = (0.05 * speeds + generator.uniform(-0.001, 0.001, len(speeds))) / faster
    angles = start + np.append(0, steps[:-1].cumsum())
    return np.column_stack([0.05 / faster * np.arange(len(speeds)), angles, speeds])


def write_rows(path, rows, header="time,angle,speed", wraps=False):
    rows = np.column_stack([rows[:, 0], wrap(rows[:, 1]) if wraps else rows[:, 1], rows[:, 2:]])
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


def write_yaml(path, data):
    path.write_text(yaml.safe_dump(data, sort_keys=False))
    return path


def identified(folder, data, log):
    problem = write_yaml(folder / "outline.yaml", data)
    out = folder / "fitted.yaml"
    logs.command("identify", problem, log, "--out", out)
    return load_problem(out)


@pytest.mark.parametrize("faster", [1, 2.5])
def test_an_angle_is_unwrapped_before_it_is_interpolated(tmp_path, faster):
    rows = spinning(2.0, 5)[:: round(5 / faster)]
    # Each sample then falls between two messages, or on one, and some pair spans a wrap.
    for start in np.linspace(0, 0.04, 5):
        shifted = rows + np.array([0, start, 0])
        plain, wrapped = (
            read_log(write_rows(tmp_path / "log.csv", shifted, wraps=wraps), load_problem(JOINT))
            for wraps in (False, True)
        )
        assert wrapped.states == pytest.approx(plain.states, abs=1e-12)
        assert wrapped.transitions > 290 and not wrapped.warnings


def test_identify_and_learn_give_the_same_on_a_log_that_wraps(tmp_path, monkeypatch):
    monkeypatch.setattr("safe_rlmpc_ros.cli.learn.write_report", lambda *_: None)
    results = []
    for wraps in (False, True):
        log = write_rows(tmp_path / "log.csv", spinning(4.0), wraps=wraps)
        fitted = identified(tmp_path, JOINT, log)
        # Only a model that is the same in every turn lets the joint take the short way.
        assert fitted.model.A.tolist() == [[1.0]] and fitted.wrapping.is_free.all()
        logs.command("learn", fitted.source, log, "--out", tmp_path / "out", "--passes", 1)
        summary = json.loads((tmp_path / "out" / "summary.json").read_text())
        assert (summary["transitions"], summary["breaches"]) == (299, 0)
        figures = [summary["final_cost"], summary["expected_cost_after"]]
        results.append([*fitted.model.B[0], *fitted.noise.first.m, *figures])
    assert results[0] == pytest.approx(results[1], rel=1e-6)
    assert results[0][:2] == pytest.approx([0.05, 0.0012], rel=0.1)


def test_a_spring_about_pi_is_fitted_in_the_turn_of_its_target(tmp_path):
    generator = np.random.default_rng(0)
    rows = []
    angle = np.pi + 0.2
    for k in range(200):
        speed = generator.uniform(-1, 1)
        rows.append([0.05 * k, angle, speed])
        angle += 0.1 * (np.pi - angle) + 0.05 * speed + generator.uniform(-0.001, 0.001)
    log = write_rows(tmp_path / "log.csv", np.array(rows), wraps=True)
    model = identified(tmp_path, JOINT, log).model
    assert (model.A[0, 0], model.offset[0]) == pytest.approx((0.9, 0.1 * np.pi), abs=0.01)


def test_a_wrap_in_a_state_that_is_no_angle_gets_a_hint(tmp_path):
    problem = load_problem({**JOINT, "angles": None})
    wraps = write_rows(tmp_path / "wraps.csv", spinning(2.0, 4), wraps=True)
    (hint,) = read_log(wraps, problem).warnings
    assert "angle jumps by about 2π 2 times" in hint and "`angles: [angle]`" in hint
    reset = spinning(0.0) * [1, 0.1, 1]
    reset[100:, 1] += 4.0
    assert not read_log(write_rows(tmp_path / "reset.csv", reset), problem).warnings


def test_a_bag_of_odometry_gives_the_heading(tmp_path):
    def vector(kind="Vector3"):
        return logs.message(f"geometry_msgs/{kind}", 0.0, 0.0, 0.0)

    def odometry(time, yaw):
        turn = logs.message("geometry_msgs/Quaternion", 0.0, 0.0, np.sin(yaw / 2), np.cos(yaw / 2))
        parts = {
            "Pose": logs.message("geometry_msgs/Pose", vector("Point"), turn),
            "Twist": logs.message("geometry_msgs/Twist", vector(), vector()),
        }
        pose, twist = (
            logs.message(f"geometry_msgs/{kind}WithCovariance", part, np.zeros(36))
            for kind, part in parts.items()
        )
        return logs.message("nav_msgs/Odometry", logs.header(time), "base", pose, twist)

    rows = spinning(2.0)
    events = []
    for time, yaw, speed in rows + np.array([logs.WALL, 0, 0]):
        events += [
            (time, "/odom", odometry(time, yaw)),
            (time + 0.002, "/turn", logs.number(speed)),
        ]
    bag = logs.write_bag(tmp_path / "bag", events)
    path = "pose.pose.orientation.yaw"
    assert path in describe_log(bag)["topics"][0]["fields"]
    signals = {
        "state": {"topic": "odom", "type": "nav_msgs/msg/Odometry", "fields": [path]},
        "command": {"topic": "turn", "type": "std_msgs/msg/Float64"},
    }
    recording = read_log(bag, load_problem({**JOINT, "signals": signals}))
    assert recording.states[:, 0] == pytest.approx(rows[:, 1])


def test_with_sensors_a_bag_and_a_table_need_only_what_is_measured(tmp_path):
    state = {**logs.SIGNALS["state"], "fields": ["position[slider]"]}
    outline = logs.outline(sensors=ENCODER, signals={**logs.SIGNALS, "state": state})
    rows = np.column_stack([0.1 * np.arange(150), STATES[:, 0], FORCES])
    table = write_rows(tmp_path / "log.csv", rows, "time,position,force")
    for log in (table, logs.write_bag(tmp_path / "bag", logs.robot_events(STATES, FORCES))):
        logs.assert_true_transitions(read_log(log, outline), STATES[:, :1], FORCES, 149)


def test_identify_takes_sensors_in_any_order_but_needs_them_all(tmp_path, capsys):
    log = logs.write_csv(tmp_path / "log.csv", STATES, FORCES)
    data = logs.problem_data(signals=None)
    plain = identified(tmp_path, data, log)
    sensors = {"velocity": {"noise": 0.001}, "position": {"noise": 0.001}}
    fitted = identified(tmp_path, {**data, "sensors": sensors}, log)
    assert fitted.sensed == ("velocity", "position")
    assert fitted.model.matrix == pytest.approx(plain.model.matrix)
    assert "include the sensors' errors" in capsys.readouterr().err
    with pytest.raises(ProblemError, match=r"sensors: identify needs every state.*velocity"):
        identified(tmp_path, {**data, "sensors": ENCODER}, log)


def recorded_ticks(path, problem, step, lost=()):
    """Return a bag of the `transition` topic alone, and the ticks."""
    messages = []
    agent = SafeAgent(problem, listener=messages.append)
    for k in range(60):
        step(agent, k)
    ticks = [message for message in messages if isinstance(message, Tick)]
    sent = [tick for tick in ticks if tick.sequence not in lost]
    events = [(logs.WALL, "/transition", logs.numbers(tick.to_array())) for tick in sent]
    return logs.write_bag(path, events), ticks


def own_problem(*overrides):
    return load_problem(logs.problem_data(signals=None), ["learning.method=none", *overrides])


def test_our_own_topic_gives_the_measurement_and_not_the_estimate(tmp_path):
    problem = own_problem(
        "sensors={position: {noise: 0.01}}",
        "noise.max=[0.02, 0.02]",
        "noise.min=[-0.02, -0.02]",
        "constraints.state_min=[-9, -9]",
        "constraints.state_max=[9, 9]",
    )
    bag, ticks = recorded_ticks(
        tmp_path / "bag", problem, lambda agent, k: agent.observe(STATES[k, :1], FORCES[k]), [50]
    )
    count = sum(tick.follows for tick in ticks) - 2
    assert count > 10 and ticks[-1].state[0] != STATES[59, 0]
    logs.assert_true_transitions(read_log(bag, problem), STATES[:, :1], FORCES, count)


def test_a_bag_from_before_the_rate_was_limited_still_opens(tmp_path):
    bag, _ = recorded_ticks(
        tmp_path / "bag", own_problem(), lambda agent, k: agent.observe(STATES[k], FORCES[k])
    )
    recording = read_log(bag, own_problem("constraints.input_rate=[50]"))
    logs.assert_true_transitions(recording, STATES, FORCES, 59)


def test_desired_commands_from_before_the_sensors_are_not_taken_for_measurements(tmp_path):
    bag, _ = recorded_ticks(
        tmp_path / "bag", own_problem(), lambda agent, k: agent.step(STATES[k], FORCES[k : k + 1])
    )
    with pytest.raises(LogError, match="a controller with other sensors"):
        read_log(bag, own_problem("sensors={position: {noise: 0.001}}"))
