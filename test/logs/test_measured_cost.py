"""A measured cost in logs, and what `learn` makes of it."""

import json

import log_writing as logs
import numpy as np
import pytest

from safe_rlmpc_ros import SafeAgent, load_parameters, load_problem
from safe_rlmpc_ros.logs.reading import read_log
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.recorder import Recorder

COST = {"state_weight": [1, 0.01], "input_weight": [0.01], "measured": True}
STATES, FORCES = logs.rollout(60)
READINGS = np.where(np.arange(60) % 3, np.arange(60.0), np.nan)


def write_csv(path, states, forces, readings):
    header, *rows = logs.write_csv(path, states, forces).read_text().splitlines()
    cells = ["" if np.isnan(reading) else str(reading) for reading in readings]
    path.write_text("\n".join([f"{header},Cost", *map(",".join, zip(rows, cells, strict=True))]))
    return path


def test_a_column_with_gaps_is_read_row_by_row(tmp_path):
    recording = read_log(
        write_csv(tmp_path / "a.csv", STATES, FORCES, READINGS), logs.outline(cost=COST)
    )
    np.testing.assert_array_equal(recording.costs, READINGS)
    cut = recording.excluding(recording.times[10], recording.times[19])
    np.testing.assert_array_equal(cut.costs, np.delete(READINGS, np.s_[10:19]))


def test_a_faster_meter_in_a_bag_is_averaged_over_each_sample(tmp_path):
    events = logs.robot_events(STATES, FORCES)
    for k in range(60):
        for shift in (-0.02, 0.02):
            events.append((logs.WALL + k * logs.PERIOD + shift, "/cost", logs.number(k + shift)))
    bag = logs.write_bag(tmp_path / "bag", sorted(events, key=lambda event: event[0]))
    assert read_log(bag, logs.outline(cost=COST)).costs == pytest.approx(np.arange(60))


def test_a_runs_own_records_give_its_readings_back(tmp_path):
    problem = load_problem(logs.problem_data(cost=COST))
    events = []
    recorder = Recorder(problem, tmp_path)

    def listen(message):
        recorder(message)
        if isinstance(message, Tick):
            events.append(
                (logs.WALL + message.time, "/transition", logs.numbers(message.to_array()))
            )

    agent = SafeAgent(problem, listener=listen)
    state = np.array([0.3, 0.0])
    for reading in READINGS:
        state = problem.model.predict(state, agent.step(state, cost=reading))
    recorder.close()
    for log in (tmp_path / "trajectory.csv", logs.write_bag(tmp_path / "bag", events)):
        np.testing.assert_array_equal(read_log(log, problem).costs, READINGS)


@pytest.mark.slow
def test_learn_finds_the_best_of_the_places_that_a_log_has_seen(tmp_path, capsys):
    generator = np.random.default_rng(0)
    places = iter(np.repeat(generator.uniform(-0.8, 0.8, 30), 100))
    states, forces = logs.rollout(3000, lambda s: 6 * (next(places) - s[0]) - 4 * s[1])
    readings = np.abs(states[:, 0] - 0.4) + generator.normal(0, 0.1, 3000)
    path = logs.write_problem(tmp_path / "p.yaml", cost=COST)
    out = tmp_path / "out"
    logs.command(
        "learn", path, write_csv(tmp_path / "a.csv", states, forces, readings), "--out", out
    )
    assert json.loads((out / "summary.json").read_text())["steps_kept"] > 0
    assert "aim offset" in capsys.readouterr().out
    agent = SafeAgent(load_problem(path), parameters=load_parameters(out / "parameters.json"))
    states, _ = logs.rollout(200, lambda state: agent.step(state)[0])
    assert states[100:, 0].mean() == pytest.approx(0.4, abs=0.1)


def test_learn_says_so_if_the_log_has_no_cost(tmp_path, capsys):
    path = logs.write_problem(tmp_path / "p.yaml", cost=COST)
    logs.command(
        "learn", path, logs.write_csv(tmp_path / "a.csv", STATES, FORCES), "--out", tmp_path / "out"
    )
    assert "no measured cost" in capsys.readouterr().err
    assert "No cost was measured" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
