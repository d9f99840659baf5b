"""An arm under the controller, the learner and the supervisor, on a plant that is not its model."""

from dataclasses import replace
from importlib.metadata import distributions

import numpy as np
import pytest
from small_arm import HOME, small_arm, tip, urdf

from safe_rlmpc_ros import SafeAgent, load_parameters
from safe_rlmpc_ros.errors import MessageError, ProblemError, StateError
from safe_rlmpc_ros.loop.protocol.messages import Proposal
from safe_rlmpc_ros.scene.shapes import Sphere

for library in ("coal", "pinocchio", "mujoco"):
    pytest.importorskip(library)

from scenarios.arms import Day, arm, careless_operator, chasing_ball, targets, under_the_table  # noqa: E402

COMMANDS = ["position", "velocity", "effort"]
AWAY = np.array([1.5, 0.3, 1.2])
UNDER_THE_TABLE = np.array([0.5, 1.7, 0.9])


def small_day(command="position", *overrides, **robot):
    return Day(small_arm(command, *overrides, **robot))


def assert_sound(day):
    assert not day.broken
    assert not day.lost
    assert not day.modes["recovery"]


def swing(day, times):
    return [day.move(target) for target in [AWAY, day.home] * times]


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_it_learns_moves_fast_and_stops_short_of_the_table_and_of_itself(command):
    day = small_day(command)
    first = day.agent.unknowns
    moves = swing(day, 2)
    assert moves[-1].ratio < 1.5
    name = "payload_mass" if command == "effort" else "pan_lag"
    assert np.ptp(day.agent.unknowns[name]) < 0.6 * np.ptp(first[name])
    day.agent.set_target(UNDER_THE_TABLE)
    day.wait(6.2)
    assert 0 < day.agent.controller.decision.clearance < 0.045
    assert day.positions[0] == pytest.approx(0.5, abs=0.02)
    assert any("MoveIt" in fault for fault in day.agent.faults)
    folded = np.array([0.0, 0.3, 2.9])
    for _ in day.samples(2.0):
        day.step(5 * (folded - day.positions) if command == "velocity" else folded)
    assert day.own_clearance(day.positions) < 0.04
    assert day.agent.controller.decision.rests_on_margin == (command == "effort")
    assert_sound(day)


def test_it_holds_where_it_is_until_a_first_target():
    day = small_day()
    day.wait(0.5)
    assert day.positions == pytest.approx(HOME, abs=0.005)


@pytest.mark.sweep
def test_an_announced_load_keeps_the_guarantee_and_an_unannounced_one_is_noticed():
    day = small_day("effort")
    day.wait(2.0)
    day.agent.expect_change(0.3)
    assert day.agent.unknowns["payload_mass"] == (0, 1)
    day.wait(0.2)
    day.plant.unknowns = np.append([0.0, 0, 0, 0], day.plant.unknowns[4:])
    swing(day, 1)
    assert day.agent.unknowns["payload_mass"][1] < 0.2
    assert_sound(day)
    day.plant.unknowns = np.append([1.0, 0, 0, 0], day.plant.unknowns[4:])
    day.wait(2.5)
    assert day.agent.parameters.epoch == 2
    assert day.agent.unknowns["payload_mass"][1] == 1
    assert not day.broken


def test_a_servo_that_is_slower_than_declared_is_a_breach():
    day = small_day()
    slow = Day(small_arm(servo={"lag": {"min": 0.4, "max": 0.5}, "error": 0.002}), agent=day.agent)
    day.agent.set_target(AWAY)
    faults = set()
    for _ in slow.samples(0.6):
        slow.step()
        faults.update(day.agent.faults)
    assert slow.modes["recovery"]
    assert any(fault.startswith("breach") for fault in faults)


def test_the_supervisor_refuses_ranges_that_the_data_does_not_support():
    agent = SafeAgent(small_arm())
    agent.step(HOME)
    status = agent.supervisor.status
    narrow = replace(status.parameters, most=status.parameters.most / 2)
    proposal = Proposal(narrow, status.version + 1, status.key, 1.0, "learning", 0)
    (verdict,) = agent.supervisor.receive(proposal)
    assert verdict.decision == "refused"
    assert "pan_lag" in verdict.cause


def test_what_is_learned_from_another_controllers_commands_survives_a_file(tmp_path):
    day = small_day()
    for sample in day.samples(3.0):
        command = HOME + 0.4 * (1 - np.cos(0.04 * sample)) * np.array([1, -0.5, 0])
        day.agent.observe(day.plant.measurement, command)
        day.plant.step(command)
    low, high = day.agent.unknowns["pan_lag"]
    assert low <= day.plant.unknowns[0] <= high < low + 0.04
    day.agent.save(tmp_path / "parameters.json")
    restored = SafeAgent(day.problem, parameters=load_parameters(tmp_path / "parameters.json"))
    assert restored.unknowns == day.agent.unknowns


def test_a_tool_target_is_reached_even_if_it_comes_before_the_first_state():
    day = small_day()
    day.agent.set_tool_target(tip(AWAY))
    day.wait(1.6)
    assert tip(day.positions) == pytest.approx(tip(AWAY), abs=0.004)
    turned = [0.0, np.sin(0.6), 0.0, np.cos(0.6)]
    day.agent.set_tool_target(tip([0, 0.4, 0.8]), turned)
    day.wait(1.6)
    assert day.positions == pytest.approx([0, 0.4, 0.8], abs=0.005)


@pytest.mark.parametrize("command", ["position", "effort"])
def test_a_trajectory_is_followed_on_time(command):
    day = small_day(
        command,
        servo={"lag": {"min": 0.05, "max": 0.06}, "error": 0.002}
        if command == "position"
        else None,
    )
    rows = HOME + np.outer(1 - np.cos(np.linspace(0, np.pi, 200)), [0.5, -0.2, 0.1])
    day.agent.set_trajectory(rows)
    for row in rows:
        assert day.positions == pytest.approx(row, abs=0.015)
        day.step()


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_a_narrower_limit_is_met_by_braking_and_then_kept(command):
    day = small_day(command)
    day.agent.set_target([2.8, 0.6, 0.9])
    day.wait(0.5)
    day.agent.set_limits({"pan_velocity": [-0.8, 0.8], "pan": [-1, 1.4]})
    day.wait(0.05)
    assert day.agent.mode == "backup"
    assert "pan_velocity" in day.agent.controller.decision.unmet
    day.wait(0.5)
    for _ in day.samples(2.0):
        day.step()
        assert day.plant.state[3] <= 0.8
        assert day.positions[0] <= 1.4
    assert day.positions[0] > 1.3
    assert day.agent.mode == "optimal"
    assert_sound(day)


def test_points_and_the_payloads_shape_are_kept_apart():
    ball = {"sphere": {"center": [0, 0, 0.05], "radius": 0.1}}
    day = small_day(payload={"shape": ball})
    across = np.linspace(0, 0.8, 40)
    day.agent.set_points([[x, 0.35, z] for x in across for z in across])
    day.agent.set_target([1.5, 0.6, 0.9])
    nearest = np.inf
    for _ in day.samples(1.5):
        day.step()
        q = day.positions
        centre = tip(q) + 0.05 * np.sin(q[1] + q[2]) * np.array([np.cos(q[0]), np.sin(q[0]), 0])
        nearest = min(nearest, 0.35 - 0.1 - centre[1])
    assert 0 < nearest < 0.03
    assert_sound(day)


def test_an_arm_that_is_too_close_may_leave_but_not_come_nearer():
    day = small_day()
    ball = Sphere(tip(HOME) + np.array([-0.05, 0.07, 0]), 0.05)
    day.agent.set_obstacles({"ball": {"sphere": {"center": ball.center.tolist(), "radius": 0.05}}})
    day.wait(0.3)
    assert day.agent.mode == "recovery"
    assert day.agent.controller.decision.unmet == ("ball",)
    assert day.positions == pytest.approx(HOME, abs=0.005)
    gap = day.clearance(day.positions, ball)
    day.agent.set_target([0.5, 0.6, 0.9])
    day.wait(0.6)
    assert day.clearance(day.positions, ball) > gap - 0.004
    assert day.move(np.array([-0.5, 0.6, 0.9])).seconds < 2
    assert day.agent.mode == "optimal"


def test_a_turret_that_always_touches_its_table_is_no_obstacle_to_itself():
    day = small_day("position", "obstacles.table.plane.point=[0, 0, 0.12]")
    assert day.move(AWAY).ratio < 1.6
    assert not day.modes["recovery"]


def test_a_continuous_joint_takes_the_short_way_round():
    day = small_day(
        "velocity", "simulation.initial_state=[2.9, 0.6, 0.9]", text=urdf(pan="continuous")
    )
    day.agent.set_target([-2.9, 0.6, 0.9])
    day.wait(1.0)
    assert np.exp(1j * day.positions[0]) == pytest.approx(np.exp(-2.9j), abs=0.02)
    assert_sound(day)


def test_the_arm_is_still_when_a_chasing_ball_touches_it():
    day = small_day()
    assert max(chasing_ball(day, 1)) < 0.02
    assert_sound(day)


def test_bad_requests_are_refused_with_their_cause():
    agent = SafeAgent(small_arm())
    with pytest.raises(StateError, match="quaternion"):
        agent.set_tool_target([0, 0, 1], [0, 0, 0, 0])
    with pytest.raises(StateError, match="not finite"):
        agent.set_tool_target([0, np.nan, 1])
    with pytest.raises(MessageError, match="seconds"):
        agent.expect_change(-1)
    with pytest.raises(ProblemError, match="require_proof"):
        SafeAgent(small_arm("effort", "safety.require_proof=true"))


@pytest.mark.slow
def test_a_ur5_touches_nothing_under_a_careless_operator():
    if not any(distributions(name="example-robot-data")):
        pytest.skip("needs example-robot-data")
    day = Day(arm("ur5"))
    targets(day, 2)
    assert under_the_table(day, 2.0) < 0.045
    careless_operator(day, 2)
    assert_sound(day)
