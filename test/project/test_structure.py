"""Who owns what is remembered for a problem, and when a test is run again."""

import pickle
import subprocess
import sys
import weakref
from gc import collect
from importlib.metadata import version

import pytest
from plants import ROOT, example

from safe_rlmpc_ros import SafeAgent

FLAKY = """
import pathlib, pytest
from discovery import DiscoveryError

@pytest.mark.ros
@pytest.mark.parametrize("error", [DiscoveryError, AssertionError, pytest.fail.Exception])
def test_fails_once(error):
    mark = pathlib.Path(error.__name__)
    if not mark.exists():
        mark.touch()
        raise error("the text may well say DiscoveryError")
"""


def test_a_problem_owns_what_is_remembered_for_it_and_still_pickles():
    problem = example("double_integrator")
    agent = SafeAgent(problem)
    for step in range(45):
        agent.step([0.001 * step, 0.0])
    assert pickle.loads(pickle.dumps(problem)).fingerprint == problem.fingerprint
    remains = [weakref.ref(each) for each in (problem, problem.system, agent.controller.mpc.tube)]
    del problem, agent
    collect()
    assert not any(each() for each in remains)


def test_only_a_failure_to_discover_peers_is_tried_again(tmp_path):
    pytest.importorskip("pytest_rerunfailures")
    if int(version("pytest-rerunfailures").split(".")[0]) < 13:
        pytest.skip("needs pytest-rerunfailures 13 or later")
    (tmp_path / "test_flaky.py").write_text(FLAKY)
    for path in (ROOT / "test" / "conftest.py", ROOT / "test" / "support" / "discovery.py"):
        (tmp_path / path.name).write_text(path.read_text())
    command = [sys.executable, "-m", "pytest", "-q", "-rp"]
    output = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=120
    ).stdout
    assert "PASSED test_flaky.py::test_fails_once[DiscoveryError]" in output
    assert "2 failed, 1 passed" in output and "1 rerun" in output
