"""`simulation.schedule`: what is refused, what is played, and what the commands make of it."""

import json

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.simulation.schedule import SchedulePlayer

# 50, 100 and 75 samples of forward_command.
DAY = (
    "simulation.schedule=[{duration: 1, target: [-0.1, 0]}, "
    "{duration: 2, trajectory: [[-0.1, 0.1], [0, 0.1], [0.1, 0.1]]}, "
    "{duration: 1.5, desired: [20]}]"
)
FIXED = "learning.method=none"


def simulate(folder, *overrides, steps=None):
    words = [word for each in overrides for word in ("--set", each)]
    words += ["--steps", str(steps)] if steps else []
    assert main(["simulate", "forward_command", "--seed", "2", "--out", str(folder), *words]) == 0
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("safe_rlmpc_ros.cli.simulate.write_report", lambda *_: None)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{target: [0, 0]}", r"\[1\]\.duration: this key is required"),
        ("{duration: 0.001, target: [0, 0]}", r"\[1\]\.duration: 0.001 s is less than a sample"),
        ("{duration: 1}", r"\[1\]: give one of .* It has none"),
        ("{duration: 1, target: [0, 0], desired: [1]}", r"\[1\]: .* It has target and desired"),
        ("{duration: 1, target: [0]}", r"\[1\]\.target: expected 2 numbers"),
        ("{duration: 1, desired: [0, 0]}", r"\[1\]\.desired: expected 1 numbers"),
        ("{duration: 1, trajectory: [[0, 0], [1]]}", r"\[1\]\.trajectory: .* in row 2"),
        ("{duration: 1, trajectory: [[0, 0]]}", r"\[1\]\.trajectory: it needs two waypoints"),
        ("{duration: 1, targets: [0, 0]}", r"\[1\]\.targets: unknown key. Did you mean target"),
        ("3", r"\[1\]: expected keys"),
        ("{duration: 1.0e+9, target: [0, 0]}", ": a cycle of .* is over the limit"),
    ],
)
def test_a_bad_entry_is_named(entry, message):
    with pytest.raises(ProblemError, match=rf"simulation\.schedule{message}"):
        example("forward_command", f"simulation.schedule=[{{duration: 1, desired: [0]}}, {entry}]")


def test_an_mpc_that_follows_no_target_refuses_a_schedule(capsys):
    schedule = "simulation.schedule=[{duration: 5, target: [0]}]"
    assert main(["check", "scalar", "--set", schedule]) == 2
    assert "simulation.schedule: an MPC of kind projection" in capsys.readouterr().err


def test_cues_come_round_in_a_cycle():
    player = SchedulePlayer(example("forward_command", DAY))
    cues = [player.cue(sample) for sample in range(450)]

    def samples(name):
        return [sample for sample, cue in enumerate(cues) if getattr(cue, name) is not None]

    assert (samples("target"), samples("trajectory")) == ([0, 225], [50, 275])
    assert samples("desired") == [*range(150, 225), *range(375, 450)]
    line = -0.1 + 0.1 * 0.02 * np.arange(101)
    assert cues[275].trajectory[:, 0] == pytest.approx(line)
    asked = np.concatenate([[-0.1] * 50, line[:-1], [np.nan] * 75])
    assert player.targets(np.arange(225, 450))[:, 0] == pytest.approx(asked, nan_ok=True)


@pytest.mark.parametrize(("limit", "middle"), [("null", np.pi), ("3.1", 0.0)])
def test_waypoints_cross_the_wrap_unless_a_limit_is_in_the_way(limit, middle):
    problem = example(
        "forward_command",
        "angles=[position]",
        f"constraints.state_max=[{limit}, 1]",
        f"constraints.state_min=[{limit.replace('3', '-3')}, -1]",
        "simulation.schedule=[{duration: 2, trajectory: [[3, 0], [-3, 0]]}]",
    )
    assert SchedulePlayer(problem).cue(0).trajectory[50, 0] == pytest.approx(middle)


def test_simulate_plays_the_day_and_counts_the_filter(tmp_path, capsys):
    summary = simulate(tmp_path, DAY, steps=450)
    _, position, _, effort = np.loadtxt(
        tmp_path / "trajectory.csv", delimiter=",", skiprows=1, usecols=range(4)
    ).T
    assert position[[274, 325, 365]] == pytest.approx([-0.1, 0, 0.08], abs=0.04)
    assert position[224] > 0.32 and summary["violations"] == 0
    changed = int((effort.reshape(2, 225)[:, 150:] != 20).sum())
    assert (summary["filtered_samples"], summary["interventions"]) == (150, changed)
    assert 0 < changed < 150 and f"changed {changed} of 150" in capsys.readouterr().out
    # A later run in the same folder has nothing of this one's.
    assert not {"interventions", "schedule_start"} & set(simulate(tmp_path, steps=5))
    assert not (tmp_path / "desired.csv").exists()


@pytest.mark.slow
def test_the_baseline_meets_the_same_day_and_noise_as_the_end_of_the_run(tmp_path):
    late = ("constraints.input_rate=[200]", "safety.lateness=0.005")
    sensors = "sensors={position: {noise: 0.0001}, velocity: {noise: 0.001}}"
    summary = simulate(tmp_path, DAY, FIXED, *late, sensors, "signals=null", steps=1600)
    assert summary["baseline_cost"] == pytest.approx(summary["final_cost"], rel=1e-6)
    costs = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1, usecols=4)
    assert summary["final_cost"] == pytest.approx(costs[-450:].mean())


def test_by_default_a_long_day_is_run_whole(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("safe_rlmpc_ros.cli.simulate.STEPS", 100)
    monkeypatch.setattr("safe_rlmpc_ros.cli.validate.SIZE", (2, 100))
    assert simulate(tmp_path, DAY, FIXED)["steps"] == 450
    capsys.readouterr()
    assert main(["validate", "forward_command", "--set", DAY, "--workers", "1", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["steps"], result["filtered_samples"]) == (450, 150)
