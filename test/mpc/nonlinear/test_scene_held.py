"""Plants that feedback holds, among obstacles, and the bounds on the motion between samples."""

import numpy as np
import pytest
from scenarios.flights import Flight

from safe_rlmpc_ros import SafeAgent, load_problem


def ball(centre, radius, **keys):
    return {"ball": {"sphere": {"center": list(map(float, centre)), "radius": radius}, **keys}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "goal", "centre", "radius", "samples"),
    [("drone", [3, 0, 1], [1.5, 0, 1], 0.4, 60), ("quadrotor", [0.85, 1], [0.4, 1], 0.12, 150)],
)
def test_it_flies_round_a_ball_that_is_dead_ahead(name, goal, centre, radius, samples):
    flight = Flight(name, is_node=name == "quadrotor")
    flight.agent.set_obstacles(ball(centre, radius))
    flight.agent.set_target(np.pad(goal, (0, 6 - len(goal))))
    flight.fly(samples)
    assert 0 < flight.gap_to_ball(centre, radius) < 0.25 and not flight.modes["recovery"]
    assert np.linalg.norm(flight.places[-1] - goal) < 0.05


def test_the_filter_keeps_a_drone_from_a_thin_wall_of_points():
    flight = Flight("drone")
    sides = np.linspace(-1.5, 2.5, 81)
    flight.agent.set_points([[1.0, y, z] for y in sides for z in sides])
    flight.fly(30, desired=np.array([1.5, 0, 0]))
    assert 0.75 < flight.places[:, 0].max() < 0.85 and not flight.modes["recovery"]


def test_a_drone_is_at_rest_when_a_pursuer_touches_it_and_goes_on_afterwards():
    flight = Flight("drone")
    flight.agent.set_target([3, 0, 1, 0, 0, 0])
    pursuer = np.array([2.5, 0, 1])
    speeds = []
    for _ in range(50):
        flight.agent.set_obstacles(ball(pursuer, 0.1, speed=0.5))
        flight.fly(1)
        towards = flight.places[-1] - pursuer
        pursuer += towards * min(0.05 / np.linalg.norm(towards), 1.0)
        if np.linalg.norm(towards) < 0.3:
            speeds.append(np.linalg.norm(flight.state[3:]))
    assert len(speeds) > 5 and max(speeds) < 0.05 and flight.places[:, 0].max() > 0.3
    flight.agent.set_obstacles({})
    flight.fly(45)
    assert flight.state[0] > 2.9 and not flight.modes["recovery"]


def test_a_drone_that_is_too_close_is_not_pushed_out_but_may_leave():
    flight = Flight("drone")
    flight.fly(3)
    flight.agent.set_obstacles(ball([0.5, 0, 1], 0.4))
    flight.fly(10)
    assert flight.modes["recovery"] == 10 and flight.agent.controller.decision.unmet == ("ball",)
    assert np.abs(flight.places - [0, 0, 1]).max() < 0.02
    flight.agent.set_target([-0.6, 0, 1, 0, 0, 0])
    flight.fly(25)
    assert flight.agent.mode == "optimal" and flight.state[0] < -0.55


def test_a_narrower_limit_on_a_state_is_met_by_full_braking_and_then_kept():
    flight = Flight("drone")
    flight.agent.set_target([3.9, 0, 1, 0, 0, 0])
    flight.fly(8)
    flight.agent.set_limits({"vx": [-0.1, 0.1]})
    flight.fly(1)
    decision = flight.agent.controller.decision
    assert (decision.mode, decision.unmet) == ("backup", ("vx",))
    assert decision.action[0] < -1.49
    flight.fly(15)
    speeds = np.array(flight.path)[::10, 3]
    assert speeds[8] > 0.9 and np.abs(speeds[10:]).max() <= 0.1 and speeds[-1] > 0.05
    assert flight.agent.mode == "optimal" and not flight.modes["recovery"]


def puck(equations, is_continuous=True):
    """A point in a plane, with a body of no size."""
    states = list(equations)
    return load_problem(
        {
            "version": 1,
            "sample_time": 0.5,
            "states": states,
            "inputs": ["ux", "uy"],
            "model": {"continuous": is_continuous, "equations": equations},
            "body": {"position": ["x", "y"], "radius": 0},
            "constraints": {name: [-3, 3] for name in (*states, "ux", "uy")},
            "cost": {
                "state_weight": [1] * len(states),
                "input_weight": [0.01, 0.01],
                "state_target": [2] + [0] * (len(states) - 1),
            },
            "noise": {"min": [-1e-4] * len(states), "max": [1e-4] * len(states)},
            "mpc": {"horizon": 8},
        }
    )


@pytest.mark.parametrize(
    ("stiffness", "damping", "friction"), [(0, 0, 0), (0, 12, 0), (25, 2, 0), (0, 0, 0.02)]
)
def test_the_sweep_holds_a_path_that_turns_round_between_two_samples(stiffness, damping, friction):
    pull = f"ux - {stiffness} * x - {damping} * v - {friction} * sign(v)"
    problem = puck({"x": "v", "y": "uy", "v": pull})
    agent = SafeAgent(problem)
    agent.set_target([0, 0, 0])
    agent.set_points([[2.9, 2.9]])
    x, v = 0.0, 0.5
    command = agent.step([x, 0, v])
    path = []
    for _ in range(5000):
        x += 1e-4 * v
        v += 1e-4 * (command[0] - stiffness * x - damping * v - friction * np.sign(v))
        path.append(x)
    assert max(path) > max(path[0], path[-1]) + 1e-4, "the ends alone would not hold this path"
    sweep = agent.controller.decision.sweep
    assert max(path) <= (sweep.corners + sweep.half_widths)[0, :, 0].max()
    assert min(path) >= (sweep.corners - sweep.half_widths)[0, :, 0].min()


def test_equations_in_discrete_time_cannot_jump_a_wall():
    agent = SafeAgent(puck({"x": "x + 0.5 * ux", "y": "y + 0.5 * uy"}, is_continuous=False))
    agent.set_obstacles({"wall": {"box": {"center": [1, 0], "size": [0.001, 9]}}})
    state = np.zeros(2)
    for _ in range(10):
        state = state + 0.5 * agent.step(state)
        assert state[0] < 1 and agent.mode != "recovery"
    assert state[0] > 0.85
