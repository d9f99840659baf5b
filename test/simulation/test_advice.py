"""Why a plant is slow: `check` names the cause, and its advice works on another plant."""

import math
import re

import numpy as np
import pytest
from advice_text import SLUGGISH, causes, flags, offered_changes
from scipy.integrate import solve_ivp

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.cli import main

# ds/dt of each true plant. Its gains differ from its file's, by no more than the noise set holds.
TRUE_PLANTS = {
    "limit": lambda s, a: [s[1], 0.499 * a[0] - 0.22 * s[1]],
    "tube": lambda s, a: [0.004 * a[0] - 0.0204 * (s[0] - 20)],
    "input": lambda s, a: [s[1], 0.1995 * a[0] - 0.0502 * s[1]],
    "weights": lambda s, a: [s[1], 1.998 * a[0] - 2.003 * s[1]],
    "horizon": lambda s, a: [s[1], 0.997 * a[0] - 0.053 * s[1] ** 3],
    "obstacle": lambda s, a: [0.99 * a[0], 1.01 * a[1]],
}


def checked(capsys, path, *overrides):
    assert main(["check", str(path), *flags(overrides), "--advice", "300"]) == 0
    return capsys.readouterr().out


def drive(name, overrides, steps):
    """Return the first state in each sample, until it is within 5% of the move from its target."""
    problem = load_problem(SLUGGISH / f"{name}.yaml", overrides)
    agent = SafeAgent(problem)
    state = np.array(problem.simulation.initial_state)
    target = problem.cost.state_target[0]
    limits = problem.limits
    path = [state[0]]
    while len(path) <= steps and abs(state[0] - target) > 0.05 * abs(path[0] - target):
        command = agent.step(state)
        span = (0, problem.sample_time)
        slope = TRUE_PLANTS[name]
        state = solve_ivp(lambda _, s, a=command, f=slope: f(s, a), span, state, rtol=1e-9).y[:, -1]
        assert (limits.state_min <= state).all() and (state <= limits.state_max).all()
        path.append(state[0])
    seconds = (len(path) - 1) * problem.sample_time if len(path) <= steps else math.inf
    return seconds, np.abs(np.diff(path)).max() / problem.sample_time


def follow_the_advice(capsys, name, cause, key, steps):
    """Check the diagnosis and its first change, and return the text and both top speeds."""
    text = checked(capsys, SLUGGISH / f"{name}.yaml")
    assert causes(text)[0] == cause
    change = offered_changes(text)[0]
    assert change[0].startswith(f"{key}=")
    before, slow = drive(name, [], steps)
    after, fast = drive(name, change, steps)
    print(f"{name}: {before:.4g} s, and {after:.4g} s with {change}")
    assert after <= 0.75 * min(before, steps * load_problem(SLUGGISH / f"{name}.yaml").sample_time)
    return text, slow, fast


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause", "key", "steps"),
    [
        ("limit", "a limit", "constraints.speed", 400),
        ("tube", "the tube", "cost.input_weight", 400),
        ("input", "too weak an input", "constraints.torque", 200),
        ("weights", "the cost's weights", "cost.input_weight", 400),
    ],
)
def test_a_sluggish_linear_plant_gets_its_cause_and_a_change_that_speeds_it_up(
    capsys, name, cause, key, steps
):
    text, _, _ = follow_the_advice(capsys, name, cause, key, steps)
    assert causes(text) == [cause]


@pytest.mark.sweep
def test_check_gives_the_speed_that_a_short_horizon_allows_and_the_horizon_that_will_do(capsys):
    text, slow, fast = follow_the_advice(capsys, "horizon", "the horizon", "mpc.horizon", 900)
    assert float(re.search(r"at most (\S+) a second", text)[1]) == pytest.approx(slow, rel=0.1)
    assert slow < 0.25 and fast > 0.95


@pytest.mark.sweep
def test_the_obstacle_that_is_in_the_way_is_named_and_the_other_limit_kept(capsys):
    text, _, _ = follow_the_advice(
        capsys, "obstacle", "an obstacle", "constraints.expressions", 200
    )
    assert "an obstacle: the plan meets (x - 2)^2 + y^2 >= 0.7^2" in text
    assert offered_changes(text)[0] == ['constraints.expressions=["x + y <= 4.4"]']


@pytest.mark.parametrize("start", ["null", "[1.9, 0]"])
def test_a_short_horizon_is_found_though_the_file_has_no_long_move(capsys, start):
    short = ["mpc.horizon=2", f"simulation.initial_state={start}", "constraints.torque=[-1, 1]"]
    short += ["cost.input_weight=[0.001]"]
    text = checked(capsys, SLUGGISH / "input.yaml", *short)
    allowed = float(re.search(r"2 samples let angle change by at most (\S+) a", text)[1])
    change = next(each for each in offered_changes(text) if each[0].startswith("mpc.horizon"))
    far = "simulation.initial_state=[-2, 0]"
    assert drive("input", [*short, far], 60)[1] == pytest.approx(allowed, rel=0.15)
    assert drive("input", [*short, far, *change], 60)[1] > 1.5 * allowed


def test_check_names_the_limit_that_the_tube_fills_and_each_change_reaches_the_target(capsys):
    path = SLUGGISH / "linear_tanks.yaml"
    text = checked(capsys, path, "sensors=null")
    assert re.search(r"held back by the tube: it takes 9\d% of q's range", text)
    changes = offered_changes(text)
    assert [change[0].partition("=")[0] for change in changes] == ["cost.input_weight", "noise.min"]
    for change in changes:
        problem = load_problem(path, ["sensors=null", *change])
        agent = SafeAgent(problem)
        levels = np.array([0.98, 0.98])
        for _ in range(80):
            levels = problem.model.predict(levels, agent.step(levels))
        assert levels[1] == pytest.approx(0.8, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        (["constraints.input_rate=[0.02]", "constraints.torque=[-5, 5]"], "constraints.input_rate"),
        (["constraints.mixed={C: [[0, 1]], max: [0.05]}"], "constraints.mixed.max"),
        (["constraints.rate=null", "constraints.state_max=[null, 0.05]"], "constraints.state_max"),
        (["constraints.rate=[-0.05, 0.05]", "model.delay=2"], "constraints.rate"),
    ],
)
def test_advice_is_written_in_the_form_that_the_file_uses(capsys, overrides, key):
    quiet = ["noise={min: [-1.0e-7, -1.0e-6], max: [1.0e-7, 1.0e-6]}", *overrides]
    change = offered_changes(checked(capsys, SLUGGISH / "input.yaml", *quiet))[0]
    assert change[0].startswith(f"{key}=")
    load_problem(SLUGGISH / "input.yaml", [*quiet, *change])


def test_limits_that_bind_equally_are_widened_together(capsys):
    gantry = [
        "constraints={x: [-1, 4], y: [-1, 4], input_min: [-0.2, -0.2], input_max: [0.2, 0.2]}"
    ]
    gantry += ["model={continuous: true, A: [[0, 0], [0, 0]], B: [[1, 0], [0, 1]]}"]
    gantry += ["cost.state_target=[3, 3]"]
    text = checked(capsys, SLUGGISH / "obstacle.yaml", *gantry)
    assert causes(text) == ["too weak an input"]
    (change,) = offered_changes(text)
    assert drive("obstacle", gantry + change, 200)[0] < 0.6 * drive("obstacle", gantry, 200)[0]


def test_a_target_within_the_limits_that_the_tube_covers_is_blamed_on_the_tube(capsys):
    near = ["cost.state_target=[0.99, 0]", "simulation.initial_state=[0.5, 0]"]
    text = checked(capsys, "double_integrator", *near)
    assert causes(text)[0] == "the tube"
    assert "it keeps position 0.11 from its limit of 1" in text


def test_advice_that_is_not_wanted_or_not_finished_says_so(capsys):
    assert main(["check", str(SLUGGISH / "limit.yaml"), "--advice", "0"]) == 0
    assert "move from" not in capsys.readouterr().out
    assert main(["check", str(SLUGGISH / "gap.yaml"), "--advice", "1"]) == 0
    assert "--advice SECONDS allows longer" in capsys.readouterr().out
