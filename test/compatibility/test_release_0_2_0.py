"""What users stored or wrote for release 0.2.0, the first with equations, still works.

That release made or shipped every file in `release_0_2_0/`. Never regenerate them.
"""

import inspect
import json
import operator
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import safe_rlmpc_ros
from safe_rlmpc_ros import SafeAgent, load_parameters, load_problem
from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.report import write_report

RELEASE = Path(__file__).with_name("release_0_2_0")
FACTS = json.loads((RELEASE / "facts.json").read_text())
SIMULATED = ["cart_pole", "diff_drive"]


@pytest.mark.parametrize("name", FACTS["fingerprints"])
def test_problem_files_describe_the_same_plants(name):
    problem = load_problem(RELEASE / "config" / f"{name}.yaml")
    assert problem.fingerprint == FACTS["fingerprints"][name]


@pytest.mark.parametrize("name", SIMULATED)
def test_learned_ranges_give_a_plan_and_lose_nothing(name, tmp_path):
    path = RELEASE / "outputs" / name / "parameters.json"
    problem = load_problem(RELEASE / "config" / f"{name}.yaml")
    agent = SafeAgent(problem, parameters=load_parameters(path))
    agent.save(tmp_path / "again.json")
    stored = json.loads(path.read_text())
    again = json.loads((tmp_path / "again.json").read_text())
    # The directions are computed anew, so another library may round them differently.
    directions = [each["evidence"].pop("directions") for each in (stored, again)]
    np.testing.assert_allclose(*directions, atol=1e-9)
    assert stored["version"] > 0 and stored.items() <= again.items()
    agent.step(problem.simulation.initial_state)
    assert agent.mode == "optimal"


@pytest.mark.parametrize("name", SIMULATED)
def test_output_folders_are_reported_whole(name, tmp_path):
    folder = shutil.copytree(RELEASE / "outputs" / name, tmp_path / name)
    summary = json.loads((folder / "summary.json").read_text())
    page = write_report(load_problem(RELEASE / "config" / f"{name}.yaml"), folder).read_text()
    assert f"Every limit held for {summary['steps']} steps" in page
    assert "Not drawn" not in page


def test_every_name_is_still_exported():
    assert set(FACTS["names"]) <= set(safe_rlmpc_ros.__all__)


@pytest.mark.parametrize("name", FACTS["arguments"])
def test_arguments_keep_their_names_and_places_and_new_ones_are_optional(name):
    then = FACTS["arguments"][name]
    now = list(inspect.signature(operator.attrgetter(name)(safe_rlmpc_ros)).parameters.values())
    assert [argument.name for argument in now[: len(then)]] == then
    assert all(argument.default is not argument.empty for argument in now[len(then) :])


@pytest.mark.parametrize("command", FACTS["flags"])
def test_every_flag_is_still_offered(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FACTS["flags"][command]) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
