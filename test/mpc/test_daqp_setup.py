"""A DAQP workspace that could not be set up gives no answer, and never ends a sample."""

import daqp
import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp


class CrossedBounds(daqp.Model):
    """The real solver, which refuses to be set up with each lower bound above its upper one."""

    def setup(self, H, f, A, upper, lower, sense):
        return super().setup(H, f, A, lower, upper, sense)


def test_a_program_has_no_solution_from_it(monkeypatch):
    at_least_one = np.array([-2.0, -2.0, 1.0, 1.0])
    assert LeastNormQp(np.eye(2), SolverOptions()).solve(at_least_one).y == pytest.approx([1, 1])
    monkeypatch.setattr(daqp, "Model", CrossedBounds)
    assert LeastNormQp(np.eye(2), SolverOptions()).solve(at_least_one) is None


@pytest.mark.parametrize(
    ("name", "state"), [("double_integrator", [0.95, 0.9]), ("diff_drive", [1.0, 0.1, 0.0])]
)
def test_a_controller_still_commands_within_its_limits(name, state, monkeypatch):
    problem = example(name)
    agent = SafeAgent(problem)
    monkeypatch.setattr(daqp, "Model", CrossedBounds)
    for _ in range(3):
        command = agent.step(state, desired=problem.limits.input_max)
        assert (problem.limits.clip(command) == command).all()
        state = problem.model.predict(np.array(state), command)
