"""`learn`, from a log to parameters that are then tried on an independent plant."""

import json
import re

import log_writing as logs
import numpy as np
import pytest

from safe_rlmpc_ros import TubeMpc, load_parameters, load_problem
from safe_rlmpc_ros.errors import LogError, SafeRlmpcError
from safe_rlmpc_ros.logs.reading import read_log
from safe_rlmpc_ros.mpc.storage import vetted_start

STATES, FORCES = logs.rollout(150)


@pytest.fixture
def no_report(monkeypatch):
    """The report takes longer than these short logs do."""
    monkeypatch.setattr("safe_rlmpc_ros.cli.learn.write_report", lambda *_: None)


@pytest.fixture
def learn(tmp_path, no_report):
    problem = logs.write_problem(tmp_path / "problem.yaml")

    def learn(*words, out="out", passes=1):
        logs.command("learn", problem, *words, "--out", tmp_path / out, "--passes", passes)
        names = ("summary.json", "parameters.json")
        return [json.loads((tmp_path / out / name).read_text()) for name in names]

    return learn


def pushed(path, sample, size):
    states = STATES.copy()
    states[sample, 1] += size
    return logs.write_csv(path, states, FORCES), states


def test_a_bag_of_the_first_controller_teaches_a_better_one(tmp_path):
    path = logs.write_problem(tmp_path / "problem.yaml")
    problem = load_problem(path)
    out = tmp_path / "out"
    first = TubeMpc(problem)
    states, forces = logs.rollout(3000, lambda state: first.solve(state).action[0])
    events = logs.robot_events(states, forces, skip=range(1400, 1450))
    assert logs.command("learn", path, logs.write_bag(tmp_path / "bag", events), "--out", out) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["transitions"], summary["dropped"]) == (2948, {"gap": 1})
    assert (out / "report.html").exists()

    learned = TubeMpc(problem, load_parameters(out / "parameters.json"))
    states, forces = logs.rollout(2200, lambda state: learned.solve(state).action[0], seed=1)
    costs = (states[:, 0] + 3) ** 2 + 0.01 * states[:, 1] ** 2 + 0.01 * forces**2
    assert costs[200:].mean() <= 4.25
    assert np.abs(states).max() <= 1 and np.abs(forces).max() <= 10


@pytest.mark.slow
def test_later_passes_and_copies_of_a_log_add_no_evidence(learn, tmp_path):
    log = logs.write_csv(tmp_path / "log.csv", STATES, FORCES)
    once, saved_once = learn(log)
    thrice, saved_thrice = learn(log, log, passes=3)
    assert once["transitions"] == thrice["transitions"] == 149
    assert saved_once["evidence"] == saved_thrice["evidence"]
    assert thrice["expected_cost_after"] < once["expected_cost_after"]
    assert learn(log, out="again")[1] == saved_once


def test_the_trajectory_reads_back_with_no_false_transition(learn, tmp_path):
    """The second log starts one sample after the first ends, but from another state."""
    first = logs.write_csv(tmp_path / "a.csv", STATES[:50], FORCES[:50])
    second = logs.write_csv(tmp_path / "b.csv", STATES[100:], FORCES[100:], 5 + 0.1 * np.arange(50))
    assert learn(first, second)[0]["transitions"] == 98
    trajectory = tmp_path / "out" / "trajectory.csv"
    logs.assert_true_transitions(read_log(trajectory, logs.outline()), STATES, FORCES, 97)
    with pytest.raises(SafeRlmpcError, match="would replace this input"):
        learn(trajectory)


@pytest.mark.parametrize("sample", [60, 149])
def test_the_noise_set_holds_even_a_last_outlier_and_a_resumed_run_keeps_it(
    learn, tmp_path, sample
):
    log, states = pushed(tmp_path / "log.csv", sample, 0.09)
    residuals = states[1:] - states[:-1] @ logs.A.T - np.outer(FORCES[:-1], logs.B)
    calm = logs.write_csv(tmp_path / "calm.csv", *logs.rollout(150, seed=1))
    summary, saved = learn(log)
    assert summary["breaches"] >= 1
    resumed = learn(calm, "--parameters", tmp_path / "out" / "parameters.json")[1]
    for theta in (saved["parameters"], resumed["parameters"]):
        assert (residuals @ np.transpose(theta["M"]) <= np.add(theta["m"], 1e-9)).all()


@pytest.mark.parametrize("sample", [60, 149])
def test_a_sample_that_leaves_no_tube_is_named_and_can_be_excluded(learn, tmp_path, sample):
    learn(logs.write_csv(tmp_path / "good.csv", STATES[:30], FORCES[:30]))
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    log, _ = pushed(tmp_path / "bad.csv", sample, 1.5)
    with pytest.raises(LogError, match=rf"bad\.csv: the sample at t = {sample / 10:g} s") as caught:
        learn(log)
    assert before == {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    summary, _ = learn(log, re.search(r"--exclude=[\d.]*\d", str(caught.value))[0])
    assert summary["breaches"] == 0
    assert summary["transitions"] + summary["dropped"]["excluded"] == 149


def test_a_delayed_input_is_not_taken_for_noise(learn, tmp_path):
    log = logs.write_csv(tmp_path / "log.csv", *logs.rollout(100, delay=1))
    summary, _ = learn(log, "--set", "model.delay=1", "--set", "learning.method=none")
    assert (summary["transitions"], summary["breaches"], summary["method"]) == (98, 0, "none")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "log", "least_fit"),
    [
        ("heater", "tclab/tclab_sine_test_5min_period.csv", 95),
        ("turtlebot", "tb3_gazebo/walking_bag", 90),
    ],
)
def test_the_manual_s_examples_on_public_logs(tmp_path, capsys, name, log, least_fit):
    log = logs.shared_data(log)
    problem = logs.ROOT / "examples" / f"{name}.yaml"
    complete = tmp_path / "out.yaml"
    assert logs.command("identify", problem, log, "--out", complete) == 0
    assert float(re.search(r"([\d.]+)% +[\d.]+%", capsys.readouterr().out)[1]) > least_fit
    assert logs.command("learn", complete, log, "--out", tmp_path, "--passes", 1) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["expected_cost_after"] < summary["expected_cost_before"]
    assert summary["breaches"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["policy_search", "q_learning", "policy_gradient"])
@pytest.mark.parametrize("plant", ["motor", "cart"])
def test_learning_returns_nothing_worse_than_its_start(tmp_path, capsys, no_report, plant, method):
    data = logs.ROOT / "test" / "data"
    problem = tmp_path / "identified.yaml"
    outline = data / "motor.yaml"
    log = data / "motor.csv"
    if plant == "cart":
        cost = {**logs.problem_data()["cost"], "state_target": [0.2, 0]}
        outline = logs.write_problem(tmp_path / "cart.yaml", cost=cost, mpc={"horizon": 20})
        # The first half of the log has a slope, which the second half takes back.
        drift = 0.004 * np.abs(np.arange(len(STATES)) - 75)
        log = logs.write_csv(tmp_path / "log.csv", STATES + np.outer(drift, [1, 0]), FORCES)
    logs.command("identify", outline, log, "--out", problem)
    logs.command("learn", problem, log, "--out", tmp_path, "--set", f"learning.method={method}")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["expected_cost_after"] <= summary["expected_cost_before"]
    assert "cost rose" not in capsys.readouterr().err
    saved = vetted_start(load_problem(problem), load_parameters(tmp_path / "parameters.json"))
    cost = saved.mpc.expected_cost(saved.evidence, saved.mpc.problem.cost.state_target)
    assert cost == pytest.approx(summary["expected_cost_after"])


def test_a_cost_that_safety_raises_is_explained(learn, tmp_path, capsys):
    log, _ = pushed(tmp_path / "log.csv", 60, 0.1)
    summary, _ = learn(log, "--set", "learning.method=none", "--set", "mpc.state_reference=null")
    assert summary["expected_cost_after"] > summary["expected_cost_before"]
    assert "because safety needs it" in capsys.readouterr().err


def test_a_stretch_in_which_the_driver_was_inactive_is_named_and_left_out(learn, tmp_path, capsys):
    states = np.vstack([np.tile(STATES[0], (60, 1)), STATES])
    log = logs.write_csv(tmp_path / "log.csv", states, np.append(np.full(60, 5.0), FORCES))
    summary, saved = learn(log)
    assert "The plant does not respond to commands" in capsys.readouterr().err
    assert summary["breaches"] == 0
    assert saved["evidence"]["count"] <= len(STATES)
