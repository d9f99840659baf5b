"""`safe-rlmpc run` on real ROS 2: learning, stopping, resuming and refusing."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from ros_plant import ForeignPlant
from ros_rig import EXAMPLE

from safe_rlmpc_ros import TubeMpc, load_parameters

pytestmark = pytest.mark.ros


@pytest.mark.sweep
def test_learns_against_a_plant_that_it_did_not_start(rig):
    rig.load(ticks=False)
    plant = ForeignPlant(rig)
    flags = ["--no-plant", "--sim-time", "--steps", 3000, "--out", rig.out, *rig.set_flags]
    run = rig.cli("run", EXAMPLE, *flags)
    rig.wait(lambda: rig.health["learner"]["message"] and rig.health["supervisor"]["message"])
    for _ in range(150):
        plant.run(20)
        # On a busy machine, leave the learner time for its batch.
        rig.pause(0.03)
    assert rig.finish(run) == 0
    assert np.mean(plant.costs[-400:]) <= 4.3
    plant.assert_within_limits()
    summary = rig.saved()
    assert (summary["steps"], summary["violations"], summary["breaches"]) == (3000, 0, 0)
    assert (rig.out / "report.html").exists()


@pytest.mark.sweep
def test_a_second_run_carries_on_from_the_first(rig):
    rig.out = rig.folder / "a: 'b' #1e3 é"
    arguments = ["run", "double_integrator", "--steps", 500, "--out", rig.out]
    first = rig.cli(*arguments)
    assert rig.finish(first) == 0
    assert "before learning" in first.output and "violations: 0" in first.output
    learned = rig.saved("parameters.json")
    rows = (rig.out / "trajectory.csv").read_text()
    assert learned["version"] > 0

    assert rig.finish(rig.cli(*arguments, "--set", "learning.method=none")) == 0
    assert rig.saved()["steps"] == 1000
    assert rig.saved("parameters.json")["parameters"] == learned["parameters"]
    assert rig.saved("parameters.json")["evidence"]["count"] > learned["evidence"]["count"]
    assert (rig.out / "trajectory.csv").read_text().startswith(rows)

    before = {path: path.read_bytes() for path in rig.out.iterdir()}
    other = rig.cli(*arguments, "--set", "constraints.input_max=[9]")
    assert rig.finish(other) == 2
    assert "cannot resume" in other.output
    assert {path: path.read_bytes() for path in rig.out.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "times", "whole_group"),
    [(signal.SIGINT, 1, True), (signal.SIGINT, 2, True), (signal.SIGTERM, 1, False)],
    ids=["ctrl-c", "ctrl-c twice", "sigterm"],
)
def test_a_signal_idles_the_plant_saves_and_leaves_nothing(rig, number, times, whole_group):
    rig.load("safety.idle_command=[0.25]")
    plant = ForeignPlant(rig)
    run = rig.cli("run", EXAMPLE, "--no-plant", "--sim-time", "--out", rig.out, *rig.set_flags)
    plant.learn(1)
    for _ in range(times):
        for pid in run.group() if whole_group else ():
            os.kill(pid, number)
        if not whole_group:
            run.signal(number)
        rig.pause(0.1)
    assert rig.finish(run) == 0
    assert not run.group()
    rig.wait(lambda: plant.commands[-1][0] == 0.25)
    saved = rig.saved("parameters.json")
    assert saved["version"] >= 1
    assert saved["evidence"]["count"] == rig.status.evidence.count
    TubeMpc(rig.problem, load_parameters(rig.out / "parameters.json"))


@pytest.mark.sweep
def test_a_dead_node_is_restarted_and_none_outlives_a_killed_run(rig):
    rig.load()
    # At full speed, the controller and the plant would leave a busy machine's learner no time.
    run = rig.cli("run", EXAMPLE, "--steps", 10**6, "--speed", 2)
    rig.wait(lambda: rig.status and rig.status.version)
    run.signal_node("learner", signal.SIGKILL)
    rig.wait(lambda: "restarting" in run.output)
    version = rig.status.version
    rig.wait(lambda: rig.status.version > version + 2)
    run.signal(signal.SIGKILL)
    rig.wait(lambda: not run.group())


def test_no_node_outlives_a_run_that_is_killed_while_starting_it(rig):
    code = """
import os, signal, sys, time
from safe_rlmpc_ros.nodes.processes.group import ProcessGroup
from safe_rlmpc_ros.nodes.processes import Process
parent = os.getpid()
def kill_parent():
    os.kill(parent, signal.SIGKILL)
    while os.getppid() == parent:
        time.sleep(0.01)
os.register_at_fork(after_in_child=kill_parent)
ProcessGroup(os.environ).start(Process("learner", {"problem": sys.argv[1]}))
"""
    run = rig.spawn("run", [sys.executable, "-c", code, EXAMPLE])
    assert rig.finish(run) == -signal.SIGKILL
    rig.pause(2)  # a process has no command line while it is being loaded
    assert not run.group()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("signals", "cause"),
    [
        ("state={type: no_msgs/msg/State, fields: [x, v]}", "no_msgs/msg/State is not installed"),
        ("command={type: geometry_msgs/msg/Twist, fields: [linear.q]}", "has no field q"),
    ],
)
def test_signals_that_cannot_work_are_refused_at_the_start(rig, signals, cause):
    run = rig.cli("run", EXAMPLE, "--no-plant", "--set", f"signals.{signals}")
    assert rig.finish(run) == 2
    assert cause in run.output
    assert not run.group()


def test_nothing_is_imported_once_control_has_begun():
    code = """
import sys, numpy as np, safe_rlmpc_ros.nodes.controller as node
from safe_rlmpc_ros import load_problem
problem = load_problem(sys.argv[1])
controller = node.Controller(problem)
node.warm_up(problem)
before = set(sys.modules)
for state in np.random.default_rng(0).normal(0, 1, (50, 2)):
    controller.act(state, 0.0), controller.report(), controller.monitor.allows(controller.mpc.noise)
    controller.monitor.evidence.escape_bound(0.9)
print(*set(sys.modules) - before)
"""
    command = [sys.executable, "-c", code, EXAMPLE]
    assert not subprocess.check_output(command, text=True, timeout=90).split()


def test_the_controller_loads_no_heavy_library():
    code = "import sys, safe_rlmpc_ros.nodes.controller; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=90).split()
    assert "rclpy" in modules
    assert not {"cvxpy", "matplotlib"} & set(modules)
