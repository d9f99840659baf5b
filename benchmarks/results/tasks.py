"""Trajectories, the safety filter, an encoder alone and the wheeled base, at full length."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np
from scenarios.driving import (
    ENCODER,
    at_random,
    bundled,
    circle,
    corners,
    drive,
    equations,
    full_throttle,
    linear,
    sine,
    straight_path,
    wheels,
    worst_sequence,
)

from benchmarks.support.common import print_table
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.parallel import parallel_map

LINEAR = ("forward_command", "double_integrator", "mobile_base", "gazebo_cart")
LARGE = ("afti16", "quadcopter")
Row = tuple[str, int, int, str]


def following_a_sine() -> Row:
    """The slider starts at rest, with the noise at the corners of its file's simulated set."""
    problem = bundled("forward_command")
    rows = sine(1040)
    agent = SafeAgent(problem)
    agent.set_trajectory(rows)
    run = drive(agent, linear(problem, (0.4 * w for w in corners(problem))), [0, 0], 1000)
    error = _rms(run.states[:, 0] - rows[:1000, 0])
    return "`forward_command`, 0.3 m at 0.3 Hz", 1000, run.violations, f"rms error {error:.4f} m"


def following_a_circle(name: str, centre: tuple[float, float], radius: float) -> Row:
    """Each corner of the unknowns, from the file's start. The first 3 s are the approach."""
    problem = bundled(name)
    violations = 0
    errors = []
    rows = circle(problem, centre, radius, 600)
    model = problem.equations
    within = np.minimum(rows[:550, :2], problem.limits.state_max[:2])
    for truth in itertools.product(*zip(model.low, model.high, strict=True)):
        agent = SafeAgent(problem)
        agent.set_trajectory(rows)
        run = drive(agent, equations(problem, truth), problem.simulation.initial_state, 550)
        violations += run.violations
        errors.append(_rms(np.linalg.norm(run.states[:, :2] - within, axis=1)[150:]))
    result = f"rms {max(errors):.3f} from the circle, cut at the limit"
    return f"`{name}`, a circle across a limit", 550 * len(errors), violations, result


def filtering(name: str) -> Row:
    """Half random and half full throttle, with the noise at the corners of the whole first W."""
    problem = bundled(name)
    half = 50_000
    drivers = (at_random(problem), full_throttle(problem, 300))
    physics = linear(problem, corners(problem))
    start = np.zeros(len(problem.states))
    run = drive(SafeAgent(problem), physics, start, 2 * half, lambda k, s: drivers[k // half](k, s))
    low, high = problem.limits.state_min, problem.limits.state_max
    first = int(np.isfinite(high - low).argmax())
    gap = (high[first] - run.states[:, first].max()) / (high - low)[first]
    result = f"{gap:.2%} of the range from a limit; {run.modes['backup'] / (2 * half):.1%} `backup`"
    return f"`{name}`, filtered", 2 * half, run.violations, result


def filtering_gymnasium(is_random: bool) -> Row:
    """Gymnasium's own environment, which ends an episode if the pole passes its limit."""
    import gymnasium

    problem = bundled("cart_pole")
    ends = []
    env = gymnasium.make("InvertedPendulum-v5").unwrapped

    def physics(_: Array, action: Array) -> Array:
        observation, _, has_ended, *_ = env.step(action)
        ends.append(has_ended)
        return observation

    driver = at_random(problem) if is_random else full_throttle(problem, 250)
    run = drive(SafeAgent(problem), physics, env.reset(seed=0)[0], 5000, driver)
    gap = (0.9 - np.abs(run.states[:, 0]).max()) / 1.8
    name = f"Gymnasium's cart-pole, {'random' if is_random else 'full throttle'}"
    return name, 5000, run.violations, f"{sum(ends)} episodes ended; {gap:.2%} from a limit"


def encoder_at_the_limit() -> Row:
    """The sequence of noise and sensor errors that drives the position highest, over and over."""
    problem = bundled("forward_command", *ENCODER)
    worst = np.tile(worst_sequence(problem, np.array([0.1, 0.0]), 150), (20, 1))
    agent = SafeAgent(problem)
    agent.set_target([0.5, 0])
    errors = iter(worst[:, 2:])
    physics = linear(problem, iter(worst[:, :2]))
    run = drive(agent, physics, [0.2, 0], 3000, sensor=lambda s: s[:1] + next(errors))
    gaps = 0.4 - run.states[300:, 0]
    result = f"{gaps.min():.4f} to {gaps.max():.3f} m from the limit"
    return "Encoder alone, worst-case noise", 3000, run.violations, result


def encoder_inside(load: float) -> Row:
    """Uniform noise, of which a share is a constant load."""
    problem = bundled("forward_command", *ENCODER)
    generator = np.random.default_rng(0)
    noise = generator.uniform(-1, 1, (2000, 2)) * [2e-4, 8e-3 - load] + [0, load]
    agent = SafeAgent(problem)
    agent.set_target([0.1, 0])
    physics = linear(problem, iter(noise))
    run = drive(agent, physics, [0.2, 0], 2000, sensor=lambda s: s[:1].round(3))
    result = f"{1e3 * abs(run.states[300:, 0].mean() - 0.1):.1f} mm from the target on average"
    return f"Encoder alone, a load of {100 * load:g} N", 2000, run.violations, result


def round_the_pillar() -> Row:
    """Each corner of the unknowns at three speeds, until 3 s after the path's end."""
    problem = bundled("diff_drive")
    runs = []
    for speed, *gains in itertools.product((0.1, 0.3, 0.5), (0.9, 1.1), (0.8, 1.2)):
        rows = straight_path(speed)
        agent = SafeAgent(problem)
        agent.set_trajectory(rows)
        runs.append(drive(agent, wheels(*gains), np.zeros(3), len(rows) + 30))
    miss = max(np.linalg.norm(run.states[-1, :2] - [3, 0]) for run in runs)
    samples = sum(len(run.states) for run in runs)
    violations = sum(run.violations for run in runs)
    return "`diff_drive`, through the pillar", samples, violations, f"ends within {miss:.3f} m"


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _call(case: partial[Row]) -> Row:
    return case()


def main() -> None:
    """Print one row for each case."""
    cases = [
        partial(following_a_sine),
        partial(following_a_circle, "two_link_arm", (0.7, 0.0), 0.7),
        partial(following_a_circle, "planar_quadrotor", (0.6, 1.0), 0.6),
        *(partial(filtering, name) for name in (*LINEAR, *LARGE)),
        *(partial(filtering_gymnasium, is_random) for is_random in (True, False)),
        partial(encoder_at_the_limit),
        *(partial(encoder_inside, load) for load in (0.0, 0.006)),
        partial(round_the_pillar),
    ]
    print_table("Tasks", ("Case", "Samples", "Violations", "Result"), parallel_map(_call, cases))


if __name__ == "__main__":
    main()
