"""The Gymnasium wrapper, around plants that are not the controller's model."""

import subprocess
import sys

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros import SafeAgent, SafeRlmpcError, load_problem

gymnasium = pytest.importorskip("gymnasium", minversion="1.0")

from safe_rlmpc_ros.gymnasium import SafetyFilter  # noqa: E402


class Plant(gymnasium.Env):
    """Starts at the state that `options` gives."""

    def __init__(self, advance, states, low, high):
        self.advance = advance
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (states,), np.float64)
        self.action_space = gymnasium.spaces.Box(np.float32(low), np.float32(high))

    def reset(self, *, seed=None, options=None):
        self.state = np.array(options["start"], dtype=float)
        return self.state.copy(), {"own": 1}

    def step(self, action):
        self.state = self.advance(self.state, action)
        return self.state.copy(), 0.0, False, False, {}


def cart(force=10.0):
    """The double integrator, with drag that its model lacks."""

    def advance(state, action):
        position, velocity = state
        return np.array([position + 0.1 * velocity, 0.995 * velocity]) + action * [0.05, 0.1]

    return Plant(advance, 2, [-force], [force])


def base():
    def advance(state, action):
        speed = 1.05 * action[0]
        turn = 0.9 * action[1]
        heading = state[2] + 0.05 * turn
        chord = speed * np.sinc(0.05 * turn / np.pi)
        return state + 0.1 * np.array([chord * np.cos(heading), chord * np.sin(heading), turn])

    return Plant(advance, 3, [-0.2, -1.5], [0.5, 1.5])


def test_no_limit_breaks_from_a_start_that_is_called_safe():
    env = SafetyFilter(cart(), SafeAgent(example("double_integrator", "learning.method=none")))
    generator = np.random.default_rng(0)
    verdicts = []
    interventions = 0
    for start in generator.uniform(-1.2, 1.2, (40, 2)):
        _, info = env.reset(options={"start": start})
        verdicts.append(info["is_safe"])
        assert info["own"] == 1 and bool(info["unsafe_because"]) != info["is_safe"]
        if not info["is_safe"]:
            continue
        assert np.abs(start).max() <= 1
        for _ in range(10):
            state, _, _, _, info = env.step(10 * np.sign(start[1:]))
            assert np.abs(state).max() <= 1 and info["mode"] != "recovery"
            interventions += info["is_intervention"]
    assert 10 < sum(verdicts) < 35 and interventions > 50


@pytest.mark.parametrize(
    ("start", "is_safe"),
    [([0, 0, 0], True), ([1.5, 0.1, 0], False), ([0, 1.01, 0], False), ([np.nan, 0, 0], False)],
    ids=["free", "in the pillar", "beyond a wall", "not finite"],
)
def test_a_base_says_whether_its_start_is_safe(start, is_safe):
    env = SafetyFilter(base(), SafeAgent(example("diff_drive")))
    assert env.reset(options={"start": start})[1]["is_safe"] is is_safe
    assert env.reset(options={"start": [0.5, -0.5, 0]})[1]["is_safe"]
    assert not env.step(np.float32([0.1, 0.2]))[4]["is_intervention"]


def test_a_start_within_the_limits_is_unsafe_if_it_is_too_late_to_brake():
    weak = ["constraints.input_min=[-2]", "constraints.input_max=[2]"]
    env = SafetyFilter(cart(), SafeAgent(example("double_integrator", *weak)))
    assert not env.reset(options={"start": [0.99, 0.99]})[1]["is_safe"]
    assert env.reset(options={"start": [0.0, 0.0]})[1]["is_safe"]


def test_a_position_servo_is_held_where_each_episode_starts():
    servo = {
        "version": 1,
        "sample_time": 0.05,
        "states": ["angle"],
        "inputs": ["goal"],
        "model": {"continuous": True, "A": [[-8.0]], "B": [[8.0]]},
        "constraints": {"angle": [-1.7, 1.7], "goal": [-1.7, 1.7], "input_rate": [1.0]},
        "cost": {"state_weight": [1.0], "input_weight": [1e-4]},
        "noise": {"min": [-0.002], "max": [0.002]},
        "mpc": {"horizon": 40},
        "safety": {"idle_command": "hold"},
    }
    plant = Plant(lambda angle, goal: 0.66 * angle + 0.34 * goal, 1, [-2], [2])
    env = SafetyFilter(plant, SafeAgent(load_problem(servo)))
    assert not env.reset(options={"start": [np.nan]})[1]["is_safe"]
    for angle in (0.8, -1.2):
        assert env.reset(options={"start": [angle]})[1]["is_safe"]
        assert not env.step([angle])[4]["is_intervention"]


def test_no_start_is_safe_before_an_observer_has_settled():
    problem = example("forward_command", "sensors={position: {noise: 0.0005}}", "signals=null")
    env = SafetyFilter(Plant(None, 1, [-1e3], [1e3]), SafeAgent(problem))
    assert "settle" in env.reset(options={"start": [0.0]})[1]["unsafe_because"][0]


def test_asking_about_the_start_changes_no_command_and_adds_no_sample():
    problem = example("double_integrator")
    heard = []
    plain_heard = []
    env = SafetyFilter(cart(), SafeAgent(problem, listener=heard.append))
    plain = SafeAgent(problem, listener=plain_heard.append)
    for start in ([0.5, 0.0], [-0.5, 0.3]):
        state, _ = env.reset(options={"start": start})
        plain.reset()
        for _ in range(15):
            expected = plain.step(state, desired=[3.0])
            state, _, _, _, info = env.step([3.0])
            assert info["action"] == pytest.approx(expected, abs=1e-7)
    assert len(heard) == len(plain_heard)


def test_an_environment_that_does_not_fit_is_named():
    agent = SafeAgent(example("double_integrator"))
    with pytest.raises(SafeRlmpcError, match=r"observation space .* each of position, velocity"):
        SafetyFilter(base(), agent)
    with pytest.warns(UserWarning, match="beyond the action space"):
        env = SafetyFilter(cart(force=1.0), agent)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0.0])


def test_only_the_wrapper_needs_gymnasium():
    code = (
        "import sys; sys.modules['gymnasium'] = None\n"
        "from safe_rlmpc_ros import SafeAgent; print('imported')\n"
        "import safe_rlmpc_ros.gymnasium"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert run.stdout == "imported\n" and "Run: pip install gymnasium" in run.stderr


class SeeingPlant(Plant):
    """A base whose `info` has the scene that `options` gave."""

    def __init__(self):
        super().__init__(base().advance, 3, [-0.2, -1.5], [0.5, 1.5])

    def reset(self, *, seed=None, options=None):
        observation, _ = super().reset(options=options)
        return observation, {"scene": options["scene"]}


def test_a_start_is_judged_in_the_scene_that_the_environment_gives():
    env = SafetyFilter(SeeingPlant(), SafeAgent(example("lidar_base", "learning.method=none")))

    def reset(x):
        scene = {"obstacles": {"post": {"sphere": {"center": [x, 0], "radius": 0.1}}}}
        return env.reset(options={"start": [0, 0, 0], "scene": scene})[1]

    touching = reset(0.25)
    assert not touching["is_safe"] and "post" in " ".join(touching["unsafe_because"])
    assert reset(0.6)["is_safe"]
    places = np.array([env.step(np.array([0.5, 0.0]))[0][:2] for _ in range(15)])
    assert 0.3 <= np.linalg.norm(places - [0.6, 0], axis=1).min() < 0.4
