"""With sensors, late commands and limited rates, the commands judge what the plant really did."""

import itertools
import json

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.sets.observer import observer_of
from safe_rlmpc_ros.simulation import monte_carlo
from safe_rlmpc_ros.simulation.closed_loop import run_fixed
from safe_rlmpc_ros.simulation.plant import Plant
from safe_rlmpc_ros.simulation.sensor_noise import joint_responses

ENCODER = (
    "sensors={position: {noise: 0.0005}}",
    "signals=null",
    "noise={min: [-0.0002, -0.008], max: [0.0002, 0.008]}",
)
AT_THE_LIMIT = "cost.state_target=[0.6, 0]"
LATE = ("constraints.input_rate=[200]", "safety.lateness=0.01")


def command(name, *overrides, words=()):
    settings = [word for each in overrides for word in ("--set", each)]
    return main([name, "forward_command", *settings, *map(str, words)])


def table(path, columns):
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns)


def test_a_sensor_that_lies_breaks_a_limit_which_the_estimate_keeps():
    problem = example("forward_command", *ENCODER, AT_THE_LIMIT)
    plant = Plant(problem, sensor_noise=itertools.repeat(np.array([-0.1])))
    summary = run_fixed(Controller(problem), plant, 300).summary()
    assert plant.measurement[0] < 0.4 < plant.state[0]
    assert summary["violations"] > 100 and summary["least_margin"] < -0.05


@pytest.mark.slow
def test_simulate_logs_the_measurement_judges_the_truth_and_learn_reads_it_back(tmp_path):
    run = tmp_path / "run"
    learned = tmp_path / "learned"
    settings = (
        *ENCODER,
        AT_THE_LIMIT,
        "constraints.input_max=[null]",
        "constraints.input_min=[null]",
    )
    assert command("simulate", *settings, words=["--steps", 300, "--out", run]) == 0
    logged = table(run / "trajectory.csv", (1, 2))
    true = table(run / "truth.csv", (2, 3))
    plant = Plant(example("forward_command", *settings))
    for effort, row, state in zip(table(run / "trajectory.csv", 3), logged, true, strict=True):
        assert (row[0], state.tolist()) == (plant.measurement[0], plant.state.tolist())
        plant.step(np.array([effort]))
    summary = json.loads((run / "summary.json").read_text())
    assert summary["least_margin"] == pytest.approx(1 - np.abs(true / [0.4, 0.8]).max())

    words = [run / "trajectory.csv", "--passes", 1, "--out", learned]
    assert command("learn", *settings, words=words) == 0
    assert table(learned / "trajectory.csv", (1, 2)) == pytest.approx(logged, abs=1e-9)


def test_the_aim_knows_what_each_noise_does_to_the_true_state():
    """Against a closed loop far from its limits, which is linear, with one noise at a time."""
    problem = example("forward_command", *ENCODER, "simulation.initial_state=[0, 0]")
    start = observer_of(problem).settling + 5
    mpc = Controller(problem).mpc
    effects = joint_responses(problem, family_of(problem).stability.limit_responses(mpc, 12))
    for entry, size in enumerate([1e-5, 1e-4, 1e-5]):
        pairs = np.zeros((start + 14, 3))
        pairs[start, entry] = size
        plant = Plant(problem, noise=iter(pairs[1:, :2]), sensor_noise=iter(pairs[:, 2:]))
        controller = Controller(problem)
        rows = []
        for sample in range(start + 12):
            action = controller.act(plant.measurement, 0.02 * sample)
            controller.report()
            rows.append([*plant.state, *action])
            plant.step(action)
        assert np.array(rows[start:]) / size == pytest.approx(effects[..., entry], abs=1e-3)


@pytest.fixture
def plants(monkeypatch):
    """Every plant of a study, with its sensor's errors, its noise and its commands' lateness."""
    made = []

    def tapped(stream, seen):
        return None if stream is None else (seen.append(each) or each for each in stream)

    def make(problem, seed, noise, sensor_noise, lateness, **rest):
        seen = {"noise": [], "errors": [], "lateness": []}
        made.append(seen)
        errors = tapped(sensor_noise, seen["errors"])
        late = tapped(lateness, seen["lateness"])
        noise = tapped(noise, seen["noise"])
        return Plant(problem, seed, noise, sensor_noise=errors, lateness=late, **rest)

    monkeypatch.setattr(monte_carlo, "Plant", make)
    return made


@pytest.mark.parametrize("run", [1, 2])
def test_corner_and_aimed_runs_are_at_the_ends_of_all_that_is_declared(plants, run):
    problem = example("forward_command", *ENCODER, *LATE)
    assert monte_carlo.Study(problem, None, 200, 0, learn=False)(run)["violations"] == 0
    seen = plants[-1]
    assert np.unique(seen["errors"]).tolist() == [-0.0005, 0.0005]
    assert np.unique(seen["lateness"]).tolist() == [0, 0.01]
    assert np.abs(seen["noise"]).max(axis=0) == pytest.approx([0.0002, 0.008])


def test_a_start_that_settling_would_lose_is_moved_inwards(monkeypatch):
    problem = example("forward_command", *ENCODER, AT_THE_LIMIT)
    study = monte_carlo.Study(problem, None, 20, 0, learn=False)
    # These starts are fast and close to a limit, and the first guess is that they are at rest.
    moved = [study(run) for run in (27, 140)]
    monkeypatch.setattr(monte_carlo, "SETTLING_SHARES", (1.0,))
    assert sum(study(run)["modes"].get("recovery", 0) for run in (27, 140)) > 2
    for result in moved:
        assert result["violations"] == 0 and result["start"][0] > 0.3
        assert result["modes"].get("recovery", 0) <= observer_of(problem).settling


def test_check_gives_the_observers_share_and_the_lateness(capsys):
    assert command("check", *ENCODER, *LATE) == 0
    text = capsys.readouterr().out
    observer = observer_of(example("forward_command", *ENCODER, *LATE))
    assert f"settles in {observer.settling} sample" in text
    (row,) = (line.split() for line in text.splitlines() if "not measured" in line)
    assert (row[0], float(row[3])) == (
        "velocity",
        pytest.approx(observer.error(np.eye(2))[1], 1e-3),
    )
    assert "up to 0.01 s late (0.5 samples)" in text and "warning" not in text
