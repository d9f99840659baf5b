"""`idle_command: hold`, on servos and joints that are not the controller's model."""

import math

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.errors import ProblemError, StateError
from safe_rlmpc_ros.problem.holding import idle_input

HOLD = "safety.idle_command=hold"
SATURATING = (
    "model={continuous: true, equations: {shoulder: '2 * tanh(4 * (goal - shoulder))'}}",
    "mpc.horizon=15",
)
SECOND_ORDER = (
    "states=[shoulder, speed]",
    "model={continuous: true, A: [[0, 1], [-400, -58]], B: [[0], [400]]}",
    "constraints.speed=[-3, 3]",
    "cost={state_weight: [1, 0], input_weight: [1.0e-2], state_target: [0.8, 0]}",
    "cost.input_target=[0.8]",
    "noise={min: [-0.002, -0.02], max: [0.002, 0.02]}",
    "simulation=null",
)
SENSOR = "sensors={shoulder: {noise: 0.0005}}"
VARIANTS = {
    "as given": (),
    "no rate limit": ("constraints.input_rate=null",),
    "delay": ("model.delay=2",),
    "sensor": (*SECOND_ORDER, SENSOR),
    "sensor and delay": (*SECOND_ORDER, SENSOR, "model.delay=1"),
    "equations": SATURATING,
    "equations and delay": (*SATURATING, "model.delay=1"),
}


class Servo:
    """A joint that is a little slower than its model, and sags a little."""

    def __init__(self, problem, position):
        self.position = position
        self.commands = []
        self._pending = [position] * problem.delay
        self._generator = np.random.default_rng(0)

    def step(self, command):
        self.commands.append(float(command[0]))
        self._pending.append(self.commands[-1])
        error = self._pending.pop(0) - self.position
        self.position += 0.32 * error - 0.0005 + self._generator.uniform(-0.0005, 0.0005)
        return self.position


def drive(agent, servo, samples, is_lost=False):
    readings = ([math.nan if is_lost else servo.position] for _ in range(samples))
    return np.array([servo.step(agent.step(reading)) for reading in readings])


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_joint_stays_through_the_start_bad_states_and_a_new_episode(variant):
    problem = example("position_joint", HOLD, *VARIANTS[variant])
    agent = SafeAgent(problem)
    servo = Servo(problem, 0.8)
    for lost in (1, 1, 20):
        assert np.abs(drive(agent, servo, 15) - 0.8).max() < 0.01
        assert agent.mode == "optimal"
        assert np.abs(drive(agent, servo, lost, is_lost=True) - 0.8).max() < 0.01
        assert agent.mode == "idle" and len(set(servo.commands[-lost:])) == 1
    for _ in range(20):
        drive(agent, servo, 1)
        assert abs(drive(agent, servo, 1, is_lost=True)[0] - 0.8) < 0.01
    agent.reset()
    agent.stop()
    assert np.abs(drive(agent, Servo(problem, -1.2), 15) + 1.2).max() < 0.01
    assert not agent.controller.monitor.evidence.breaches and not agent.controller.faults()[0]


def test_control_resumes_within_the_rate_of_the_command_that_held_a_moving_joint():
    problem = example("position_joint", HOLD)
    agent = SafeAgent(problem)
    servo = Servo(problem, -0.5)
    seen = drive(agent, servo, 10)[-2]
    assert abs(servo.commands[0] + 0.5) <= 0.05 + 1e-9
    drive(agent, servo, 1, is_lost=True)
    assert servo.commands[-1] == pytest.approx(seen)
    assert drive(agent, servo, 60)[-1] == pytest.approx(0.8, abs=0.01)
    assert np.abs(np.diff(servo.commands[10:])).max() <= 0.05


def test_a_joint_that_was_moved_unseen_is_not_thrown_back():
    problem = example("position_joint", HOLD)
    agent = SafeAgent(problem)
    servo = Servo(problem, 0.8)
    drive(agent, servo, 5)
    drive(agent, servo, 5, is_lost=True)
    assert agent.step([-0.4]) == pytest.approx([-0.35])


def test_a_plant_that_was_never_seen_gets_no_command():
    agent = SafeAgent(example("position_joint", HOLD))
    agent.observe([math.nan], [0.3])
    for _ in range(2):
        with pytest.raises(StateError, match="first state is not finite"):
            agent.step([math.nan])
        assert agent.step([0.8]) == pytest.approx([0.8], abs=1e-3)
        agent.reset()


def test_a_joint_under_gravity_is_held_with_the_load_that_was_learned():
    problem = example("nonlinear/joint", HOLD)
    agent = SafeAgent(problem)
    state = np.array([0.3, 0.0])
    for _ in range(80):
        seen = state
        torque = agent.step(state)
        (state,) = problem.equations.advance(state, torque, np.zeros(1), np.array([0.8, 0.2]))
    weight = 0.8 * 9.81 * 0.4 * math.sin(seen[0])
    # The file's estimate of the load would be 1.5 Nm off. Friction bears 0.2 Nm.
    assert agent.step([math.nan, 0]) == pytest.approx([weight], abs=0.2)


@pytest.mark.parametrize(
    ("name", "state", "expected"),
    [
        ("forward_command", [0.2, 0.5], [0]),
        ("mobile_base", [1.0, 0.3], [0]),
        ("diff_drive", [0.5, -1.0, 2.0], [0, 0]),
        ("position_joint", [2.5], [1.7]),
    ],
)
def test_a_moving_plant_gets_the_input_of_rest_within_its_limits(name, state, expected):
    assert idle_input(example(name, HOLD), np.array(state)).tolist() == expected


def test_a_second_input_makes_up_for_one_that_is_at_its_limit():
    content = {
        "version": 1,
        "sample_time": 0.1,
        "states": ["warmth"],
        "inputs": ["small", "large"],
        "model": {"A": [[0.9]], "B": [[1.0, 0.01]]},
        "constraints": {"warmth": [0, 50], "small": [0, 1], "large": [0, 100]},
        "cost": {"state_weight": [1], "input_weight": [1, 1]},
        "noise": {"min": [-0.01], "max": [0.01]},
        "mpc": {"horizon": 10},
    }
    for limit in (100, 60):
        problem = load_problem(content, [HOLD, f"constraints.large=[0, {limit}]"])
        small, large = idle_input(problem, np.array([15.0]))
        assert small + 0.01 * large == pytest.approx(1.5) and small <= 1 and large <= limit


@pytest.mark.parametrize(
    ("name", "overrides", "is_warned"),
    [
        ("position_joint", (), True),
        ("position_joint", ("cost.state_target=[0]", "simulation=null"), True),
        ("nonlinear/joint", (), True),
        ("position_joint", (HOLD,), False),
        ("position_joint", ("safety.idle_command=[0]",), False),
        ("double_integrator", (), False),
        ("diff_drive", (), False),
    ],
)
def test_a_default_that_would_move_the_plant_is_warned_of(name, overrides, is_warned, caplog):
    problem = example(name, *overrides)
    agent = SafeAgent(problem)
    assert ("idle_command: hold" in caplog.text) == is_warned
    agent.step(problem.cost.state_target)
    agent.step(math.nan * problem.cost.state_target)
    assert any("idle_command: hold" in fault for fault in agent.faults) == is_warned


def test_a_misspelt_word_is_refused():
    with pytest.raises(ProblemError, match=r"safety\.idle_command: expected hold, .* 'hodl'"):
        example("position_joint", "safety.idle_command=hodl")


@pytest.mark.parametrize("model", [(), SATURATING], ids=["linear", "equations"])
def test_repeated_stops_do_not_let_the_input_weight_pull_a_joint_away(model):
    problem = example("position_joint", HOLD, "cost.input_weight=[0.05]", *model)
    agent = SafeAgent(problem)
    servo = Servo(problem, 1.2)
    for _ in range(3):
        agent.stop()
        assert np.abs(drive(agent, servo, 15) - 1.2).max() < 0.01


def test_the_warning_stands_once_zero_has_spoilt_the_start():
    for start, is_warned in ((0.8, True), (0.0, False)):
        problem = example("position_joint")
        agent = SafeAgent(problem)
        drive(agent, Servo(problem, start), 40)
        assert any("idle_command: hold" in fault for fault in agent.faults) == is_warned


def test_an_arm_of_six_servos_with_their_own_lags_stays():
    pose = np.array([0.3, -1.3, 1.1, -0.9, 1.5, 0.2])
    rates = np.linspace(5, 15, 6)
    content = {
        "version": 1,
        "sample_time": 0.02,
        "states": [f"joint{i}" for i in range(6)],
        "inputs": [f"goal{i}" for i in range(6)],
        "model": {"continuous": True, "A": -np.diag(rates), "B": np.diag(rates), "delay": 1},
        "constraints": {"state_min": [-3] * 6, "state_max": [3] * 6, "input_rate": [2] * 6},
        "cost": {"state_weight": [1] * 6, "input_weight": [1e-4] * 6, "state_target": pose},
        "noise": {"min": [-0.001] * 6, "max": [0.001] * 6},
        "mpc": {"horizon": 20},
    }
    agent = SafeAgent(load_problem(content, [HOLD]))
    joints = pose
    pending = pose
    for sample in range(60):
        reading = joints.copy()
        reading[2] = math.nan if sample % 20 > 15 else reading[2]
        joints = joints + 0.017 * rates * (pending - joints) - 0.0002
        pending = agent.step(reading)
        assert np.abs(joints - pose).max() < 0.01
