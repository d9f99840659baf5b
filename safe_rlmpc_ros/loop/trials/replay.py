"""The best aim for a cost that is an expression. It takes no probe, only the samples so far.

Another aim shifts the states and the inputs by a move between steady states. So the recorded
samples, shifted, say what it would have cost.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.trials.axes import Axes
from safe_rlmpc_ros.loop.trials.episodes import Episode
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import steering_of

STARTS = 64  # random points, of which the best is refined
# A gain counts if it exceeds this share of the cost, plus so many standard errors.
WORTHWHILE = 2e-3
SIGNIFICANT = 3.0


def replayed_aim(
    mpc: Mpc, axes: Axes, episodes: Sequence[Episode], radius: float, generator: np.random.Generator
) -> Array | None:
    """Return the z within `radius` of θ's that would have cost least, unless it gains nothing."""
    problem = mpc.problem
    n = len(mpc.problem.states)
    limits = problem.limits
    start = axes.position(mpc.parameters.tuning(problem))
    shifts = [_shift(mpc, axes, each) for each in episodes]
    shares = np.array([each.length for each in episodes]) / sum(each.length for each in episodes)

    def costs(z: Array) -> Array:
        means = []
        for episode, shift in zip(episodes, shifts, strict=True):
            move = shift @ (z - axes.position(episode.tuning))
            states = np.clip(episode.states[:, :n] + move[:n], limits.state_min, limits.state_max)
            actions = episode.actions + move[problem.system.nx :]
            means.append(problem.cost.stage(states, actions, episode.targets).mean())
        return np.nan_to_num(means, nan=1e100, posinf=1e100, neginf=1e100)

    def mean_cost(z: Array) -> float:
        return shares @ costs(z)

    lower, upper = np.clip([start - radius, start + radius], axes.lower, axes.upper)
    points = [np.clip(start, lower, upper), *generator.uniform(lower, upper, (STARTS, axes.size))]
    best = min(points, key=mean_cost)
    options = {"maxfev": 100 * axes.size, "xtol": 1e-2}
    bounds = np.transpose([lower, upper])
    refined = minimize(mean_cost, best, method="Powell", bounds=bounds, options=options)
    best = min((best, refined.x), key=mean_cost)
    before = costs(start)
    gains = before - costs(best)
    threshold = WORTHWHILE * abs(shares @ before) + SIGNIFICANT * gains.std() / np.sqrt(len(gains))
    return best if shares @ gains > threshold else None


def _shift(mpc: Mpc, axes: Axes, episode: Episode) -> Array:
    """Return the effect of z on (x, u) where `episode` ended, shape (nx + nu, size)."""
    point = np.append(episode.states[-1], episode.actions[-1])
    moves = steering_of(mpc.problem).steady_moves(mpc, point)
    return moves @ np.linalg.pinv(axes.inverse @ moves[: len(axes.basis)], 1e-6)
