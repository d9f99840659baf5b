"""What `check` says about a nonlinear MPC."""

import numpy as np

from safe_rlmpc_ros.mpc.nonlinear.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.constants import MARGIN
from safe_rlmpc_ros.mpc.nonlinear.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc
from safe_rlmpc_ros.mpc.nonlinear.step import NARROWEST
from safe_rlmpc_ros.mpc.nonlinear.verifier import Verifier
from safe_rlmpc_ros.text import aligned


def describe(mpc: NonlinearMpc) -> list[str]:
    """Return the ranges, what the guarantee rests on, and how much of each limit the tube takes."""
    equations, theta, cells = mpc.verifier.dynamics.equations, mpc.parameters, mpc.verifier.cells
    lines = [
        f"unknown {unknown.name}: {low:.6g} to {high:.6g}"
        + (", and may change at any sample" if unknown.changes else "")
        for unknown, low, high in zip(equations.unknowns, theta.low, theta.high, strict=True)
    ]
    steps = f", Runge-Kutta steps a sample: {equations.substeps}" if equations.duration else ""
    lines.append(f"horizon: {mpc.problem.mpc.horizon}, cells: {len(cells.centres)}{steps}")
    if mpc.verifier.dynamics.kernels is None:
        lines.append(f"warning: {slowness(mpc.verifier.dynamics)}")
    if mpc.verifier.dynamics.standstill is not None:
        lines.append("each plan ends standing still, where the noise is taken to be zero too")
    if equations.switches is not None:
        lines.append(
            f"terms bounded as disturbances, like dry friction: {equations.switches.count}"
        )
    if (tube := mpc.resting_tube) is None or not tube.is_bounded.any():
        return [*lines, "warning: no steady state that was tried has a tube"]
    point = mpc.nearest_held(theta.aim)
    lines += [_higher_order(mpc, point), "", *_table(mpc, point)]
    if lost := int((~tube.is_bounded).sum()):
        lines.append(
            f"warning: {lost} of {len(tube.is_bounded)} steady states that were tried have no tube "
            "with these ranges, so the plant keeps away from them until the ranges are narrower"
        )
    return lines


def slowness(dynamics: Dynamics) -> str:
    """Say why the kernels are not in use, and what to do about it."""
    return (
        "the nonlinear MPC is not compiled, so each sample takes several times as long: "
        f"{dynamics.why_not_compiled}. Install gcc, or name a C compiler in $CC."
    )


def _higher_order(mpc: NonlinearMpc, point: int) -> str:
    verifier, design, theta = mpc.verifier, mpc.design, mpc.parameters
    dynamics, held = verifier.dynamics, (design.points[[point]], design.gains[[point]])
    if (tube := verifier.at_rest(*held)) is not None and tube.is_proved:
        return "terms above second order, at rest: covered by proof"
    text = f"terms above second order, at rest: covered by a margin of {MARGIN:g} and by sampling"
    equations = dynamics.equations
    half = np.where(equations.changes, np.inf, NARROWEST / 2 * (equations.high - equations.low))
    low, high = (np.clip(mpc.best_guess + way * half, theta.low, theta.high) for way in (-1, 1))
    narrow = Verifier(dynamics, Cells.covering(dynamics, low, high, design.counts), verifier.noise)
    if (tube := narrow.at_rest(*held)) is not None and tube.is_proved:
        return f"{text}; by proof once the ranges are narrow"
    return text


def _table(mpc: NonlinearMpc, point: int) -> list[str]:
    dynamics, z, system = mpc.verifier.dynamics, mpc.design.points[point], mpc.problem.system
    assert mpc.resting_tube is not None
    g = dynamics.value(dynamics.arguments(z, dynamics.scaled_unknowns(mpc.best_guess)))
    values, ways = np.append(z, g[dynamics.n :]), np.array([[1.0], [-1.0]])
    room = ways * (dynamics.bounds - values) * dynamics.sizes
    needs = np.subtract(*mpc.resting_tube.extent[:, point]) / 2 * dynamics.sizes
    table = [["limit", "room there", "the tube needs"]]
    for row, side in np.argwhere(np.isfinite(room.T)):
        bound = f" {('<=', '>=')[side]} {dynamics.bounds[side, row] * dynamics.sizes[row]:g}"
        is_expression = row >= dynamics.nz and not np.isfinite(dynamics.bounds[1, row])
        name = dynamics.names[row] + ("" if is_expression else bound)
        table.append([name, f"{room[side, row]:.4g}", f"{needs[row]:.4g}"])
    state = ", ".join(f"{value + 0.0:.4g}" for value in (z * system.scale)[: dynamics.n].round(6))
    return [f"holding the state [{state}]:", *aligned(table)]
