"""A family that the package has never heard of, through the gate, the nodes and the report.

This file is all there is of it. As a script, it runs one node with the family registered.
"""

import json
import runpy
import sys
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

from safe_rlmpc_ros import Polytope, SafeAgent, Solution, load_parameters, load_problem
from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.loop.protocol.messages import Proposal, Verdict
from safe_rlmpc_ros.mpc.base import BaseMpc, no_plan
from safe_rlmpc_ros.mpc.family import Family
from safe_rlmpc_ros.mpc.interfaces.drawing import Stability
from safe_rlmpc_ros.mpc.noise_learning import PolicyLearning
from safe_rlmpc_ros.mpc.parameters import NoiseParameters
from safe_rlmpc_ros.nodes.processes import describe
from safe_rlmpc_ros.problem.kinds import KINDS, Kind
from safe_rlmpc_ros.report import write_report


@dataclass(frozen=True, eq=False)
class DeadBeatParameters(NoiseParameters):
    aim: np.ndarray


class DeadBeatMpc(BaseMpc):
    """With one input for each state, it lands on its aim in one sample, give or take W."""

    def __init__(self, problem, theta):
        super().__init__(problem, theta)
        if (np.abs(theta.aim) + self.noise.radius > problem.limits.state_max).any():
            raise ParameterError("W does not fit around the aim")

    def recover(self, state):
        model = self.problem.model
        return np.linalg.solve(model.B, self.parameters.aim - model.A @ state)

    def solve(self, state, action=None):
        action = self.recover(state) if action is None else action
        landing = np.abs(self.problem.model.predict(state, action)) + self.noise.radius
        limits = self.problem.limits
        is_safe = (landing <= limits.state_max).all() and (limits.clip(action) == action).all()
        return Solution(True, action, 0.0, state) if is_safe else no_plan(self.problem, state)

    def expected_cost(self, evidence, target):
        return float(np.sum((self.parameters.aim - target) ** 2))


class Jumping(PolicyLearning):
    def with_room(self, theta):
        room = self.problem.limits.state_max - Polytope(theta.M, theta.m).radius - 1e-6
        return replace(theta, aim=np.clip(theta.aim, -room, room))

    def step(self, seed, estimator):
        return self

    def improve(self, mpc, batch, evidence):
        theta = self.fitted(mpc.parameters, evidence)
        return self.with_room(replace(theta, aim=batch.target)), None


class LandingZone(Stability):
    def sets(self, theta):
        noise = theta.noise_set(self.problem)
        return {"landing zone": lambda directions: theta.aim + noise.maximise(directions).point}


class DeadBeat(Family):
    parameter_type = DeadBeatParameters
    learning_type = Jumping
    stability_type = LandingZone

    def build(self, theta=None):
        first = DeadBeatParameters.first(self.problem, aim=np.zeros(2))
        return DeadBeatMpc(self.problem, theta or first)


# pytest 6 leaves a test's own module out of sys.modules.
sys.modules["toy_family"] = SimpleNamespace(DeadBeat=DeadBeat)
KIND = Kind("toy_family:DeadBeat", ("jump", "none"))
PROBLEM = {
    "version": 1,
    "sample_time": 0.1,
    "states": ["x", "y"],
    "inputs": ["u", "v"],
    "model": {"A": [[0.5, 0], [0, 0.5]], "B": [[1, 0], [0, 1]]},
    "constraints": {
        **{"state_min": [-1, -1], "state_max": [1, 1]},
        **{"input_min": [-0.6, -0.6], "input_max": [0.6, 0.6]},
    },
    "cost": {"state_weight": [1, 1], "input_weight": [0, 0], "state_target": [2, 0]},
    "noise": {"min": [-0.1, -0.1], "max": [0.1, 0.1]},
    "mpc": {"kind": "dead_beat", "horizon": 1},
}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "dead_beat", KIND)
    (tmp_path / "toy.yaml").write_text(json.dumps(PROBLEM))
    return str(tmp_path / "toy.yaml")


def test_the_gate_shortens_its_steps_and_refuses_a_noise_set_that_is_too_small(path):
    messages = []
    generator = np.random.default_rng(0)
    agent = SafeAgent(load_problem(path), listener=messages.append)
    state = np.zeros(2)
    for _ in range(400):
        state = 0.5 * state + agent.step(state) + generator.uniform(-0.02, 0.02, 2)
        assert agent.mode == "optimal" and np.abs(state).max() <= 1
    assert "backtrack" in {each.decision for each in messages if isinstance(each, Verdict)}
    assert agent.parameters.aim[0] > 0.97

    status = agent.controller.status()
    agent.deliver([status])
    theta = replace(status.parameters, m=np.full(4, 0.001))
    proposal = Proposal(theta, status.version + 1, status.key, 1.0, "learning", 0)
    (verdict,) = agent.supervisor.receive(proposal)
    assert verdict.decision == "refused" and "leaves out a residual" in verdict.cause


@pytest.mark.slow
def test_the_commands_and_the_report_take_it(path, tmp_path):
    out = tmp_path / "out"
    saved = ["--parameters", str(tmp_path / "out" / "parameters.json")]
    assert main(["simulate", path, "--steps", "300", "--out", str(out)]) == 0
    assert load_parameters(out / "parameters.json").aim[0] > 0.9
    assert main(["check", path, *saved]) == 0
    saved += ["--set", "simulation.initial_state=[0.9, 0]"]
    assert main(["validate", path, *saved, "--runs=3", "--steps=50", "--workers=1"]) == 0
    assert main(["learn", path, str(out / "trajectory.csv"), "--out", str(tmp_path / "l")]) == 0
    page = (out / "report.html").read_text()
    assert "Every limit held for 300 steps" in page and "dead_beat MPC" in page
    assert page.count("<img") == 7 and "Not drawn" not in page


@pytest.mark.sweep
@pytest.mark.ros
def test_the_nodes_run_it(path, request):
    pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")
    from ros_plant import ForeignPlant

    rig = request.getfixturevalue("rig")
    rig.load(problem=path)
    plant = ForeignPlant(rig)
    for node in describe({**rig.settings, "markers": True}):
        rig.spawn(
            node.name, [sys.executable, __file__, node.name, "--ros-args", *node.ros_arguments]
        )
    plant.run_until(lambda: rig.status and rig.status.parameters.aim[0] > 0.95)
    rig.stop()
    plant.assert_within_limits()
    assert rig.health["controller"]["refused"] == "0"
    assert "Every limit held" in write_report(rig.problem, rig.out).read_text()


if __name__ == "__main__":
    KINDS["dead_beat"] = KIND
    runpy.run_module(f"safe_rlmpc_ros.nodes.{sys.argv.pop(1)}", run_name="__main__")
