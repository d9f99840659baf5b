"""Local models for a small step: of the loss, the tube's room, the gain margin and the cost."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Estimate
from safe_rlmpc_ros.mpc.tube.learning.coordinates import Coordinates
from safe_rlmpc_ros.mpc.tube.learning.sensitivity import gain_to_weight, width_gradient
from safe_rlmpc_ros.mpc.tube.long_run import Fluctuation, noise_mean, settled_error, settled_mean
from safe_rlmpc_ros.mpc.tube.robustness.gain_margin import gain_margins, scaled_plants
from safe_rlmpc_ros.problem.scales import FAR
from safe_rlmpc_ros.sets.evidence import Evidence

POLES = 2  # how many closed-loop poles a step is constrained by
APPROACH = 0.5  # the share of its distance to the unit circle that such a pole may give up


def loss_model(
    estimate: Estimate, coordinates: Coordinates, free: Array
) -> tuple[Array, Array] | None:
    """Return the gradient and the Jacobian in the `free` coordinates, without the loss's unit.

    Returns None if the estimate is zero or not finite.
    """
    gradient = estimate.checked_gradient(coordinates.size)
    jacobian = estimate.jacobian
    size = np.linalg.norm(gradient if jacobian is None else jacobian)
    if not (0 < size < np.inf and np.isfinite(gradient).all()):
        return None
    rate = coordinates.mpc.problem.learning.rate
    if jacobian is None:
        return rate * gradient[free] / size, np.eye(coordinates.references, len(free))
    # A square root with a fixed number of rows has the same curvature, and one layout.
    root = np.zeros((min(len(free), 2 ** (len(jacobian) - 1).bit_length()), len(free)))
    triangle = np.linalg.qr(jacobian[:, free] / size, mode="r")
    root[: len(triangle)] = triangle
    return rate * gradient[free] / size**2, root


def room_model(coordinates: Coordinates) -> tuple[Array, Array]:
    """Linearise C x_r + D u_r + c_∞ <= limit for each near side, in units of its scale.

    Returns:
        `rows` and `spare`, such that a step d leaves the tube room if rows d <= spare.
    """
    tightening = coordinates.mpc.tube.tightening
    system = coordinates.mpc.problem.system
    x_r, u_r = np.hsplit(np.vstack([system.limit_rows, -system.limit_rows]), [system.nx])
    rows = coordinates.project({**width_gradient(tightening), "x_r": x_r, "u_r": u_r})
    room = tightening.room(coordinates.mpc.parameters.reference)
    spare = room - tightening.width - tightening.clearance
    scale = np.tile(system.limit_scale, 2)
    spare = spare.ravel() / scale
    # No step reaches a far side, yet its row would shift an interior-point solver's answer.
    near = spare <= max(FAR, spare.min())
    return (rows / scale[:, None])[near], np.clip(spare, 0, 1e3)[near]


def gain_margin_model(coordinates: Coordinates) -> tuple[Array, Array]:
    """Linearise the poles that are most at risk when the inputs' gain is off by the margin.

    Each may go `APPROACH` of its way to the unit circle. A pole λ with left and right eigenvectors
    p and q moves by -p'B dK q.

    Returns:
        `rows` and `spare`, as `room_model` does.
    """
    feedback = coordinates.mpc.feedback
    nx = coordinates.mpc.problem.system.nx
    margins = gain_margins(feedback, coordinates.mpc.problem.learning.gain_margin)
    plants = scaled_plants(feedback, margins[:, None])[:, 0]
    poles, right = np.linalg.eig(plants @ feedback.lift)
    driven = np.linalg.pinv(right) @ plants[:, :, nx:] * -np.exp(-1j * np.angle(poles))[..., None]
    # A slow pole is near the circle whatever the gain, so risk is measured by the step it allows.
    spare = np.maximum(APPROACH * (1 - np.abs(poles)), 0.0)
    sensitivity = np.linalg.norm(driven * (feedback.K @ right).swapaxes(1, 2), axis=2)
    risk = np.where(poles.imag < 0, -1.0, sensitivity / (spare + 1e-12))
    case, pole = np.unravel_index(np.argsort(-risk, axis=None)[:POLES], risk.shape)
    in_gain = (driven[case, pole, :, None] * right[case, :, pole][:, None, :]).real
    rows = coordinates.project({"H": gain_to_weight(feedback, in_gain)})
    lengths = np.linalg.norm(rows, axis=1) + 1e-12
    return rows / lengths[:, None], np.minimum(spare[case, pole] / lengths, 1e3)


def cost_model(
    coordinates: Coordinates, target: Array, evidence: Evidence, cost: float
) -> tuple[Array, Array]:
    """Model the long-run cost's relative change: exactly in the reference, linearly in H.

    Returns:
        `root` and `slope`, such that a step d = (r, rest) changes the cost by the share
        |root r|² + slope'd. Both are zero if a step may raise the cost.
    """
    mpc = coordinates.mpc
    system = mpc.problem.system
    if not (mpc.problem.learning.refuse_worse and 0 < cost < np.inf):
        references = coordinates.references
        return np.zeros((references, references)), np.zeros(coordinates.size)
    feedback = mpc.feedback
    nx = system.nx
    B = system.tangent.B
    bias = noise_mean(mpc.tube.tightening, evidence)
    error = settled_error(feedback, bias)
    mean_state, mean_input = settled_mean(feedback, mpc.parameters.reference, bias)
    in_state, in_input = system.cost.gradient(mean_state, mean_input, target)
    in_mean = np.concatenate([in_state, np.zeros(nx - system.measured), in_input])
    # K moves the mean through the steady error that a biased noise leaves.
    adjoint = np.linalg.solve((np.eye(nx) - feedback.A_K).T, feedback.lift.T @ in_mean)
    in_gain = -np.outer(in_mean[nx:] + B.T @ adjoint, error)
    in_gain += Fluctuation(mpc.tube.tightening, evidence).slope
    gradient = {"x_r": in_mean[:nx], "u_r": in_mean[nx:], "H": gain_to_weight(feedback, in_gain)}
    slope = coordinates.project({name: value[None] for name, value in gradient.items()})[0]
    values, vectors = np.linalg.eigh(system.steady_basis.T @ system.weight @ system.steady_basis)
    return np.sqrt(np.maximum(values, 0) / cost)[:, None] * vectors.T, slope / cost
