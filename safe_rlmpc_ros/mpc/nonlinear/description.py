"""What `check` says about a nonlinear MPC."""

import numpy as np

from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc
from safe_rlmpc_ros.text import aligned


def describe(mpc: NonlinearMpc) -> list[str]:
    """Return the ranges, what the guarantee rests on, and how much of each limit the tube takes."""
    equations = mpc.verifier.dynamics.equations
    theta = mpc.parameters
    cells = mpc.verifier.cells
    lines = [
        f"unknown {unknown.name}: {low:.6g} to {high:.6g}"
        + (", and may change at any sample" if unknown.changes else "")
        for unknown, low, high in zip(equations.unknowns, theta.low, theta.high, strict=True)
    ]
    steps = f", Runge-Kutta steps a sample: {equations.substeps}" if equations.duration else ""
    lines.append(f"horizon: {mpc.problem.mpc.horizon}, cells: {len(cells.centres)}{steps}")
    if mpc.verifier.dynamics.kernels is None:
        lines.append(f"warning: {slowness(mpc.verifier.dynamics)}")
    lines += mpc.verifier.ending.description
    if equations.switches is not None:
        lines.append(
            f"terms bounded as disturbances, like dry friction: {equations.switches.count}"
        )
    lines += _what_is_proved(mpc)
    tube = mpc.resting_tube
    if tube is None or not tube.is_bounded.any():
        return [*lines, "warning: no steady state that was tried has a tube"]
    point = mpc.nearest_held(theta.aim)
    lines += ["", *_table(mpc, point)]
    lost = int((~tube.is_bounded).sum())
    if lost:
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


def _what_is_proved(mpc: NonlinearMpc) -> list[str]:
    """Say what the plans rest on, with θ's ranges and with the first ones, which may come back."""
    equations = mpc.verifier.dynamics.equations
    theta = mpc.parameters
    is_first = (theta.low == equations.low).all() and (theta.high == equations.high).all()
    verifiers = {} if is_first else {"with these ranges": mpc.verifier}
    verifiers["with the first ranges"] = mpc.open_verifier
    lines = []
    for ranges, verifier in verifiers.items():
        subject = f"plans {ranges}" if equations.unknowns else "plans"
        if verifier.allows_margin:
            lines.append(
                f"warning: {subject} are not all proved. No proved tube holds the plant at its "
                "start or its target, so a sampled margin stands in where the proof fails, and it "
                "can miss a narrow term. safety.require_proof forbids that."
            )
        else:
            lines.append(f"{subject}, in motion and at rest: each is proved, or it is not used")
    return lines


def _table(mpc: NonlinearMpc, point: int) -> list[str]:
    dynamics = mpc.verifier.dynamics
    z = mpc.design.points[point]
    system = mpc.problem.system
    assert mpc.resting_tube is not None
    g = dynamics.value(dynamics.arguments(z, dynamics.scaled_unknowns(mpc.best_guess)))
    values = np.append(z, g[dynamics.n :])
    ways = np.array([[1.0], [-1.0]])
    room = ways * (dynamics.outer_bounds - values) * dynamics.sizes
    needs = np.subtract(*mpc.resting_tube.boxes[:, point]) / 2 * dynamics.sizes
    table = [["limit", "room there", "the tube needs"]]
    for row, side in np.argwhere(np.isfinite(room.T)):
        bound = f" {('<=', '>=')[side]} {dynamics.outer_bounds[side, row] * dynamics.sizes[row]:g}"
        is_expression = row >= dynamics.nz and not np.isfinite(dynamics.outer_bounds[1, row])
        name = dynamics.names[row] + ("" if is_expression else bound)
        table.append([name, f"{room[side, row]:.4g}", f"{needs[row]:.4g}"])
    state = ", ".join(f"{value + 0.0:.4g}" for value in (z * system.scale)[: dynamics.n].round(6))
    return [f"holding the state [{state}]:", *aligned(table)]
