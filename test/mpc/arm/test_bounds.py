"""The bounds behind an arm's guarantee, against brute force."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter
from small_arm import HOME, joint, link, small_arm, urdf

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.mpc.arm.collision.surfaces import pieces_of
from safe_rlmpc_ros.mpc.arm.collision.sweep import Boxes
from safe_rlmpc_ros.mpc.arm.mpc import ArmMpc

pytest.importorskip("coal")
pin = pytest.importorskip("pinocchio")

FINE = 20
# A slider on the forearm, and a rod on a branch that mimics the elbow.
BRANCHED = urdf(
    link("ram", 0.1),
    joint("slide", "fore", "ram", 0.4, "0.6 0 0.8", "prismatic", reach=0.2),
    link("rod", 0.3),
    joint("tie", "turret", "rod", 0.1, "1 0 0", extra='<mimic joint="elbow" multiplier="-0.5"/>'),
)


def branched(command="position", *overrides):
    return small_arm(command, "simulation=null", *overrides, text=BRANCHED, tool="ram")


def servo_response(commands, period, dead_time, time_constants):
    """Return one joint's position at FINE times in each sample."""
    step = period / FINE
    signal = np.append(np.zeros(round(dead_time / step)), np.repeat(commands - commands[0], FINE))
    for constant in time_constants:
        pole = constant / (constant + step)
        signal = lfilter([1 - pole], [1, -pole], signal)
    return commands[0] + signal[: FINE * len(commands)]


@pytest.mark.parametrize("lag", [0.05, 0.06])
@pytest.mark.parametrize("shares", [(1.0,), (0.0, 1.0), (0.3, 0.35, 0.35)])
def test_a_servo_stays_in_its_tube_between_the_samples_and_uses_much_of_it(lag, shares):
    problem = small_arm(servo={"lag": {"min": 0.05, "max": 0.06}, "error": 0})
    tracker = ArmMpc(problem).tracker
    grid = tracker.grid
    resting, memory = tracker.start(problem.simulation.initial_state)
    changes = np.random.default_rng(0).choice([-0.3, 0.3], (grid.ahead - 1, 3))
    reference = resting.with_velocities(
        np.cumsum(changes, axis=0) * np.hanning(grid.ahead + 1)[1:-1, None]
    )
    tube = tracker.tube(reference, memory + 10)
    times = np.arange(tracker.intervals * grid.samples) * grid.sample_time
    commands = np.array([reference.at(min(t, grid.ahead * grid.step))[0] for t in times])
    constants = lag * np.array(shares[1:])
    true = np.array([servo_response(c, 0.01, lag * shares[0], constants) for c in commands.T]).T
    interval, share = np.divmod(np.arange(len(true)) / (FINE * grid.samples), 1)
    interval = interval.astype(int)
    centres = tube.centres[interval] + share[:, None] * np.diff(tube.centres, axis=0)[interval]
    used = np.maximum(
        (true - centres) / tube.above[interval], (centres - true) / tube.below[interval]
    )
    assert 0.2 < used.max() <= 1


def test_a_margin_is_never_above_the_true_distance_anywhere_in_its_box():
    ball = "obstacles.ball={sphere: {center: [0.3, 0.1, 0.5], radius: 0.1}}"
    problem = branched("position", ball)
    collisions = ArmMpc(problem).arm.planner.verifier.collisions
    kinematics = collisions.links.kinematics
    generator = np.random.default_rng(0)
    size = np.array([1, 1, 1, 0.1])
    boxes = Boxes(
        middles=generator.uniform(-2, 2, (40, 4)) * size,
        half_travels=generator.uniform(-0.2, 0.2, (40, 4)) * size,
        half_widths=generator.uniform(0, 0.1, (40, 4)) * size,
    )
    found = collisions.contacts(boxes, np.zeros(40), problem.scene)
    assert (found.margins > 0).sum() > 20
    for box in range(40):
        signs = generator.choice([-1.0, 1.0], (30, 5))
        poses = boxes.middles[box] + signs[:, :1] * boxes.half_travels[box]
        poses = poses + signs[:, 1:] * boxes.half_widths[box]
        exact = collisions.contacts(Boxes.at(poses), np.zeros(30), problem.scene)
        here = np.flatnonzero(found.boxes == box)
        claimed = {found.pair(case): found.margins[case] for case in here}
        for case, gap in enumerate(exact.gaps):
            assert gap >= claimed.get(exact.pair(case), 0.0) - 1e-3
        # The table's distance needs no solver at all.
        frames = kinematics.frames(poses)
        for hull in collisions.links.hulls[1:]:
            heights = frames[:, hull.joint, 2, :3] @ hull.corners.T + frames[:, hull.joint, 2, 3:]
            assert heights.min() >= claimed.get((hull.name, "table"), 0.0)


def test_the_kinematics_and_the_dynamics_are_those_of_pinocchios_own_reading():
    problem = branched("effort", "robot.rotor_inertia=0")
    model = pin.buildModelFromXML(problem.robot.urdf)
    coupling = np.zeros((5, 4))
    sources = {"pan": (0, 1), "lift": (1, 1), "elbow": (2, 1), "slide": (3, 1), "tie": (2, -0.5)}
    for row, name in zip(coupling, list(model.names)[1:], strict=True):
        row[sources[name][0]] = sources[name][1]
    tool = model.frames[model.getFrameId("ram")]
    centre = np.array([0.01, -0.02, 0.03])
    model.appendBodyToJoint(
        tool.parentJoint, pin.Inertia(0.7, centre, np.zeros((3, 3))), tool.placement
    )
    data = model.createData()
    q, v, a = np.random.default_rng(0).normal(size=(3, 4))
    torque = coupling.T @ pin.rnea(model, data, coupling @ q, coupling @ v, coupling @ a)
    inertia = 0.7 * (centre @ centre * np.eye(3) - np.outer(centre, centre))
    payload = np.concatenate([[0.7], 0.7 * centre, inertia[np.tril_indices(3)]])
    dynamics = problem.model.dynamics
    assert dynamics.regressor(q, v, a) @ dynamics.parameters(payload) == pytest.approx(torque)
    expected = coupling.T @ pin.crba(model, data, coupling @ q) @ coupling
    assert dynamics.inertias(dynamics.loaded(payload), q[None])[0] == pytest.approx(expected)
    assert expected == pytest.approx(expected.T)
    pin.framesForwardKinematics(model, data, coupling @ q)
    frames = ArmMpc(problem).arm.planner.verifier.collisions.links.kinematics.frames(q[None])
    place = data.oMf[model.getFrameId("ram")].homogeneous
    assert frames[0, problem.robot.tool_link.joint] == pytest.approx(place)


def test_links_without_a_shape_are_named_and_one_joint_is_enough(caplog):
    bare = re.sub("<collision>.*?</collision>", "", urdf())
    agent = SafeAgent(small_arm("position", "simulation=null", text=bare, tool="turret"))
    assert "no <collision> is given for turret" in caplog.text
    agent.set_points([[1, 0, 0]])
    agent.set_target([0.3])
    position = np.zeros(1)
    for _ in range(80):
        position += 0.2 * (agent.step(position) - position)
    assert position == pytest.approx([0.3], abs=0.003)


def test_a_hollow_link_is_cut_so_that_an_arm_can_work_inside_it():
    post = '<geometry><box size="0.1 0.5 1"/></geometry>'
    posts = "".join(f'<collision><origin xyz="{x} 0 0.5"/>{post}</collision>' for x in (-0.9, 0.9))
    text = urdf().replace('<link name="base">', f'<link name="base">{posts}')
    problem = small_arm(text=text)
    assert len(pieces_of(problem.robot.links[0])) == 3
    agent = SafeAgent(problem)
    agent.step(HOME)
    assert agent.mode == "optimal"
