"""The watchdog between real processes, above drivers that have no time-out of their own."""

import os
import signal
import subprocess
import sys
import time

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from ros_driver import Driver
from ros_plant import ForeignPlant
from ros_rig import ROOT
from std_msgs.msg import String

pytestmark = pytest.mark.ros

# No solve gives exactly this, so it marks the idle command.
IDLE = 0.03125
# The watchdog acts after 65% of this, which leaves a busy machine over half a second.
TIMEOUT = 2.0
SETTINGS = (f"safety.idle_command=[{IDLE}]", f"safety.command_timeout={TIMEOUT}")
each_plant = pytest.mark.parametrize("name", ["forward_command", "mobile_base"])


def load(rig, name):
    # With this state time-out, the controller sends no idle command while it runs.
    overrides = (*SETTINGS, "safety.state_timeout=1000")
    rig.load(*overrides, problem=str(ROOT / "config" / f"{name}.yaml"), lockstep=False)
    return Driver(rig.node, name, rig.problem)


def await_control(rig, driver):
    rig.wait(lambda: rig.health["watchdog"]["message"] == "watching")
    start = time.monotonic()
    rig.wait(lambda: len(driver.since(start)) >= 5 and driver.commands[-1][1] != IDLE)


def assert_idles_in_time(rig, driver, fail):
    fail()
    failed = time.monotonic()
    rig.wait(lambda: IDLE in driver.since(failed))
    arrived = next(when for when, value in driver.commands if when > failed and value == IDLE)
    assert arrived - failed <= TIMEOUT


@pytest.mark.slow
@each_plant
def test_a_frozen_or_killed_controller_is_followed_by_the_idle_command(rig, name):
    driver = load(rig, name)
    rig.start("controller", "watchdog")
    controller = rig.children["controller"]
    await_control(rig, driver)
    assert IDLE not in driver.since(0)
    assert_idles_in_time(rig, driver, lambda: controller.signal(signal.SIGSTOP))
    rig.wait(rig.says("watchdog", "fell silent"))
    assert rig.health["watchdog"]["level"] == 2

    controller.signal(signal.SIGCONT)
    await_control(rig, driver)
    thawed = time.monotonic()
    rig.pause(TIMEOUT)
    assert IDLE not in driver.since(thawed)

    assert_idles_in_time(rig, driver, lambda: controller.signal(signal.SIGKILL))
    rig.wait(lambda: rig.count("watchdog", "trips") == 2)
    # It then leaves the plant to whoever takes over.
    rig.wait(lambda: time.monotonic() - driver.commands[-1][0] > 0.5)
    assert driver.commands[-1][1] == IDLE


@pytest.mark.sweep
def test_run_guards_its_controller_through_a_restart_and_is_quiet_on_ctrl_c(rig):
    driver = load(rig, "forward_command")
    run = rig.cli("run", "forward_command", "--no-plant", *rig.set_flags)
    await_control(rig, driver)
    # The restart is held back: a successor that is active soon enough leaves no silence.
    run.signal(signal.SIGSTOP)
    assert_idles_in_time(rig, driver, lambda: run.signal_node("controller", signal.SIGKILL))
    rig.wait(rig.says("watchdog", "fell silent"))
    run.signal(signal.SIGCONT)
    await_control(rig, driver)

    interrupted = time.monotonic()
    for pid in run.group():
        os.kill(pid, signal.SIGINT)
    assert rig.finish(run) == 0
    assert driver.since(interrupted).count(IDLE) == 1 and driver.commands[-1][1] == IDLE


def test_ctrl_z_freezes_the_controller_and_not_the_watchdog(rig):
    driver = load(rig, "mobile_base")
    # This gives each a process group within a session, as a shell does. An orphan ignores Ctrl-Z.
    rig.start("controller", "watchdog", prefix=["timeout", "-s", "KILL", "120"])
    await_control(rig, driver)

    def signal_both(number):
        for child in rig.children.values():
            os.killpg(child.pid, number)

    assert_idles_in_time(rig, driver, lambda: signal_both(signal.SIGTSTP))
    signal_both(signal.SIGCONT)


def test_a_watchdog_that_starts_after_the_freeze_and_one_that_is_stopped_with_it(rig):
    driver = load(rig, "mobile_base")
    rig.start("controller")
    controller = rig.children["controller"]
    rig.wait(lambda: driver.commands and rig.health["controller"]["watchdog"] == "False")
    controller.signal(signal.SIGSTOP)
    rig.start("watchdog")
    rig.wait(lambda: driver.commands[-1][1] == IDLE)
    controller.signal(signal.SIGCONT)
    await_control(rig, driver)

    def interrupt():
        controller.signal(signal.SIGKILL)
        rig.children["watchdog"].signal(signal.SIGINT)

    assert_idles_in_time(rig, driver, interrupt)
    assert rig.finish(rig.children["watchdog"]) == 0


@pytest.mark.slow
def test_it_is_quiet_after_a_deactivation_and_after_a_shutdown(rig):
    driver = load(rig, "mobile_base")
    rig.start("controller", "watchdog")
    controller = rig.children["controller"]
    await_control(rig, driver)
    assert rig.transition("deactivate")
    rig.wait(rig.says("watchdog", "no controller is active"))
    controller.signal(signal.SIGSTOP)
    rig.pause(TIMEOUT)
    controller.signal(signal.SIGCONT)
    assert driver.since(0).count(IDLE) == 1

    assert rig.transition("activate")
    await_control(rig, driver)
    rig.stop("controller")
    rig.pause(TIMEOUT)
    rig.stop("watchdog")
    assert driver.since(0).count(IDLE) == 2


def test_it_is_quiet_in_shadow_mode(rig):
    driver = load(rig, "forward_command")
    rig.start("watchdog")
    rig.start("controller", shadow=True)
    rig.wait(lambda: rig.count("controller", "ticks") and rig.health["watchdog"]["message"])
    rig.wait(lambda: rig.health["controller"]["watchdog"] == "True")
    for number in (signal.SIGSTOP, signal.SIGKILL):
        rig.children["controller"].signal(number)
        rig.pause(TIMEOUT)
    assert not driver.commands


@pytest.mark.slow
def test_a_paused_clock_is_no_silence_and_an_idle_step_is_no_transition(rig):
    rig.load(*SETTINGS)
    plant = ForeignPlant(rig)
    rig.start("controller", "watchdog")
    rig.wait(rig.says("watchdog", "watching"))
    # The first samples may all be over before the controller has noticed who hears it.
    plant.run_until(lambda: rig.ticks and rig.ticks[-1].follows)
    samples = len(plant.states)
    rig.pause(TIMEOUT)
    assert len(plant.commands) == samples

    rig.children["controller"].signal(signal.SIGSTOP)
    rig.wait(lambda: plant.commands[-1][0] == IDLE)
    rig.children["controller"].signal(signal.SIGCONT)
    rig.wait(rig.says("watchdog", "fell silent"))
    rig.wait(rig.says("watchdog", "watching"))
    plant.step()
    rig.wait(lambda: rig.ticks[-1].sequence == samples)
    # The simulated clock shows no gap, so only the controller's own silence can tell.
    assert not rig.ticks[-1].follows
    # Not each of the next need follow: a state is doubted if its clock message trails it for long.
    plant.run(10)
    rig.wait(lambda: rig.ticks[-1].sequence == samples + 10)
    assert sum(tick.follows for tick in rig.ticks[-10:]) >= 5


def test_it_is_no_reader_of_commands_and_names_what_is_wrong(rig):
    rig.load(lockstep=False)
    rig.start("controller")
    rig.start("watchdog", overrides=["safety.command_timeout=5"])
    rig.wait(rig.says("watchdog", "Give both nodes the same problem"))
    assert rig.node.count_subscribers("command") == 0
    assert rig.node.count_subscribers("transition") == 1
    rig.wait(rig.says("controller", "nothing subscribes to the command"))
    publisher = rig.publisher(String, "heartbeat")
    for text in ("", "[]", '{"session": "a", "active": "no", "settings": ""}'):
        publisher.publish(String(data=text))
    rig.wait(lambda: rig.count("watchdog", "refused") == 3)


def test_it_loads_no_solver():
    code = "import sys, safe_rlmpc_ros.nodes.watchdog; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=90).split()
    heavy = {"daqp", "osqp", "cvxpy", "scipy.optimize", "safe_rlmpc_ros.mpc", "safe_rlmpc_ros.loop"}
    assert not heavy & set(modules)
