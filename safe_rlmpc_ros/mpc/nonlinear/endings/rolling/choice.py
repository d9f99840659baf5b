"""Whether a plant is a vehicle that rolls to rest, and under which law it does so."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.decay import Law
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.manoeuvres import regulator
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.split import Split
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.tail import Tail
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.refusal import unsteerable

# A vehicle that would coast for more horizons than this is braked by feedback, if that is proved.
LONGEST_COAST = 6.0
# The brake is tried with each of these weights on an input, beside a speed.
BRAKE_WEIGHTS = (0.3, 3.0, 30.0, 300.0, 3e3)
# An input whose step in a sample is below this many scales gets gentler feedback.
BRISK_STEP = 0.3
# The periods of the proof that are tried, in samples. Motion that swings needs a long one.
PERIODS = (32, 256)
# If the whole ranges give no proof, one unknown is cut into so many cells.
CELLS = 16


def transition_at_rest(dynamics: Dynamics, rests: dict[int, float]) -> Array:
    """Return [A B], shape (nx, nz), in the file's target pose, for what `motion_at_rest` found."""
    n = dynamics.n
    pair = dynamics.problem.system.operating_point[: n + dynamics.m].copy()
    pair[list(rests)] = list(rests.values())
    z = np.append(pair[:n], np.resize(pair[n:], dynamics.nz - n)) / dynamics.scale
    v = dynamics.arguments(z, np.zeros(dynamics.n_unknowns))
    return np.nan_to_num(dynamics.transition(dynamics.tangent(v)[1]), posinf=0.0, neginf=0.0)


def can_be_held(transition: Array) -> bool:
    """Say whether feedback can bring a plant back from any small push, given [A B]."""
    A, B = np.split(transition, [len(transition)], axis=1)
    return not unsteerable(A, B, radius=1 - 1e-9)


def gentleness(dynamics: Dynamics) -> Array:
    """Return the factor on each input's weight that keeps feedback within its rate, shape (m,)."""
    return np.asarray(1 + (BRISK_STEP / dynamics.rate_step) ** 2)


def chosen_tail(split: Split, transition: Array) -> tuple[Tail, Array] | None:
    """Return a tail that is proved for the first ranges, and into how many cells it cuts each.

    It has no feedback if that will do. On an estimate it never has any: the proof takes the law to
    see the true motion, and a law that chased the estimate's error could carry the pose anywhere.
    """
    dynamics = split.dynamics
    no_feedback = Law(np.zeros((dynamics.m, len(split.motion))), len(split.motion))
    coasting = _proved(split, [no_feedback])
    if dynamics.problem.is_state_estimated:
        return coasting
    if coasting is not None and coasting[0].duration <= LONGEST_COAST * dynamics.stages:
        return coasting
    brakes = [_brake(split, transition, weight) for weight in BRAKE_WEIGHTS]
    braking = _proved(split, [law for law in brakes if law.gain.any()])
    options = [each for each in (coasting, braking) if each is not None]
    return min(options, key=lambda each: each[0].duration, default=None)


def _brake(split: Split, transition: Array, weight: float) -> Law:
    """Return the LQR on the motion and the pending commands."""
    dynamics = split.dynamics
    problem = dynamics.problem
    late = math.ceil(problem.safety.lateness / problem.sample_time)
    gain = regulator(split, transition, split.motion, weight * gentleness(dynamics))
    forgotten = max(problem.delay + late - problem.memory, 0)
    parts = [gain[:, split.motion], np.zeros((dynamics.m, forgotten * dynamics.m))]
    on_y = np.hstack([*parts, gain[:, dynamics.n :]])
    # What is only rounding must not make an idle input count as one that moves.
    on_y[np.abs(on_y) < 1e-9] = 0.0
    return Law(on_y, len(split.motion), problem.delay, late)


def _proved(split: Split, laws: list[Law]) -> tuple[Tail, Array] | None:
    """Return the quickest to rest of the cheapest proofs that succeed."""
    dynamics = split.dynamics
    equations = dynamics.equations
    for counts in _cuts(dynamics):
        cells = Cells.covering(dynamics, equations.low, equations.high, counts)
        for samples in PERIODS:
            tails = [Tail(split, law, cells, samples) for law in laws]
            proved = [tail for tail in tails if tail.decays]
            if proved:
                return min(proved, key=lambda tail: tail.duration), counts
    return None


def _cuts(dynamics: Dynamics) -> Iterator[Array]:
    """Yield counts of cells. A lag is the last unknown, and the likeliest to need them."""
    whole = np.ones(dynamics.n_unknowns, dtype=int)
    yield whole
    for index in np.flatnonzero(~dynamics.equations.changes)[::-1]:
        counts = whole.copy()
        counts[index] = CELLS
        yield counts
