"""The judge of a simulated plant, on motions whose distances are known in closed form."""

import json

import numpy as np
import pytest
from blind_runs import drive_blindly
from plants import example

from safe_rlmpc_ros.cli.run_scene import judge_contacts
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.simulation.plant import Plant

SHEET = "{sheet: {box: {center: [0.44, 0], size: [0.002, 2]}}}"
POINT_ROBOT = "body.radius=0.001"


def room(*overrides):
    return example("cart_in_a_room", *overrides)


def after_one_step(problem, command):
    plant = Plant(problem)
    plant.step(np.array(command, dtype=float))
    return plant.world.check(plant.state, np.zeros(2), ())


def test_a_thin_obstacle_that_is_jumped_between_two_samples_is_a_violation():
    problem = room(POINT_ROBOT, f"obstacles={SHEET}")
    commands = [[10, 0], [0, 0], [0, 0]]
    summary = drive_blindly(problem, commands).summary()
    assert summary["violations"] == summary["scene_violations"] == 1
    assert summary["least_clearance"] < 0
    # At the samples it is 0.44 m before the sheet, and 0.56 m beyond.
    unjudged = drive_blindly(problem, commands, is_judged=False).summary()
    assert unjudged["violations"] == 0
    assert unjudged["least_clearance"] == pytest.approx(0.438, abs=1e-4)


@pytest.mark.parametrize("gap", [0.004, -0.004])
def test_a_graze_is_told_from_a_near_miss(gap):
    post = f"obstacles={{post: {{sphere: {{center: [0.56, {0.15 + gap}], radius: 0.05}}}}}}"
    check = after_one_step(room(post), [10, 0])
    assert check.clearance == pytest.approx(gap, abs=1e-5)
    assert check.broken == (("post",) if gap < 0 else ())


def test_the_motion_between_samples_is_the_arc_and_not_its_chord():
    # Half a turn of radius 0.5 / pi in one sample. Its chord runs up the y axis.
    radius = 0.5 / np.pi
    problem = example(
        "diff_drive",
        "body={position: [x, y], radius: 0.01}",
        f"obstacles={{on_arc: {{sphere: {{center: [{radius}, {radius}], radius: 0.01}}}},"
        f" on_chord: {{sphere: {{center: [0, {radius}], radius: 0.01}}}}}}",
        "simulation.unknowns={speed_gain: 1, turn_gain: 1}",
    )
    plant = Plant(problem, disturbances=iter([np.zeros(3)]))
    plant.step(np.array([5.0, 10 * np.pi]))
    assert plant.world.check(plant.state, np.zeros(2), ()).broken == ("on_arc",)


@pytest.mark.parametrize(("speed", "is_violation"), [(0.0, False), (0.05, True)])
def test_a_moving_obstacle_counts_only_while_the_robot_moves(speed, is_violation):
    walker = "{sphere: {center: [0, 1], radius: 0.1}, waypoints: [[0, -1]]}"
    problem = room(f"simulation.schedule=[{{duration: 1, obstacles: {{walker: {walker}}}}}]")
    summary = drive_blindly(problem, [[speed, 0]] * 10).summary()
    assert summary["least_clearance"] == pytest.approx(-0.2 + 0.5 * speed, abs=1e-3)
    assert (summary["violations"] > 0) == is_violation


def test_a_wheeled_base_that_creeps_does_not_count_as_standing_still():
    person = "obstacles={person: {sphere: {center: [0, 0], radius: 0.3}, speed: 1}}"
    problem = example("lidar_base", person, "simulation.schedule=null")
    for speed, broken in ((0.0, ()), (0.015, ("person",))):
        plant = Plant(problem)
        plant.step(np.array([speed, 0.0]))
        assert plant.world.check(plant.state, np.zeros(2), ()).broken == broken


def test_an_obstacle_is_there_for_its_entry_only():
    crate = "{crate: {box: {center: [0, 0], size: [1, 1]}}}"
    schedule = f"[{{duration: 0.5, limits: {{}}}}, {{duration: 0.3, obstacles: {crate}}}]"
    summary = drive_blindly(room(f"simulation.schedule={schedule}"), [[0, 0]] * 13).summary()
    # The samples 5, 6 and 7, and the way from there into 8.
    assert summary["violations"] == 4


def test_a_narrower_limit_counts_once_it_has_been_met():
    plant = Plant(room("simulation.schedule=[{duration: 9, limits: {vx: [-1, 1]}}]"))

    def broken(vx, unmet=()):
        return plant.world.check(plant.state, np.array([vx, 0.0]), unmet).broken

    assert broken(2.0) == ()
    assert broken(0.5, unmet=("vx",)) == ()
    assert broken(2.0) == ()
    assert broken(1.0) == ()
    assert broken(1.1, unmet=("vx",)) == ("vx",)


@pytest.mark.parametrize("is_judged", [True, False])
def test_a_narrower_limit_that_is_met_and_then_left_is_a_violation(is_judged):
    problem = room("simulation.schedule=[{duration: 9, limits: {x: {max: 0.25}}}]")
    summary = drive_blindly(problem, [[1, 0]] * 5, is_judged=is_judged).summary()
    assert summary["violations"] == 2


def test_a_run_on_ros_is_judged_afterwards_by_what_only_the_plant_knew(tmp_path):
    problem = room(POINT_ROBOT, f"simulation.lidar={{obstacles: {SHEET}}}")
    commands = [[10, 0], [0, 0], [0, 0]]
    summary = drive_blindly(problem, commands, tmp_path, is_judged=False, first_time=0.1).summary()
    assert summary["violations"] == 0
    judge_contacts(problem, tmp_path, 0, summary)
    assert summary["violations"] == 1 and summary["least_clearance"] < 0
    last_event = json.loads((tmp_path / "events.jsonl").read_text().splitlines()[-1])
    assert (last_event["event"], last_event["name"]) == ("broken", "sheet")


def test_the_counts_survive_a_lost_summary(tmp_path):
    problem = room(POINT_ROBOT, f"obstacles={SHEET}")
    before = drive_blindly(problem, [[10, 0], [0, 0], [0, 0]], tmp_path).summary()
    (tmp_path / "summary.json").write_text("{")
    resumed = Recorder(problem, tmp_path, append=True)
    resumed.close()
    after = resumed.summary()
    assert after["violations"] == after["scene_violations"] == 1
    assert after["least_clearance"] == pytest.approx(before["least_clearance"], abs=1e-6)
