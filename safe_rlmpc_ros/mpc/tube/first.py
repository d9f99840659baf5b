"""The tube MPC's first parameters, as the problem file describes them."""

from contextlib import suppress

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, ProblemError
from safe_rlmpc_ros.mpc.refusal import NoRoomError, built_or_refused
from safe_rlmpc_ros.mpc.steady_state import nearest_steady_state, steady_state_at
from safe_rlmpc_ros.mpc.tube.design.cache import tightening_for, tube_for
from safe_rlmpc_ros.mpc.tube.design.condensed import require_size
from safe_rlmpc_ros.mpc.tube.design.reference import best_reference
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening
from safe_rlmpc_ros.mpc.tube.diagnosis import require_rest, require_steerable
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.problem.remedies import Remedy, scaled_input_weight
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.system import System
from safe_rlmpc_ros.sets.noise import noise_rules

# A singular weight gets the least of these that gives a tube, as a share of each signal's scale.
_WEIGHT_FLOORS = (1e-10, 1e-6, 1e-3)
# The weights to try on a whole step of a limited rate, until the tube takes this share of it.
_RATE_WEIGHTS = (0.0, *np.logspace(-6, 3, 19))
_RATE_SHARE = 0.4
# What the input's weight is multiplied by, in the search for advice.
_INPUT_FACTORS = (3.0, 10.0, 30.0, 100.0, 1e3, 1e4, 0.1, 0.001)


def first_tube_parameters(problem: Problem) -> TubeParameters:
    """Return θ with the cost's weight as H, the first noise set, and no initial cost.

    Raises:
        ProblemError: If these give no safe plan. It names the limit that the noise uses up, and
            the changes that were seen to help.
    """
    return built_or_refused(problem, _first_parameters, _input_weight_remedies)


def _input_weight_remedies(problem: Problem) -> list[list[Remedy]]:
    """Return other input weights to try, each by itself: a gentler feedback may be the worse."""
    return [scaled_input_weight(problem, [factor]) for factor in _INPUT_FACTORS]


def _first_parameters(problem: Problem) -> TubeParameters:
    try:
        require_size(problem, problem.mpc.horizon)
    except ParameterError as error:
        raise ProblemError(f"{problem.source}: mpc: {error}") from None
    rules = noise_rules(problem)
    nx = problem.system.nx
    M, m = rules.first.M, rules.first_offsets()
    errors = []
    for weight in _stage_weights(problem.system):
        try:
            H = _sparing_rates(problem, weight, M, m)
            x_r, u_r = np.split(_first_reference(problem, H, M, m), [nx])
            return TubeParameters(
                M=M,
                m=m,
                Lambda=np.zeros((nx, nx)),
                lambda_=np.zeros(nx),
                l=0.0,
                H=H,
                x_r=x_r,
                u_r=u_r,
            )
        except ProblemError as error:
            errors.append(error)
    require_steerable(problem)
    require_rest(problem)
    raise errors[0]


def _stage_weights(system: System) -> list[Array]:
    """Return the cost's weight if it is positive definite, or else some that are, to try as H."""
    scaled = system.weight * np.outer(system.scale, system.scale)
    unit = np.sqrt(np.where(np.diag(scaled) > 0, np.diag(scaled), 1.0))
    if np.linalg.eigvalsh(scaled / np.outer(unit, unit))[0] > 1e-12:
        return [system.weight]
    diagonal = np.diag(scaled)
    sizes = np.where(diagonal > 0, diagonal, diagonal[diagonal > 0].min())
    return [system.weight + np.diag(floor * sizes / system.scale**2) for floor in _WEIGHT_FLOORS]


def _sparing_rates(problem: Problem, weight: Array, M: Array, m: Array) -> Array:
    """Return `weight`, with as much on each limited rate as leaves a plan room to use it.

    The cost's own feedback knows nothing of rates, and may spend them all on the noise.
    """
    system = problem.system
    limits = problem.system.limits
    if not system.limits_rates:
        return weight
    rates = slice(len(problem.limits.names), None)
    rows = system.limit_rows[rates] / limits.upper[rates, None]
    size = np.abs(weight * np.outer(system.scale, system.scale)).max()
    best = weight
    least = np.inf
    for share in _RATE_WEIGHTS:
        H = weight + share * size * rows.T @ rows
        with suppress(ParameterError):
            widths = tightening_for(problem, H, M, m).width.sum(axis=0)
            taken = widths / (limits.upper - limits.lower)
            if taken.max() < least:
                best = H
                least = taken.max()
            if taken[rates].max() <= _RATE_SHARE:
                break
    return best


def _first_reference(problem: Problem, H: Array, M: Array, m: Array) -> Array:
    system = problem.system
    try:
        tightening = tightening_for(problem, H, M, m)
        start = nearest_steady_state(system, system.target(problem.cost.state_target))
    except ParameterError as error:
        raise ProblemError(f"{problem.source}: model: {error}") from None
    try:
        if problem.mpc.state_reference is None:
            bias = np.zeros(system.nx)
            reference = best_reference(tightening, start, problem.cost.state_target, bias)
        else:
            reference = _given_reference(tightening, problem.mpc.state_reference)
        tightening.require_room(reference)
    except ParameterError as error:
        raise NoRoomError(f"{problem.source}: noise: {error}") from None
    try:
        tube_for(tightening, reference)
    except ParameterError as error:
        raise ProblemError(f"{problem.source}: mpc: {error}") from None
    return reference


def _given_reference(tightening: Tightening, state: Array) -> Array:
    """Return the steady state at `state`, forgiving the rounding of a typed number."""
    problem = tightening.problem
    system = tightening.problem.system
    n = system.measured
    reference = steady_state_at(system, state)
    if np.abs((reference[:n] - state) / system.scale[:n]).max() > 1e-3:
        nearest = ", ".join(f"{value + 0.0:.6g}" for value in reference[:n].round(12))
        raise ProblemError(
            f"{problem.source}: mpc.state_reference: no input holds the plant there. The nearest "
            f"steady state is [{nearest}]. Leave the key out to get the one of least cost."
        )
    return reference
