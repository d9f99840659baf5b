"""The report on a filter, a schedule, sensors, a limited rate, and a path among obstacles."""

from dataclasses import replace

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.nodes.control.contours import limit_contours
from safe_rlmpc_ros.problem.obstacles import is_in_plane, obstacle_plane
from safe_rlmpc_ros.report import verdict, write_report
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.folder import read_run
from safe_rlmpc_ros.report.plots.path import path
from safe_rlmpc_ros.report.plots.signals import trajectories
from safe_rlmpc_ros.simulation.closed_loop import run_agent
from safe_rlmpc_ros.simulation.plant import Plant

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning:safe_rlmpc_ros", "error::UserWarning:safe_rlmpc_ros"
)
DAY = "simulation.schedule=[{duration: 0.4, target: [0.3, 0]}, {duration: 0.6, desired: [5]}]"
BASE = {
    "version": 1,
    "sample_time": 0.1,
    "states": ["x", "y", "heading"],
    "inputs": ["speed", "sideways", "turn"],
    "model": {"A": np.eye(3), "B": 0.1 * np.eye(3)},
    "constraints": {
        "state_min": [-1, -1, -1],
        "state_max": [3, 1, 1],
        "input_max": [0.1, 1, 1],
        "expressions": ["(x - 1.5)^2 + (y - 0.1)^2 >= 0.4^2"],
    },
    "cost": {"state_weight": [1, 1, 1], "input_weight": [1, 1, 1], "state_target": [0.5, 0, 0]},
    "noise": {"min": [-0.001] * 3, "max": [0.001] * 3},
    "mpc": {"horizon": 10},
    "simulation": {"initial_state": [0, 0, 0]},
}


def record(folder, problem, steps, append=False, **extra):
    """Record as the supervisor's node does: from ticks that have crossed a topic."""
    plant = Plant(problem)
    recorder = Recorder(problem, folder, append, judge=plant.judge)

    def listen(message):
        is_tick = isinstance(message, Tick)
        recorder(Tick.from_array(message.to_array(), problem) if is_tick else message)

    run_agent(SafeAgent(problem, listener=listen), plant, range(steps))
    recorder.close(**extra)
    return read_run(problem, folder)


def statement(run, topic):
    (found,) = (each for each in verdict.statements(Findings(run)) if each.topic == topic)
    return found


def curves(panel):
    return {line.get_label(): line.get_xydata() for line in panel.lines}


def test_the_page_says_how_often_the_filter_stepped_in(tmp_path):
    problem = example("forward_command", DAY)
    run = record(tmp_path, problem, 100)
    changed = int((run.inputs.reshape(2, 50)[:, 20:] != 5).sum())
    assert 0 < changed < 60
    page = write_report(problem, tmp_path).read_text()
    assert f"Of 60 desired commands, it changed {changed} (" in page
    assert '<img alt="Safety filter"' in page and '<img alt="Path"' not in page
    assert "<th>V-hat" in page and "<th>ISS bound" not in page


def test_desired_commands_find_their_rows_after_a_kill_and_a_restart(tmp_path):
    problem = example("forward_command", DAY)
    record(tmp_path, problem, 50)
    # The kill cuts each file at a place of its own, and the stamps then start again.
    for name, rows in (("trajectory.csv", 45), ("stability.csv", 45), ("desired.csv", 20)):
        lines = (tmp_path / name).read_text().splitlines(keepends=True)
        (tmp_path / name).write_text("".join(lines[: 1 + rows]) + lines[1 + rows][:5])
    run = record(tmp_path, problem, 30, append=True)
    assert np.flatnonzero(run.is_filtered).tolist() == [*range(20, 40), *range(65, 75)]
    assert run.summary["filtered_samples"] == 40


def test_the_schedule_and_the_true_state_are_drawn_beside_the_estimate(tmp_path):
    sensors = ("sensors={position: {noise: 0.0001}}", "signals=null")
    problem = example("forward_command", DAY, *sensors)
    run = record(tmp_path, problem, 100, schedule_start=0.0)
    position, velocity = map(curves, trajectories(Findings(run)).figure.axes[:2])
    asked = np.tile([0.3] * 20 + [np.nan] * 30, 2)
    assert position["asked for"][:, 1] == pytest.approx(asked, nan_ok=True)
    true = np.loadtxt(tmp_path / "truth.csv", delimiter=",", skiprows=1, usecols=3)
    assert sum(np.array_equal(curve[:, 1], true) for curve in velocity.values()) == 1
    assert velocity["measured or estimated"][:, 1].tolist() == run.states[:, 1].tolist()
    assert "judged on the true state" in statement(run, "Limits").text
    # A robot's run does not play the file's schedule.
    assert replace(run, summary={}).targets is None


@pytest.mark.parametrize("delay", [0, 2])
def test_a_broken_rate_is_named(tmp_path, delay):
    problem = example("forward_command", "constraints.input_rate=[100]", f"model.delay={delay}")
    recorder = Recorder(problem, tmp_path)
    plant = Plant(problem)
    agent = SafeAgent(problem, listener=recorder)
    for effort in [0, 1, 2, 1, -2, -1, 0, 0]:
        agent.observe(plant.measurement, [effort])
        plant.step(np.array([effort]))
    recorder.close()
    findings = Findings(read_run(problem, tmp_path))
    (text,) = (each.text for each in verdict.statements(findings) if "Limits" in each.topic)
    assert "Broken at 1 step" in text and "effort's change in a sample, 1 past its limit" in text


def test_the_path_is_drawn_among_the_obstacles(tmp_path):
    run = record(tmp_path, load_problem(BASE), 5)
    (panel,) = path(Findings(run)).figure.axes
    assert curves(panel)["path"].tolist() == run.states[:, :2].tolist()
    edge = np.vstack([each.vertices for each in panel.collections[-1].get_paths()])
    assert np.hypot(*(edge - [1.5, 0.1]).T) == pytest.approx(0.4, abs=0.005)
    least = (((run.states[:, :2] - [1.5, 0.1]) ** 2).sum(axis=1) - 0.4**2).min()
    assert f"0.4^2 was {least:.3g}." in statement(run, "Limits").text
    assert '<img alt="Path"' in write_report(run.problem, tmp_path).read_text()


@pytest.mark.parametrize(
    ("expressions", "plane", "drawn"),
    [
        (["speed * x <= 9", "x + y + heading <= 9"], None, None),
        (["speed * x <= 9", "y^2 + heading^2 <= 9", "y^2 <= 4"], [1, 2], [False, True, True]),
    ],
)
def test_only_limits_in_two_states_make_a_map(expressions, plane, drawn):
    system = load_problem(BASE, [f"constraints.expressions={expressions}"]).system
    assert obstacle_plane(system) == plane
    assert plane is None or is_in_plane(system, plane).tolist() == drawn


def test_a_limit_whose_edge_moves_with_the_inputs_has_no_contour():
    """The inputs have one scale, so their effects cancel if both move by the same share."""
    inputs = ["constraints.input_min=[-1, -1, -1]", "constraints.input_max=[1, 1, 1]"]
    limits = "constraints.expressions=['x <= 2', 'x + y + sideways - turn <= 1']"
    ends = limit_contours(load_problem(BASE, [*inputs, limits]))
    assert len(ends) and ends[:, 0] == pytest.approx(2)
