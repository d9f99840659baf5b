"""What users stored or wrote for release 0.1.0 still works.

That release made or shipped every file in `release_0_1_0/`. Never regenerate them.
"""

import ast
import importlib.util
import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import safe_rlmpc_ros
from safe_rlmpc_ros import ProjectionMpc, SafeAgent, TubeMpc, load_parameters, load_problem
from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.logs.reading import read_log
from safe_rlmpc_ros.loop.protocol import codec
from safe_rlmpc_ros.loop.protocol.messages import Status
from safe_rlmpc_ros.report import write_report

RELEASE = Path(__file__).with_name("release_0_1_0")
FACTS = json.loads((RELEASE / "facts.json").read_text())
EXAMPLES = re.findall(r"```python\n(.*?)```", (RELEASE / "examples.md").read_text(), re.DOTALL)
LAUNCH_FILES = sorted(path.name for path in (RELEASE / "launch").glob("*.py"))
SIMULATED = ["double_integrator", "mobile_base", "scalar"]
PROBLEM = "config/double_integrator.yaml"
SHARED = f"{PROBLEM} --set mpc.horizon=30"
RESUMED = f"{SHARED} --parameters outputs/double_integrator/parameters.json"
# Between them, these use each flag of the release that needs neither ROS nor a cluster.
COMMAND_LINES = [
    f"check {RESUMED}",
    f"simulate {RESUMED} --steps 30 --seed 1 --out new",
    f"validate {RESUMED} --runs 2 --steps 30 --seed 1 --learn --json --workers 1",
    "inspect bag --json",
    f"identify {SHARED} outputs/nodes/trajectory.csv --exclude 5:6 --workers 1 --out new.yaml",
    f"learn {RESUMED} bag --exclude 5 --passes 1 --seed 1 --workers 1 --out new",
    f"report {SHARED} outputs/nodes",
]


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release"))


def table(folder, columns):
    return np.loadtxt(
        f"outputs/{folder}/trajectory.csv", delimiter=",", skiprows=1, usecols=columns
    )


@pytest.mark.parametrize("name", FACTS["problems"])
def test_problem_files_describe_the_same_plants(name):
    problem = load_problem(f"config/{name}.yaml")
    assert problem.fingerprint == FACTS["problems"][name]["fingerprint"]
    agent = SafeAgent(problem)
    agent.step(problem.simulation.initial_state)
    assert agent.mode == "optimal"


@pytest.mark.parametrize("name", SIMULATED)
def test_parameters_give_the_same_answer_and_lose_nothing(name):
    path = Path(f"outputs/{name}/parameters.json")
    then = FACTS["problems"][name]
    problem = load_problem(f"config/{name}.yaml")
    theta = load_parameters(path)
    now = (ProjectionMpc if name == "scalar" else TubeMpc)(problem, theta).solve(then["state"])
    assert [*now.action, now.value] == pytest.approx([*then["action"], then["value"]], abs=1e-6)
    SafeAgent(problem, parameters=theta).save("again.json")
    stored, again = (json.loads(each.read_text()) for each in (path, Path("again.json")))
    # The directions are computed anew, so another library may round them differently.
    directions = [each["evidence"].pop("directions") for each in (stored, again)]
    np.testing.assert_allclose(*directions, atol=1e-9)
    assert again == stored


@pytest.mark.parametrize("folder", [*SIMULATED, "nodes"])
def test_output_folders_are_reported_whole(folder):
    problem = load_problem(PROBLEM if folder == "nodes" else f"config/{folder}.yaml")
    summary = json.loads(Path(f"outputs/{folder}/summary.json").read_text())
    page = write_report(problem, f"outputs/{folder}").read_text()
    assert f"Every limit held for {summary['steps']} steps" in page
    assert f"{summary['updates_applied']} took effect" in page and "Not drawn" not in page


def test_the_transition_topic_gives_the_samples_that_the_supervisor_wrote():
    recording = read_log("bag", load_problem(PROBLEM))
    summary = json.loads(Path("outputs/nodes/summary.json").read_text())
    assert recording.transitions == summary["transitions"] > 100
    read = np.column_stack([recording.times, recording.states, recording.actions])
    assert {tuple(row) for row in read} <= {tuple(row) for row in table("nodes", range(4))}


def test_a_status_is_read_and_written_under_the_same_keys():
    problem = load_problem(PROBLEM)
    text = Path("status.json").read_text()
    then = json.loads(text)
    now = json.loads(codec.encode(codec.decode(text, Status, problem), problem))
    assert then["parameters"] == now["parameters"] and then.keys() <= now.keys()
    assert then["orders"].items() <= now["orders"].items()


@pytest.mark.parametrize("number", range(4))
def test_the_documented_python_examples_run(number):
    names = {}
    exec(EXAMPLES[number], names)
    assert names["agent"].parameters.x_r[0] < -0.1 if "agent" in names else names["minimal"].s == 10


def test_every_name_is_still_exported():
    assert set(FACTS["names"]) <= set(safe_rlmpc_ros.__all__)
    assert all(getattr(safe_rlmpc_ros, name) for name in FACTS["names"])


@pytest.mark.parametrize("line", COMMAND_LINES, ids=lambda line: line.split()[0])
def test_command_lines_run(line):
    assert main(line.split()) == 0


@pytest.mark.parametrize("command", FACTS["flags"])
def test_every_flag_is_still_offered(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FACTS["flags"][command]) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


@pytest.mark.parametrize("name", LAUNCH_FILES)
def test_what_a_copied_launch_file_imports_is_still_there(name):
    """It reads the source, so that this is checked where `launch` is absent too."""
    tree = ast.parse(Path("launch", name).read_text())
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    ours = [node for node in imports if node.module.startswith("safe_rlmpc_ros")]
    assert ours
    for node in ours:
        source = Path(importlib.util.find_spec(node.module).origin).read_text()
        for alias in node.names:
            assert re.search(rf"^(def |class )?{alias.name}\b", source, re.MULTILINE), alias.name


@pytest.mark.parametrize("name", LAUNCH_FILES)
def test_launch_arguments_keep_their_names_and_defaults(name):
    pytest.importorskip("launch_ros", reason="needs launch_ros, which only a ROS installation has")

    def defaults(folder):
        description = runpy.run_path(str(folder / "launch" / name))["generate_launch_description"]()
        return {
            argument.name: [part.describe() for part in argument.default_value or ()]
            for argument in description.get_launch_arguments()
        }

    then = defaults(RELEASE)
    assert set(FACTS["launch_arguments"][name]) <= then.keys()
    assert then.items() <= defaults(RELEASE.parents[2]).items()


@pytest.mark.sweep
@pytest.mark.ros
def test_the_nodes_resume_its_folder_and_keep_their_diagnostics(request):
    pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")
    rig = request.getfixturevalue("rig")
    shutil.copytree("outputs/nodes", rig.out)
    before = rig.saved()
    problem = Path(PROBLEM).resolve()
    flags = ["--steps", 300, "--speed", 10, "--seed", 1, "--set", "name=again", "--out", rig.out]
    assert rig.finish(rig.cli("run", problem, *flags)) == 0
    after = rig.saved()
    assert after["steps"] == before["steps"] + 300 and after["version"] > before["version"]
    assert after["violations"] == 0 and before.keys() <= after.keys()
    for node, keys in FACTS["diagnostics"].items():
        assert set(keys) <= rig.health[node].keys()
