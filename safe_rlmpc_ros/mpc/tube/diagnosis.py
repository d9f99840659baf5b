"""Why a linear problem has no tube, where the noise is not to blame."""

import numpy as np

from safe_rlmpc_ros.errors import ParameterError, ProblemError
from safe_rlmpc_ros.mpc.refusal import unsteerable
from safe_rlmpc_ros.mpc.steady_state import nearest_steady_state
from safe_rlmpc_ros.mpc.tube.design.feedback import MAX_SPECTRAL_RADIUS
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules


def require_steerable(problem: Problem) -> None:
    """Raise `ProblemError` if a mode that does not decay is out of the inputs' reach."""
    n = len(problem.states)
    model = problem.linear_model
    scale = problem.system.scale
    A = model.A * scale[:n] / scale[:n, None]
    B = model.B * scale[-len(problem.inputs) :] / scale[:n, None]
    for mode, stuck in unsteerable(A, B, MAX_SPECTRAL_RADIUS):
        names = ", ".join(problem.states[index] for index in stuck)
        what = f"the state `{names}`" if len(stuck) == 1 else f"a mix of the states `{names}`"
        uses = [problem.cost.state_weight[:, stuck], problem.limits.C[:, stuck]]
        uses += [noise_rules(problem).process.radius[stuck], np.delete(A, stuck, 0)[:, stuck]]
        advice = (
            "Check A and B. If the plant reaches it only as it moves, as a wheeled base does "
            "sideways, write model.equations."
            if any(each.any() for each in uses)
            else "Here it need not be: it has no weight, limit or noise, and moves no other state. "
            "Leave it out of the problem."
        )
        raise ProblemError(
            f"{problem.source}: model: {what} cannot be steered by any input, and does not settle "
            f"by itself (|eigenvalue| = {abs(mode):.6g}). {advice}"
        )


def require_rest(problem: Problem) -> None:
    """Raise `ProblemError` if the plant cannot rest within its limits, even without noise."""
    from scipy.optimize import linprog

    system = problem.system
    limits = problem.system.limits
    try:
        start = nearest_steady_state(system, system.target(problem.cost.state_target))
    except ParameterError:
        return  # which says so itself
    values = system.limit_rows @ start
    unit = system.limit_scale
    slopes = system.limit_rows @ system.steady_basis / unit[:, None]
    room = np.concatenate([limits.upper - values, values - limits.lower]) / np.tile(unit, 2)
    # The least share of their scales by which the limits must give way.
    rows = np.column_stack([np.vstack([slopes, -slopes]), -np.ones(len(room))])
    sides = np.flatnonzero(np.isfinite(room))
    size = rows.shape[1]
    bounds = [(None, None)] * (size - 1) + [(-1, None)]
    found = linprog(np.eye(size)[-1], rows[sides], room[sides], bounds=bounds, method="highs")
    if found.status != 0 or found.fun <= 1e-9:
        return
    nearest = system.limit_rows @ (start + system.steady_basis @ found.x[:-1])
    broken = ", and ".join(
        f"{limits.names[row]} is {nearest[row].round(12) + 0.0:.4g}, outside {limits.lower[row]:g} "
        f"to {limits.upper[row]:g}"
        for row in sides[found.ineqlin.marginals < -1e-9][:4] % len(unit)
    )
    raise ProblemError(
        f"{problem.source}: constraints: no steady state is within the limits, and every plan must "
        f"end in one. At the nearest, {broken}. Widen a limit, or check the model and its offset."
    )
