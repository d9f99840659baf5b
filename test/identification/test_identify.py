"""`identify` recovers a known plant, scores itself honestly, and says when it cannot."""

import json
import re

import log_writing as logs
import numpy as np
import pytest
import yaml
from runs import run

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import LogError, ProblemError, SafeRlmpcError
from safe_rlmpc_ros.identification.fit import identify
from safe_rlmpc_ros.logs.reading import read_log

STATES, FORCES = logs.rollout(2000)


@pytest.fixture
def fit(tmp_path):
    def fit(states, forces, **changes):
        outline = logs.outline(**changes)
        log = logs.write_csv(tmp_path / "log.csv", states, forces)
        return identify([read_log(log, outline)], outline, margin=0.2)

    return fit


@pytest.fixture
def files(tmp_path):
    problem = logs.write_problem(tmp_path / "in.yaml", model=None, noise={"min_samples": 7})
    return problem, logs.write_csv(tmp_path / "log.csv", STATES, FORCES), tmp_path / "out.yaml"


def test_the_written_problem_has_the_plant_and_holds_every_residual(files, capsys):
    problem, log, out = files
    assert logs.command("identify", problem, log, "--out", out, "--set", "name='1e3'") == 0
    found = load_problem(out)
    assert np.abs(found.model.A - logs.A).max() < 5e-3
    assert np.abs(found.model.B[:, 0] - logs.B).max() < 2e-3
    residuals = STATES[1:] - found.model.predict(STATES[:-1], FORCES[:-1, None])
    assert found.noise.first.m[:2] == pytest.approx(1.2 * np.abs(residuals).max(axis=0), rel=1e-4)
    assert (found.name, found.noise.min_samples) == ("1e3", 7)
    assert yaml.safe_load(out.read_text())["signals"] == logs.SIGNALS
    printed = capsys.readouterr()
    assert "escape rate" in printed.out and "valid" in printed.out
    assert not printed.err


@pytest.mark.parametrize("margin", [0, 0.2])
def test_the_floor_is_the_largest_residual_without_the_margin(files, margin):
    problem, log, out = files
    logs.command("identify", problem, log, "--out", out, "--set", f"noise.margin={margin}")
    found = load_problem(out)
    residuals = STATES[1:] - found.model.predict(STATES[:-1], FORCES[:-1, None])
    floor = found.noise.floor.m
    largest = np.tile(np.abs(residuals).max(axis=0), 2)
    assert floor == pytest.approx(largest, rel=1e-4)
    assert (largest <= floor).all() and (floor <= found.noise.first.m).all()


def test_a_quiet_spell_keeps_every_logged_residual_inside_the_noise_set(files):
    problem, log, out = files
    logs.command("identify", problem, log, "--out", out)
    found = load_problem(out)
    flicker = iter(np.random.default_rng(0).uniform(-1e-6, 1e-6, (300, 2)))
    theta = run(found, 300, noise=flicker).agent.parameters
    residuals = STATES[1:] - found.model.predict(STATES[:-1], FORCES[:-1, None])
    assert (residuals @ theta.M.T <= theta.m).all()


@pytest.mark.parametrize(
    ("floor", "is_low"),
    [
        ([0.03, 0.03], False),
        ([0.03, 0], True),
        ({"min": [-0.001, 0], "max": [0, 0.001]}, True),
        ({"min": [0, 0], "max": [0.03, 0.03]}, True),
    ],
)
def test_a_given_floor_stays_and_a_low_one_is_pointed_out(files, capsys, floor, is_low):
    _, log, out = files
    problem = logs.write_problem(out.with_name("own.yaml"), model=None, noise={"floor": floor})
    assert logs.command("identify", problem, log, "--out", out) == 0
    assert yaml.safe_load(out.read_text())["noise"]["floor"] == floor
    assert ("noise.floor was kept" in capsys.readouterr().err) == is_low
    logs.command("identify", problem, log, "--out", out, "--set", "noise.floor=null")
    assert load_problem(out).noise.floor.m == pytest.approx(0.02, rel=0.1)


def test_a_floor_left_from_a_fit_with_an_outlier_is_named_when_no_tube_fits(files):
    problem, log, out = files
    states = STATES.copy()
    again = out.with_name("again.yaml")
    states[1000] += 5
    logs.write_csv(log, states, FORCES)
    with pytest.raises(ProblemError, match="was written, to edit") as first:
        logs.command("identify", problem, log, "--out", out)
    assert "was kept" not in str(first.value)
    repaired = ("identify", out, log, "--out", again, "--exclude=99:101")
    with pytest.raises(ProblemError, match=r"above the noise bound of position.*floor=null"):
        logs.command(*repaired)
    assert logs.command(*repaired, "--set", "noise.floor=null") == 0


def test_the_written_problem_can_be_learned_and_then_simulated(files, tmp_path, monkeypatch):
    monkeypatch.setattr("safe_rlmpc_ros.report.page.page", lambda _: "")
    problem, log, out = files
    learned = tmp_path / "learned"
    simulated = tmp_path / "simulated"
    assert logs.command("identify", problem, log, "--out", out) == 0
    assert logs.command("learn", out, log, "--out", learned, "--passes", "1") == 0
    start = ("--parameters", learned / "parameters.json")
    assert logs.command("simulate", out, *start, "--steps", "200", "--out", simulated) == 0
    summary = json.loads((simulated / "summary.json").read_text())
    assert (summary["violations"], summary["breaches"]) == (0, 0)


def test_units_and_a_far_origin_do_not_change_the_model(fit):
    unit = np.array([1e-6, 1e5])
    origin = np.array([1e-3, 3e7])
    plain = fit(STATES, FORCES)
    moved = fit(STATES * unit + origin, FORCES)
    assert np.allclose(moved.model.A * unit / unit[:, None], plain.model.A, rtol=0, atol=1e-8)
    assert moved.noise / unit == pytest.approx(plain.noise)


def test_the_score_comes_from_data_that_the_fit_has_not_seen(fit):
    late = STATES.copy()
    late[[1700, 1800], 0] += 0.1  # each spoils the transition into it and the one out of it
    clean = fit(STATES, FORCES).score
    spoiled = fit(late, FORCES).score
    assert (clean.count, clean.escapes, spoiled.escapes) == (499, 0, 4)
    # Uniform on a regular octagon of circumradius r, each axis has a deviation of 0.475 r.
    assert clean.error == pytest.approx(0.475 * 0.02, rel=0.1)
    assert clean.fit == pytest.approx(1 - clean.error / STATES[-499:].std(axis=0))
    assert (clean.far_fit < clean.fit).all() and (clean.far_fit > 0.3).all()


def test_an_outlier_is_kept_and_named(fit):
    states = STATES.copy()
    states[700:, 0] += 0.4
    result = fit(states, FORCES)
    assert result.noise[0] > 0.4
    assert any("t = 70 s sets the noise bound of position" in text for text in result.warnings)


def test_feedback_alone_does_not_excite(fit):
    with pytest.raises(LogError, match="not exciting enough: force is a fixed mix"):
        fit(*logs.rollout(500, lambda state: -state.sum()))
    dither = iter(np.random.default_rng(0).normal(0, 1e-3, 500))
    result = fit(*logs.rollout(500, lambda state: next(dither) - state.sum()))
    assert result.warnings[0].startswith("poor excitation: force")


def test_a_delay_is_suggested_and_then_used(fit):
    states, forces = logs.rollout(1000, delay=2)
    assert any("model.delay: 2" in warning for warning in fit(states, forces).warnings)
    result = fit(states, forces, model={"delay": 2})
    assert result.model.B[:, 0] == pytest.approx(logs.B, abs=2e-3)
    assert not result.warnings


def test_sensor_noise_shows_as_dependent_residuals(fit):
    noisy = STATES + np.random.default_rng(0).normal(0, 0.03, STATES.shape)
    assert any("far from independent" in warning for warning in fit(noisy, FORCES).warnings)


def test_a_short_log_is_refused(fit):
    with pytest.raises(LogError, match="4 transitions are too few"):
        fit(STATES[:5], FORCES[:5])


def test_nothing_is_overwritten_on_failure(files):
    problem, log, out = files
    for taken in (problem, log):
        with pytest.raises(SafeRlmpcError, match="would replace this input"):
            logs.command("identify", problem, log, "--out", taken)
    out.write_text("in use")
    tight = ("--set", "constraints.input_min=[-0.01]", "--set", "constraints.input_max=[0.01]")
    with pytest.raises(ProblemError, match=r"(?s)force.*left as it was"):
        logs.command("identify", problem, log, "--out", out, *tight)
    assert out.read_text() == "in use"


def test_a_suggested_input_weight_does_leave_a_tube(files):
    problem, log, out = files
    words = (problem, log, "--out", out, "--set", "constraints.input_min=[-0.5]")
    with pytest.raises(ProblemError, match=r"(?s)force.*written, to edit") as caught:
        logs.command("identify", *words)
    remedy = re.search("--set '(.*)'", str(caught.value))[1]
    assert logs.command("identify", *words, "--set", remedy) == 0


def test_the_heater_s_step_test_is_not_exciting_enough():
    outline = logs.outline(sample_time=1, states=["T1"], inputs=["Q1"], signals=None)
    recording = read_log(logs.shared_data("tclab/tclab_step_test.csv"), outline)
    with pytest.raises(LogError, match="the input is not exciting enough: Q1 stays at 50"):
        identify([recording], outline, margin=0.2)
