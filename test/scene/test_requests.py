"""What the file and the calls may say about the scene, and what a refusal leaves in force."""

import numpy as np
import pytest
from plants import example
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros import SafeAgent, SafeRlmpcError

BODY = "body={position: [x, y], radius: 0.2}"
PILLAR = {"pillar": {"sphere": {"center": [1.5, 0.1], "radius": 0.2}}}
NO_LEARNING = "learning.method=none"


@pytest.fixture(scope="module")
def agent():
    made = SafeAgent(example("diff_drive", BODY))
    made.set_obstacles(PILLAR)
    made.set_points([[2.0, 0.5, 0.3]])
    made.set_limits({"speed": [-0.3, 0.3]})
    return made


@pytest.mark.parametrize(
    ("call", "given", "cause"),
    [
        ("set_obstacles", [PILLAR], "each under its name"),
        ("set_obstacles", None, "An empty one"),
        ("set_obstacles", {"a": {"cone": {}}}, "obstacles.a.cone: unknown key"),
        ("set_obstacles", {"a": {"speed": 1}}, "obstacles.a: expected exactly one of"),
        ("set_obstacles", {"a": None}, "obstacles.a: expected exactly one of"),
        ("set_obstacles", {"a": {"sphere": {"center": [0, np.nan], "radius": 1}}}, "not a finite"),
        ("set_obstacles", {"a": {"sphere": {"center": [0, 0, 0], "radius": 1}}}, "expected 2"),
        ("set_obstacles", {"a": {"sphere": {"center": [0, 0], "radius": -1}}}, "radius: -1 is"),
        ("set_obstacles", {"a": {"box": {"center": [0, 0], "size": [1, -1]}}}, "cannot be -1"),
        ("set_obstacles", {"a": {"plane": {"point": [0, 0], "normal": [0, 0]}}}, "no direction"),
        ("set_obstacles", {"a": {**PILLAR["pillar"], "speed": -1}}, "speed: -1 is outside"),
        ("set_obstacles", dict.fromkeys(range(201), PILLAR["pillar"]), "over the limit of 200"),
        ("set_points", [[0, 1], [2, np.inf]], "row 1 is"),
        ("set_points", [[np.nan, 1]], "row 0 is"),
        ("set_points", [1.0, 2.0], r"needs \(k, 2\)"),
        ("set_points", [[0, 1], [2]], "not an array of numbers"),
        ("set_points", np.zeros((200_001, 2)), "over the limit of 200,000"),
        ("set_limits", {"sped": [0, 1]}, "Did you mean speed"),
        ("set_limits", {"speed": 0.2}, r"expected \[min, max\]"),
        ("set_limits", {"speed": [0.2, -0.2]}, "not below the maximum"),
        ("set_limits", {"speed": [0.6, 0.7]}, "leaves nothing"),
        ("set_limits", {"speed": [-1, 1]}, "wider than the problem file's -0.2 to 0.5"),
        ("set_limits", {"speed": [np.nan, 0.1]}, "not a finite"),
    ],
)
def test_a_refusal_names_the_cause_and_leaves_the_last_scene(agent, call, given, cause):
    before = agent.controller.surroundings.scene
    with pytest.raises(SafeRlmpcError, match=f"{call}: .*{cause}"):
        getattr(agent, call)(given)
    assert agent.controller.surroundings.scene is before


def test_a_side_that_is_given_wider_keeps_the_files_limit(agent):
    scene = agent.controller.surroundings.scene
    assert (scene.lower[3], scene.upper[3]) == (-0.2, 0.3)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("obstacles={a: {sphere: {center: [0, 0], radius: 1}}}", "obstacles: the problem has no"),
        ("body={position: [x, z], radius: 1}", "'z' is not a state"),
        ("body={position: [x, x], radius: 1}", "different states"),
        ("body={position: [x, y]}", "body.radius: this key is required"),
        ("body={position: [x, y], footprint: [[1, 0], [0, 1], [0, 0]]}", "body.heading: this key"),
        ("body={position: [x, y], heading: heading, footprint: [[1, 0], [0, 1]]}", "3 to 32"),
        ("safety.scene_timeout=0.1", "longer than the sample_time"),
    ],
)
def test_a_file_is_refused_with_its_key(override, cause):
    with pytest.raises(SafeRlmpcError, match=cause):
        example("diff_drive", override)


def test_a_boxs_orientation_is_a_quaternion_in_the_order_of_ros():
    turn = Rotation.from_rotvec([0.3, -1.0, 2.0])
    box = f"{{center: [0, 0, 0], size: [1, 2, 3], orientation: {(2 * turn.as_quat()).tolist()}}}"
    body = "body={position: [x, y, heading], radius: 0.2}"
    (crate,) = example("diff_drive", body, f"obstacles.crate.box={box}").obstacles
    assert crate.shape.rotation == pytest.approx(turn.as_matrix())


def test_the_scene_is_no_part_of_what_learned_parameters_are_tied_to():
    crate = "obstacles.crate.box={center: [3, -0.5], size: [0.4, 0.6]}"
    assert example("diff_drive", BODY, crate).fingerprint == example("diff_drive").fingerprint


def test_the_files_obstacles_stay_and_a_moving_one_ages_until_it_is_set_again():
    wall = "obstacles.wall.plane={point: [0, 1], normal: [0, -1]}"
    agent = SafeAgent(example("diff_drive", BODY, wall))
    person = {"person": {"sphere": {"center": [9, 0], "radius": 0.3}, "speed": 1.5}}

    def ages_after(steps):
        for _ in range(steps):
            agent.step([0.0, 0.0, 0.0], desired=[0.0, 0.0])
        return {each.name: each.age for each in agent.controller.surroundings.scene.obstacles}

    agent.set_obstacles(person)
    assert ages_after(4) == pytest.approx({"wall": 0.0, "person": 0.3})
    agent.set_obstacles(person)
    assert ages_after(1) == {"wall": 0.0, "person": 0.0}
    agent.set_obstacles({})
    assert ages_after(1) == {"wall": 0.0}


@pytest.mark.parametrize("desired", [None, [0.4, 0.0]], ids=["target", "filter"])
def test_a_stale_scene_stops_the_base_and_a_fresh_one_lets_it_go_on(desired):
    problem = example("diff_drive", BODY, "safety.scene_timeout=0.35", "constraints.expressions=[]")
    agent = SafeAgent(problem)
    state = np.zeros(3)

    def distance_in(steps, is_scanning):
        nonlocal state
        start = state
        for _ in range(steps):
            if is_scanning:
                agent.set_points([])
            state = problem.model.predict(state, agent.step(state, desired))
        return np.linalg.norm((state - start)[:2])

    assert distance_in(5, is_scanning=False) < 1e-3
    assert distance_in(15, is_scanning=True) > 0.5 and not agent.faults
    assert distance_in(5, is_scanning=False) < 0.2
    assert distance_in(45, is_scanning=False) < 2e-3
    assert agent.faults[0].startswith("stale scene: no scan came")
    assert distance_in(15, is_scanning=True) > 0.5 and not agent.faults


def test_a_stale_scene_brakes_a_mass_and_does_not_bring_it_back():
    problem = example("gazebo_cart", "safety.scene_timeout=0.25", NO_LEARNING)
    agent = SafeAgent(problem)
    agent.set_target([0.9, 0.0])
    states = [np.array([-0.9, 0.0])]
    for step in range(150):
        if step < 8:
            agent.set_obstacles({})
        states.append(problem.model.predict(states[-1], agent.step(states[-1])))
    position, velocity = np.array(states).T
    assert velocity[8] > 0.3 and abs(velocity[-1]) < 1e-3
    assert position.max() - position[-1] < 0.02
    assert position[-1] - position[10] < 0.2
