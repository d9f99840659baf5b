"""The proof that a vehicle rolls to rest, against motions that are simulated without it."""

import itertools
from functools import cache, partial

import numpy as np
import pytest
from scenarios.vehicles import NO_DRAG, NOISY_POSE, boat, car, lagging_base, vehicle
from scipy.linalg import expm

from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.decay import Law, proved_decay
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.ending import RollsToRest
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.refusal import why_not_rolling
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.split import Split, motion_at_rest
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Propagation
from safe_rlmpc_ros.problem.equations.motors import full_state

problem_of = cache(vehicle)
# The problem, its true rates, and the least and the greatest state at a plan's end.
ROLL_OUTS = {
    "car": (("car",), car, [1, 0, 0.3, -0.02, 0.2], [1.01, 0.01, 0.35, 0.05, 0.25]),
    "car that only goes ahead": (("car",), car, [1, 0, 2, 0.01, -0.3], [1, 0, 2, 0.05, -0.3]),
    "car without drag": (
        ("car", NO_DRAG, "model.delay=1"),
        partial(car, drag=0.0),
        [1, 0, 0.3, -0.05, 0.2],
        [1, 0, 0.3, 0.1, 0.25],
    ),
    "boat": (("boat",), boat, [1, 0, 1, -0.02, -0.02, -0.04], [1, 0, 1.1, 0.05, 0.03, 0.05]),
    "base": (("lagging_base",), lagging_base, [1, 0, -2, 0, -0.05], [1, 0, -2, 0.05, 0.08]),
}


def rolled_out(problem, rates, state, gain, generator):
    """Return the states of 20 s under a law, while the errors jump between their bounds."""
    pending = np.zeros(problem.delay * len(problem.inputs))
    h = problem.sample_time
    errors = generator.choice([-1.0, 1.0], 3)
    states = [state]
    for _ in range(round(20 / h)):
        if generator.random() < 0.01:
            errors = generator.choice([-1.0, 1.0], 3)
        commands = np.append(pending, gain @ np.append(state, pending))
        acting, pending = np.split(commands, [len(gain)])
        half_way = state + h / 2 * np.array(rates(state, acting, errors))
        state = state + h * np.array(rates(half_way, acting, errors))
        states.append(state)
    return np.array(states)


@pytest.mark.parametrize("case", ROLL_OUTS)
def test_the_last_box_holds_every_roll_out_and_is_not_far_wider(case):
    arguments, rates, least, most = ROLL_OUTS[case]
    problem = problem_of(*arguments)
    dynamics = problem.derived(Dynamics)
    ending = problem.derived(ending_of)
    equations = problem.equations
    n = dynamics.n
    scale = dynamics.scale
    boxes = np.zeros((2, dynamics.stages, dynamics.nz + dynamics.ng))
    boxes[..., :n] = np.array([most, least])[:, None] / scale[:n]
    cells = Cells.covering(dynamics, equations.low, equations.high, [1, 1])
    lasting = ending.lasting(boxes, Propagation(still_from=5), cells, noise=np.zeros(n))
    upper, lower = lasting[:, -1, :n] * scale[:n]

    any_plan = Plan.holding(np.zeros(dynamics.nz), np.ones((2, dynamics.nx)), dynamics.stages)
    law = ending.stopped(any_plan, 0).gains[0]
    gain = scale[dynamics.nx :, None] * law / scale[: dynamics.nx]
    assert gain.any() == (case == "car without drag")
    generator = np.random.default_rng(0)
    names = [unknown.name for unknown in equations.unknowns]
    reached = []
    for values in 4 * list(itertools.product(*zip(equations.low, equations.high, strict=True))):
        truth = partial(rates, **dict(zip(names, values, strict=True)))
        start = np.where(generator.random(n) < 0.5, least, most)
        reached.extend(rolled_out(problem, truth, start, gain, generator))
    assert (lower - 1e-9 <= np.min(reached, axis=0)).all()
    assert (np.max(reached, axis=0) <= upper + 1e-9).all()
    assert (upper - lower)[:3].sum() < 4 * np.ptp(reached, axis=0)[:3].sum()


@pytest.mark.parametrize(
    ("gain", "delay", "late"),
    [([0.0, 0.0], 0, 0), ([-0.5, 0.1], 0, 0), ([-0.4, 0.0, 0.0, -0.1], 1, 1)],
)
def test_the_decay_holds_for_slopes_that_change_within_each_sample(gain, delay, late):
    low = np.array([[-0.12, -0.05, 0.15], [0.0, -0.3, -0.02]])
    high = np.array([[-0.08, 0.02, 0.25], [0.06, -0.2, 0.02]])
    law = Law(np.array([gain]), motions=2, delay=delay, late=late)
    decay = proved_decay(np.array([[low], [high]]), law, is_continuous=True, samples=32)
    generator = np.random.default_rng(1)
    shares = []
    for _ in range(10):
        y = generator.choice([-1.0, 0.0, 1.0], len(gain)) + 1e-3
        size = np.abs(y)
        slopes = low
        total = np.zeros(3)
        for _ in range(100):
            commands = np.append(y[2:], law.gain @ y)
            assert (np.abs(np.append(y, commands[-1])) <= decay.peak @ size + 1e-12).all()
            w = np.append(y[:2], 0.0)
            for _ in range(4):
                if generator.random() < 0.05:
                    slopes = np.where(generator.random(low.shape) < 0.5, low, high)
                w[2] = commands[-1 - delay - generator.integers(late + 1)]
                w = expm(np.vstack([slopes, np.zeros(3)]) / 4) @ w
                assert (np.abs(w) <= decay.between @ size + 1e-12).all()
                total += np.abs(w) / 4
            y = np.append(w[:2], commands[1:])
        shares.append(total[:2] / (decay.total @ size)[:2])
    assert 0.3 < np.max(shares) <= 1


def test_a_motion_that_some_slopes_would_keep_up_is_not_proved_to_decay():
    low = np.array([[-0.1, -0.12, 0.0], [-0.12, -0.1, 0.0]])
    high = np.array([[-0.1, 0.12, 0.0], [0.12, -0.1, 0.0]])
    law = Law(np.zeros((1, 2)), motions=2)
    assert proved_decay(np.array([[low], [high]]), law, is_continuous=True, samples=256) is None


@pytest.mark.parametrize(
    ("drag", "function"),
    [
        ("speed * abs(speed)", lambda v, s: v * abs(v)),
        ("tanh(speed / 0.1)", lambda v, s: np.tanh(v / 0.1)),
        ("sign(speed)", lambda v, s: np.sign(v)),
        ("max(speed, 0.5 * speed)", lambda v, s: max(v, 0.5 * v)),
        ("(exp(speed) - 1) * cos(steering)", lambda v, s: np.expm1(v) * np.cos(s)),
        ("speed / (2 + speed^2 + steering)", lambda v, s: v / (2 + v**2 + s)),
        ("abs(speed - 0.25) - 0.25", lambda v, s: abs(v - 0.25) - 0.25),
    ],
)
def test_the_slopes_times_the_motion_hold_the_rate(drag, function):
    problem = vehicle(
        "car", f"model.equations.speed=motor * acceleration - (1 + rolling) * ({drag})"
    )
    dynamics = problem.derived(Dynamics)
    split = Split.of(dynamics, motion_at_rest(dynamics, np.zeros(2)))
    assert [dynamics.names[index] for index in split.motion] == ["speed"]
    generator = np.random.default_rng(2)
    for radius in np.tile([0.001, 0.03, 0.3], 10):
        centre = generator.uniform(-0.5, 0.5, dynamics.nz)
        box = centre + np.array([[-radius], [radius]])
        slopes = split.slopes(box, unknowns=np.array([[-1.0, -1.0], [1.0, 1.0]]))[:, 3]
        point = generator.uniform(*box)
        *_, speed, steering, acceleration, _ = point * dynamics.scale
        motor, rolling = generator.choice([0.8, 1.2]), generator.choice([-0.1, 0.1])
        rate = motor * acceleration - (1 + rolling) * function(speed, steering)
        change = rate * problem.sample_time / dynamics.scale[3]
        least, most = np.sort(slopes * split.departure(point), axis=0).sum(axis=1)
        assert least - 1e-6 <= change <= most + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (
            ("car", "model.equations.speed=motor * acceleration - 0.3 * speed + rolling"),
            "speed then still changes with rolling. A current or a slope at rest is not covered",
        ),
        (
            ("car", "model.equations.y=speed * sin(heading) + slip"),
            "y then still changes with slip",
        ),
        (
            ("car", "model.equations.x=speed * cos(heading) + 0.001 * sign(speed)"),
            "no bounded slope in speed",
        ),
        (
            ("boat", "model.equations.sway=-surge * yaw_rate - (9 + sway_drag) * sway * abs(sway)"),
            "Neither the idle input nor feedback could be proved to bring surge, sway, yaw_rate",
        ),
        (
            ("car", NO_DRAG, f"sensors={{{NOISY_POSE}}}"),
            "With sensors or model.lag a plan cannot end in feedback",
        ),
    ],
    ids=["slope", "current", "sign", "quadratic drag", "no drag and sensors"],
)
def test_a_vehicle_whose_drift_has_no_bound_is_told_why(arguments, cause):
    problem = vehicle(*arguments).derived(full_state) if "sensors" in cause else vehicle(*arguments)
    assert not isinstance(problem.derived(ending_of), RollsToRest)
    assert cause in why_not_rolling(problem.derived(Dynamics))


def test_a_speed_that_rests_on_its_limit_is_warned_of_if_it_is_estimated():
    ahead_only = "constraints.state_min=[-1, -1.2, null, 0, -0.4]"
    exact = vehicle("car", ahead_only)
    estimated = vehicle("car", ahead_only, f"sensors={{{NOISY_POSE}}}").derived(full_state)
    assert "warning" not in " ".join(exact.derived(ending_of).description)
    assert "warning: speed rests on its limit" in " ".join(estimated.derived(ending_of).description)
