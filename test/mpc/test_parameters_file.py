"""`parameters.json`: saved whole, resumed without forgetting, and vetted on loading."""

import json
import random
import subprocess
import sys
import time

import numpy as np
import pytest
from plants import DOUBLE_INTEGRATOR, ROOT, SCALAR, published
from runs import run

from safe_rlmpc_ros import SafeAgent, TubeMpc, load_parameters, load_problem
from safe_rlmpc_ros.errors import ParameterError


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    agent = run(published("double_integrator"), 400).agent
    path = tmp_path_factory.mktemp("learned") / "parameters.json"
    agent.save(path)
    return agent, path


def test_a_later_run_resumes_with_every_residual(learned):
    agent, path = learned
    resumed = SafeAgent(published("double_integrator"), parameters=load_parameters(path))
    before, after = (each.controller.monitor.evidence for each in (agent, resumed))
    assert after.count == before.count == 399
    np.testing.assert_array_equal(after.points, before.points)
    np.testing.assert_array_equal(resumed.parameters.vector, agent.parameters.vector)
    assert resumed.controller.version == agent.controller.version


def test_the_file_of_the_first_release_still_opens():
    theta = load_parameters(ROOT / "test" / "data" / "parameters_format_1.json")
    assert TubeMpc(published("double_integrator"), theta).solve([0.8, 0]).feasible
    assert SafeAgent(published("double_integrator"), parameters=theta).controller.version > 0


def test_the_scalar_parameters_go_by_their_own_names(tmp_path):
    problem = load_problem(SCALAR)
    run(problem, 100).agent.save(tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["parameters"]["a_s"] == pytest.approx(0.9)
    agent = SafeAgent(problem, parameters=load_parameters(tmp_path / "p.json"))
    assert agent.controller.mpc.region == pytest.approx((-4.4, 0.1))


@pytest.mark.parametrize(
    "change",
    [
        "mpc.solver=osqp",
        "signals.state.topic=odom",
        "mpc.horizon=30",
        "name=renamed",
        "noise={min: [-0.05, -0.03], max: [0.05, 0.03]}",
    ],
)
def test_changes_that_leave_the_model_and_limits_alone_are_accepted(learned, change):
    agent, path = learned
    resumed = SafeAgent(published("double_integrator", change), parameters=load_parameters(path))
    normals = np.random.default_rng(0).normal(size=(50, 2))
    seen = (normals @ agent.controller.monitor.evidence.points.T).max(axis=1)
    assert (resumed.controller.monitor.evidence.reach(normals)[0] >= seen - 1e-12).all()


@pytest.mark.parametrize("use", [TubeMpc, lambda problem, p: SafeAgent(problem, parameters=p)])
class TestRefusal:
    @pytest.mark.parametrize(
        "change", ["model.B=[[0.05], [0.11]]", "constraints.state_max=[2, 1]", "model.delay=1"]
    )
    def test_another_model_or_other_limits(self, learned, use, change):
        with pytest.raises(ParameterError, match=r"parameters\.json: fingerprint"):
            use(published("double_integrator", change), load_parameters(learned[1]))

    @pytest.mark.parametrize(
        ("name", "value", "cause"),
        [
            ("m", [0.001] * 4, "leaves out a residual"),
            ("H", np.diag([1, 1, -1]).tolist(), "positive definite"),
            ("x_r", [-1.0, 0.0], "no safe plan"),
            ("l", float("nan"), "not finite"),
            ("M", [1, 2], "not a matrix"),
            ("lambda", "text", "not an array"),
        ],
    )
    def test_unsafe_edits(self, learned, use, tmp_path, name, value, cause):
        content = json.loads(learned[1].read_text())
        content["parameters"][name] = value
        (tmp_path / "edited.json").write_text(json.dumps(content))
        with pytest.raises(ParameterError, match=cause):
            use(published("double_integrator"), load_parameters(tmp_path / "edited.json"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not valid JSON"),
        ("[" * 10**5, "not valid JSON"),
        ("[]", "format"),
        ('{"format": 2}', "not 2"),
    ],
    ids=["empty", "deep", "list", "newer"],
)
def test_other_files_are_named_for_what_they_are(tmp_path, text, cause):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(ParameterError, match=cause):
        load_parameters(tmp_path / "other.json")


SAVING_FOR_EVER = """
import sys
from safe_rlmpc_ros import SafeAgent, load_problem
agent = SafeAgent(load_problem(sys.argv[1], ["learning.method=none"]))
agent.save(sys.argv[2])
print(flush=True)
while True:
    agent.save(sys.argv[2])
"""


@pytest.mark.sweep
def test_a_kill_at_any_moment_leaves_a_whole_file(tmp_path):
    path = tmp_path / "parameters.json"
    moments = random.Random(0)
    for _ in range(5):
        command = [sys.executable, "-c", SAVING_FOR_EVER, DOUBLE_INTEGRATOR, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as process:
            try:
                process.stdout.readline()
                # What a reader sees at some moment is what a kill at that moment would leave.
                for _ in range(100):
                    time.sleep(moments.uniform(0, 0.001))
                    load_parameters(path)
            finally:
                process.kill()
        assert load_parameters(path).m.tolist() == [0.04] * 4
