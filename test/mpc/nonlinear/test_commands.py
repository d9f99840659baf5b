"""The commands and the report on a model with equations."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from plants import ROOT
from scenarios.days import nonlinear_plant

from safe_rlmpc_ros import SafeAgent, load_parameters
from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.cli.check import describe
from safe_rlmpc_ros.simulation.monte_carlo import Study
from safe_rlmpc_ros.simulation.plant import Plant

SLIDER = str(ROOT / "test" / "data" / "nonlinear" / "slider.yaml")


def assert_learned(unknowns):
    assert 2.0 < unknowns["mass"][0] <= 2.4 <= unknowns["mass"][1] < 2.8
    assert 1.0 < unknowns["load"][0] <= 2.0 <= unknowns["load"][1] < 3.0


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    out = tmp_path_factory.mktemp("simulated")
    power = "constraints.expressions=[force * velocity <= 12]"
    assert main(["simulate", SLIDER, "--steps", "80", "--out", str(out), "--set", power]) == 0
    return out, ["--set", power]


def test_simulate_shows_the_same_ranges_everywhere(simulated):
    out, (_, override) = simulated
    summary, saved = (
        json.loads((out / f"{name}.json").read_text()) for name in ("summary", "parameters")
    )
    assert_learned(summary["unknowns"])
    agent = SafeAgent(
        nonlinear_plant("slider", override), parameters=load_parameters(out / "parameters.json")
    )
    assert summary["unknowns"] == saved["unknowns"] == json.loads(json.dumps(agent.unknowns))
    page = (out / "report.html").read_text()
    assert "mass is within {:.5g} to {:.5g}".format(*agent.unknowns["mass"]) in page
    assert 'alt="Unknowns"' in page and 'alt="The tube around a plan"' in page
    assert "Not drawn" not in page


def test_learn_finds_the_ranges_in_a_log(simulated, tmp_path, capsys):
    out, overrides = simulated
    assert (
        main(["learn", SLIDER, str(out / "trajectory.csv"), "--out", str(tmp_path), *overrides])
        == 0
    )
    assert_learned(json.loads((tmp_path / "parameters.json").read_text())["unknowns"])
    assert "mass: 2." in capsys.readouterr().out


def test_learn_needs_no_plan_from_the_states_of_the_log(tmp_path):
    problem = nonlinear_plant("slider")
    plant = Plant(problem, state=np.array([5.0, 0.0]))
    rows = ["time,position,velocity,force"]
    for sample in range(45):
        force = 2 + 10 * np.sin(sample)
        rows.append(",".join(map(repr, [0.05 * sample, *plant.state.tolist(), float(force)])))
        plant.step(np.array([force]))
    (tmp_path / "log.csv").write_text("\n".join(rows) + "\n")
    assert main(["learn", SLIDER, str(tmp_path / "log.csv"), "--out", str(tmp_path / "out")]) == 0
    assert_learned(json.loads((tmp_path / "out" / "parameters.json").read_text())["unknowns"])


def test_check_says_what_is_proved_with_learned_ranges_and_with_the_first():
    problem = nonlinear_plant("slider")
    theta = replace(SafeAgent(problem).parameters, low=[2.3, 1.0], high=[2.5, 3.0])
    text = describe(SafeAgent(problem, parameters=theta).controller.mpc)
    assert "unknown mass: 2.3 to 2.5" in text
    assert "plans with these ranges, in motion and at rest: each is proved" in text
    assert "plans with the first ranges, in motion and at rest: each is proved" in text


@pytest.mark.slow
def test_validate_draws_the_unknowns_with_every_corner_among_them():
    study = Study(nonlinear_plant("slider"), None, 12, 0, False)
    runs = [study(run) for run in range(7)]
    drawn = [tuple(run["true_unknowns"].values()) for run in runs]
    assert set(drawn[::2]) == {(1.5, 0), (3, 0), (1.5, 5), (3, 5)}
    assert all(1.5 < mass < 3 and 0 < load < 5 for mass, load in drawn[1::2])
    assert not any(
        run["violations"] or run["breaches"] or "recovery" in run["modes"] for run in runs
    )


@pytest.mark.sweep
def test_validate_names_the_truth_of_a_run_that_breaks_a_limit(capsys):
    noise = "simulation.noise={min: [0.2, 0.0], max: [0.3, 0.0]}"
    arguments = ["--runs", "2", "--steps", "25", "--workers", "2", "--set", noise]
    assert main(["validate", SLIDER, *arguments]) == 1
    assert "mass = 1.5, load = 0" in capsys.readouterr().out


def test_a_linear_controller_imports_no_casadi_even_with_a_checkpoint():
    saved = ROOT / "test" / "data" / "parameters_format_1.json"
    code = (
        "import sys; from safe_rlmpc_ros import *; from safe_rlmpc_ros.loop.controller import *;"
        f"load_parameters({str(saved)!r});"
        "Controller(load_problem('config/double_integrator.yaml')).act([0, 0], 0);"
        "sys.exit('casadi' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, timeout=120).returncode == 0
