"""The loss, the room for the tube, the gain margin and the long-run cost, near a small step."""

from __future__ import annotations

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.chart import Chart
from safe_rlmpc_ros.learning.estimator import Estimate
from safe_rlmpc_ros.mpc.gain_margin import gain_margins, scaled_plants
from safe_rlmpc_ros.mpc.long_run import noise_moments, settled_error
from safe_rlmpc_ros.mpc.sensitivity import gain_to_weight, width_gradient
from safe_rlmpc_ros.problem.scales import FAR
from safe_rlmpc_ros.sets.evidence import Evidence

POLES, APPROACH = 2, 0.5


def loss_model(estimate: Estimate, chart: Chart, free: Array) -> tuple[Array, Array] | None:
    """Return the gradient and the Jacobian in the `free` coordinates, without the loss's unit."""
    gradient, jacobian = np.asarray(estimate.gradient, dtype=float), estimate.jacobian
    if gradient.shape != (chart.size,) or (
        jacobian is not None and jacobian.shape[1:] != (chart.size,)
    ):
        raise ValueError(f"an estimate needs {chart.size} entries a row, one for each coordinate")
    size = np.linalg.norm(gradient if jacobian is None else jacobian)
    if not (0 < size < np.inf and np.isfinite(gradient).all()):
        return None
    rate = chart.mpc.problem.learning.rate
    if jacobian is None:
        return rate * gradient[free] / size, np.eye(chart.references, len(free))
    # A square root with a fixed number of rows has the same curvature, and compiles once.
    root = np.zeros((min(len(free), 2 ** (len(jacobian) - 1).bit_length()), len(free)))
    triangle = np.linalg.qr(jacobian[:, free] / size, mode="r")
    root[: len(triangle)] = triangle
    return rate * gradient[free] / size**2, root


def room_model(chart: Chart) -> tuple[Array, Array]:
    """Linearise C x_r + D u_r + c_∞ <= limit for each near side, in units of its scale."""
    tightening, system = chart.mpc.tube.tightening, chart.mpc.problem.system
    x_r, u_r = np.hsplit(np.vstack([system.limit_rows, -system.limit_rows]), [system.nx])
    rows = chart.project({**width_gradient(tightening), "x_r": x_r, "u_r": u_r})
    spare = (
        tightening.room(chart.mpc.parameters.reference) - tightening.width - tightening.clearance
    )
    scale = np.tile(system.limit_scale, 2)
    spare = spare.ravel() / scale
    # No step reaches a far side, yet its row would shift an interior-point solver's answer.
    near = spare <= max(FAR, spare.min())
    return (rows / scale[:, None])[near], np.clip(spare, 0, 1e3)[near]


def gain_margin_model(chart: Chart) -> tuple[Array, Array]:
    """Linearise the poles that are most at risk when the inputs' gain is off by the margin.

    Each may go `APPROACH` of its way to the unit circle. A pole λ with left and right eigenvectors
    p and q moves by -p'B dK q.
    """
    feedback, nx = chart.mpc.feedback, chart.mpc.problem.system.nx
    margins = gain_margins(feedback, chart.mpc.problem.learning.gain_margin)
    plants = scaled_plants(feedback, margins[:, None])[:, 0]
    poles, right = np.linalg.eig(plants @ feedback.lift)
    driven = np.linalg.pinv(right) @ plants[:, :, nx:] * -np.exp(-1j * np.angle(poles))[..., None]
    # A slow pole is near the circle whatever the gain, so risk is measured by the step it allows.
    spare = np.maximum(APPROACH * (1 - np.abs(poles)), 0.0)
    pull = np.linalg.norm(driven * (feedback.K @ right).swapaxes(1, 2), axis=2)
    risk = np.where(poles.imag < 0, -1.0, pull / (spare + 1e-12))
    way, pole = np.unravel_index(np.argsort(-risk, axis=None)[:POLES], risk.shape)
    in_gain = (driven[way, pole, :, None] * right[way, :, pole][:, None, :]).real
    rows = chart.project({"H": gain_to_weight(feedback, in_gain)})
    lengths = np.linalg.norm(rows, axis=1) + 1e-12
    return rows / lengths[:, None], np.minimum(spare[way, pole] / lengths, 1e3)


def cost_model(chart: Chart, target: Array, evidence: Evidence, cost: float) -> tuple[Array, Array]:
    """Model the long-run cost's relative change: exactly in the reference, linearly in H."""
    mpc, system = chart.mpc, chart.mpc.problem.system
    if not (mpc.problem.learning.refuse_worse and cost > 0):
        return np.zeros((chart.references, chart.references)), np.zeros(chart.size)
    feedback, nx, B = mpc.feedback, system.nx, system.model.B
    bias, covariance = noise_moments(mpc.tube.tightening, evidence)
    error = settled_error(feedback, bias)
    miss = mpc.parameters.reference + feedback.lift @ error - system.target(target)
    pull = 2 * system.weight @ miss
    settled_pull = np.linalg.solve((np.eye(nx) - feedback.A_K).T, feedback.lift.T @ pull)
    in_gain = -np.outer(pull[nx:] + B.T @ settled_pull, error)
    coupling = system.weight[nx:] @ feedback.lift + B.T @ feedback.true_cost_to_go @ feedback.A_K
    in_gain -= 2 * coupling @ feedback.lyapunov_sum(covariance)
    gradient = {"x_r": pull[:nx], "u_r": pull[nx:], "H": gain_to_weight(feedback, in_gain)}
    slope = chart.project({name: value[None] for name, value in gradient.items()})[0]
    values, vectors = np.linalg.eigh(system.steady_basis.T @ system.weight @ system.steady_basis)
    return np.sqrt(np.maximum(values, 0) / cost)[:, None] * vectors.T, slope / cost
