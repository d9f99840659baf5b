"""With `safety.filter: scale`, a desired command is only scaled down, and is still verified."""

from functools import cache

import numpy as np
import pytest
from scenarios.driving import bundled, drive, full_throttle, wheels

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.loop.controller import Controller

SCALE = "safety.filter=scale"
both_families = pytest.mark.parametrize("kind", ["tube", "nonlinear"])
JOG_MODELS = {
    "tube": {"continuous": True, "A": [[0, 0], [0, 0]], "B": [[1, 0], [0, 1]]},
    "nonlinear": {"continuous": True, "equations": {"x": "vx", "y": "vy"}},
}
PUCK_MODELS = {
    "tube": {"continuous": True, "A": np.eye(4, k=2).tolist(), "B": np.eye(4, 2, -2).tolist()},
    "nonlinear": {"continuous": True, "equations": {"x": "vx", "y": "vy", "vx": "fx", "vy": "fy"}},
}


@cache
def jog(kind, *overrides):
    """A tool that takes velocities."""
    content = {
        "version": 1,
        "sample_time": 0.1,
        "states": ["x", "y"],
        "inputs": ["vx", "vy"],
        "model": JOG_MODELS[kind],
        "constraints": {"x": [-1, 1], "y": [-2, 2], "vx": [-0.5, 0.5], "vy": [-1, 1]},
        "cost": {"state_weight": [1, 1], "input_weight": [0.1, 0.1]},
        "noise": {"min": [-0.003, -0.003], "max": [0.003, 0.003]},
        "mpc": {"horizon": 15},
    }
    return load_problem(content, overrides)


def tool(state, action):
    return state + 0.1 * 1.02 * action


def always(*command):
    return lambda *_: np.array(command, dtype=float)


def shares(run):
    """Return the share of each desired command that was sent, and how far off its line that was."""
    along = (run.actions * run.desired).sum(axis=1) / np.square(run.desired).sum(axis=1)
    return along, np.abs(run.actions - along[:, None] * run.desired).max(axis=1)


@both_families
def test_a_jog_towards_a_wall_stops_there_where_by_default_it_slides(kind):
    sliding = drive(SafeAgent(jog(kind)), tool, [0.6, 0], 30, always(0.4, 0.2))
    assert sliding.states[-1, 1] > 0.55
    run = drive(SafeAgent(jog(kind, SCALE)), tool, [0.6, 0], 30, always(0.4, 0.2))
    along, aside = shares(run)
    assert run.violations == 0 and "recovery" not in run.modes
    assert run.changes[:8].max() == 0
    # The tool is a little faster than its model, so the tube may have to back it off the wall.
    assert aside[along > 0].max() < 1e-9 and along.max() <= 1
    assert run.states[-1] == pytest.approx([0.99, 0.195], abs=0.01)


@both_families
def test_the_share_is_the_largest_that_is_safe(kind):
    """Only x binds, so the nearest command shows how much of vx is safe."""
    most = SafeAgent(jog(kind)).step([0.98, 0], [0.4, 0.2])[0]
    scaled = SafeAgent(jog(kind, SCALE)).step([0.98, 0], [0.4, 0.2])
    assert 0.1 < most < 0.2
    assert scaled == pytest.approx([most, most / 2], abs=0.01)


@both_families
def test_a_command_beyond_the_input_limits_keeps_its_direction(kind):
    assert SafeAgent(jog(kind, SCALE)).step([0, 0], [5, -1]) == pytest.approx([0.5, -0.1])


@both_families
def test_a_limited_rate_keeps_the_direction_too(kind):
    problem = jog(kind, SCALE, "constraints.input_rate=[1, 1]")
    run = drive(SafeAgent(problem), tool, [0, 0], 8, always(0.4, 0.2))
    along, aside = shares(run)
    assert run.violations == 0 and aside.max() < 1e-9
    assert along[0] == pytest.approx(0.25, abs=0.01) and along[-1] == 1


@both_families
def test_recovery_keeps_the_direction_too(kind):
    blocked = drive(SafeAgent(jog(kind, SCALE)), tool, [1.2, 0], 5, always(0.4, 0.2))
    assert blocked.modes == {"recovery": 5} and np.abs(blocked.actions).max() < 1e-4
    run = drive(SafeAgent(jog(kind, SCALE)), tool, [1.5, 1.5], 12, always(-0.2, 0.8))
    along, aside = shares(run)
    assert run.changes[0] == 0 and 0 < along[6] < 0.9 and aside[along > 1e-6].max() < 1e-9
    assert 1.8 < run.states[:, 1].max() <= 2


def test_a_base_keeps_to_its_arc_and_stops_at_the_pillar():
    run = drive(
        SafeAgent(bundled("diff_drive", SCALE)),
        wheels(1.06, 0.87),
        [0.5, 0, 0],
        30,
        always(0.5, 0.2),
    )
    along, aside = shares(run)
    assert run.violations == 0 and "recovery" not in run.modes
    assert aside.max() < 1e-9 and along[0] == 1 and along[-1] < 0.02
    assert np.hypot(*(run.states[-1, :2] - [1.5, 0.1])) < 0.43


def test_on_a_node_the_command_of_the_next_sample_keeps_its_direction():
    controller = Controller(jog("nonlinear", SCALE))
    state = np.array([0.7, 0.0])
    controller.planning_time = 10.0
    for sample in range(20):
        action = controller.act(state, 0.1 * sample, [0.4, 0.2])
        controller.report()
        state = tool(state, action)
    assert state[0] <= 1 and state == pytest.approx([0.98, 0.14], abs=0.02)


@both_families
def test_where_no_share_is_safe_the_plant_is_braked_all_the_same(kind):
    limits = {name: [-1, 1] for name in ("x", "y", "vx", "vy", "fx", "fy")}
    content = {
        "version": 1,
        "sample_time": 0.1,
        "states": ["x", "y", "vx", "vy"],
        "inputs": ["fx", "fy"],
        "model": PUCK_MODELS[kind],
        "constraints": limits,
        "cost": {"state_weight": [1, 1, 1, 1], "input_weight": [0.1, 0.1]},
        "noise": {"min": [-2e-4, -2e-4, -3e-3, -3e-3], "max": [2e-4, 2e-4, 3e-3, 3e-3]},
        "mpc": {"horizon": 20},
    }
    problem = load_problem(content, [SCALE])

    def puck(state, action):
        push = action / 1.025
        return state + 0.1 * np.append(state[2:] + 0.05 * push, push)

    run = drive(SafeAgent(problem), puck, np.zeros(4), 90, full_throttle(problem, 30))
    assert run.violations == 0 and "recovery" not in run.modes
    assert shares(run)[0].min() < -0.3 and np.abs(run.states[:, :2]).max() > 0.9
