"""All that is built only once is built before the first command. This counts, and never times."""

import subprocess
import sys

import first_uses
import numpy as np
import pytest
from plants import ROOT, example

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.mpc.tube.tracking.tasks import Filtering, Following


@pytest.mark.parametrize(
    "arguments",
    [
        "config/double_integrator.yaml",
        "config/two_link_arm.yaml",
        "config/scalar.yaml",
        pytest.param("config/quadcopter.yaml mpc.solver=osqp", marks=pytest.mark.slow),
        pytest.param(
            "test/data/nonlinear/joint.yaml safety.idle_command=hold", marks=pytest.mark.slow
        ),
        pytest.param("config/diff_drive.yaml", marks=pytest.mark.slow),
        pytest.param("config/forward_command.yaml learning.method=none", marks=pytest.mark.slow),
    ],
)
def test_nothing_is_imported_or_built_inside_step(arguments):
    command = [sys.executable, first_uses.__file__, *arguments.split()]
    assert subprocess.check_output(command, text=True, timeout=200, cwd=ROOT).split() == []


@pytest.fixture
def programs(monkeypatch):
    """The names of the task programs that are built from now on."""
    built = []
    for owner in (Following, Filtering):
        monkeypatch.setattr(owner, "__init__", owner.__init__)
        first_uses.watch(owner, "__init__", built)
    return built


def test_the_first_trajectory_and_desired_command_find_their_programs_built(programs):
    agent = SafeAgent(example("double_integrator"))
    assert sorted(programs) == ["Filtering", "Following"]
    agent.step([0, 0], desired=[5.0])
    agent.set_trajectory(np.linspace([0, 0], [0.5, 0], 20))
    agent.step([0, 0])
    assert len(programs) == 2


def test_a_large_mpc_prepares_for_trajectories_when_it_is_given_one(programs):
    agent = SafeAgent(example("double_integrator", "mpc.horizon=401"))
    assert "Following" not in programs
    agent.set_trajectory(np.linspace([0, 0], [0.5, 0], 20))
    assert programs.count("Following") == 1
    agent.step([0, 0])
    assert programs.count("Following") == 1
