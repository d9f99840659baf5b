"""Why a plant that feedback cannot hold is not a vehicle that rolls to rest either."""

import casadi

from safe_rlmpc_ros.mpc.nonlinear.endings.ending import stop_commands
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.split import Split, motion_at_rest
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.problem.equations.symbolic import depends, symbols


def why_not_rolling(dynamics: Dynamics) -> str:
    """Return some sentences for a problem for which `RollsToRest.of` has found no ending."""
    commands = stop_commands(dynamics.problem)
    found = (motion_at_rest(dynamics, command) for command in commands)
    rests = next((each for each in found if each is not None), None)
    if rests is None:
        return _moves_at_rest(dynamics)
    names = ", ".join(dynamics.names[index] for index in rests if index < dynamics.n)
    if Split.of(dynamics, rests) is None:
        return (
            f"The equations have no bounded slope in {names} at rest. A sign() of a speed may only "
            "brake that same speed, in continuous time. Elsewhere, write tanh(speed / 0.05)."
        )
    if dynamics.problem.is_state_estimated:
        return (
            f"With the idle input, {names} could not be proved to die away. With sensors or "
            "model.lag a plan cannot end in feedback, which would chase the estimate's error for "
            "ever. Give each speed the drag or the friction that stops the real vehicle, such as "
            "- 0.2 * speed."
        )
    return (
        f"Neither the idle input nor feedback could be proved to bring {names} to rest, for all "
        "the unknowns. A speed that no input reaches needs a drag in proportion to it: under "
        "speed * abs(speed) alone, the drift has no bound."
    )


def _moves_at_rest(dynamics: Dynamics) -> str:
    """Name the first state that a disturbance or an unknown moves while all else is zero."""
    equations = dynamics.equations
    s, _, d, p = symbols(*map(equations.right_side.nnz_in, range(4)))
    command, _ = stop_commands(dynamics.problem)
    change = equations.right_side(0 * s, casadi.SX(command), d, p)
    names = [*equations.disturbances, *(unknown.name for unknown in equations.unknowns)]
    errors = dict(zip(names, casadi.vertsplit(casadi.vertcat(d, p)), strict=True))
    for state, row in zip(dynamics.names, casadi.vertsplit(change), strict=False):
        causes = ", ".join(name for name, error in errors.items() if depends(row, error))
        if causes:
            return (
                f"A vehicle must stay where it stops, but {state} then still changes with "
                f"{causes}. A current or a slope at rest is not covered. If the error vanishes at "
                "rest, multiply it by the speed."
            )
    return ""
