"""The loss, the room for the tube, the gain margin and the long-run cost, near a small step."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Estimate
from safe_rlmpc_ros.mpc.tube.learning.coordinates import Coordinates
from safe_rlmpc_ros.mpc.tube.learning.sensitivity import gain_to_weight, width_gradient
from safe_rlmpc_ros.mpc.tube.long_run import Fluctuation, noise_mean, settled_error, settled_mean
from safe_rlmpc_ros.mpc.tube.robustness.gain_margin import gain_margins, scaled_plants
from safe_rlmpc_ros.problem.scales import FAR
from safe_rlmpc_ros.sets.evidence import Evidence

POLES = 2
APPROACH = 0.5


def loss_model(
    estimate: Estimate, coordinates: Coordinates, free: Array
) -> tuple[Array, Array] | None:
    """Return the gradient and the Jacobian in the `free` coordinates, without the loss's unit."""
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
    """Linearise C x_r + D u_r + c_∞ <= limit for each near side, in units of its scale."""
    tightening = coordinates.mpc.tube.tightening
    system = coordinates.mpc.problem.system
    x_r, u_r = np.hsplit(np.vstack([system.limit_rows, -system.limit_rows]), [system.nx])
    rows = coordinates.project({**width_gradient(tightening), "x_r": x_r, "u_r": u_r})
    spare = (
        tightening.room(coordinates.mpc.parameters.reference)
        - tightening.width
        - tightening.clearance
    )
    scale = np.tile(system.limit_scale, 2)
    spare = spare.ravel() / scale
    # No step reaches a far side, yet its row would shift an interior-point solver's answer.
    near = spare <= max(FAR, spare.min())
    return (rows / scale[:, None])[near], np.clip(spare, 0, 1e3)[near]


def gain_margin_model(coordinates: Coordinates) -> tuple[Array, Array]:
    """Linearise the poles that are most at risk when the inputs' gain is off by the margin.

    Each may go `APPROACH` of its way to the unit circle. A pole λ with left and right eigenvectors
    p and q moves by -p'B dK q.
    """
    feedback = coordinates.mpc.feedback
    nx = coordinates.mpc.problem.system.nx
    margins = gain_margins(feedback, coordinates.mpc.problem.learning.gain_margin)
    plants = scaled_plants(feedback, margins[:, None])[:, 0]
    poles, right = np.linalg.eig(plants @ feedback.lift)
    driven = np.linalg.pinv(right) @ plants[:, :, nx:] * -np.exp(-1j * np.angle(poles))[..., None]
    # A slow pole is near the circle whatever the gain, so risk is measured by the step it allows.
    spare = np.maximum(APPROACH * (1 - np.abs(poles)), 0.0)
    pull = np.linalg.norm(driven * (feedback.K @ right).swapaxes(1, 2), axis=2)
    risk = np.where(poles.imag < 0, -1.0, pull / (spare + 1e-12))
    way, pole = np.unravel_index(np.argsort(-risk, axis=None)[:POLES], risk.shape)
    in_gain = (driven[way, pole, :, None] * right[way, :, pole][:, None, :]).real
    rows = coordinates.project({"H": gain_to_weight(feedback, in_gain)})
    lengths = np.linalg.norm(rows, axis=1) + 1e-12
    return rows / lengths[:, None], np.minimum(spare[way, pole] / lengths, 1e3)


def cost_model(
    coordinates: Coordinates, target: Array, evidence: Evidence, cost: float
) -> tuple[Array, Array]:
    """Model the long-run cost's relative change: exactly in the reference, linearly in H."""
    mpc = coordinates.mpc
    system = coordinates.mpc.problem.system
    if not (mpc.problem.learning.refuse_worse and 0 < cost < np.inf):
        return np.zeros((coordinates.references, coordinates.references)), np.zeros(
            coordinates.size
        )
    feedback = mpc.feedback
    nx = system.nx
    B = system.tangent.B
    bias = noise_mean(mpc.tube.tightening, evidence)
    error = settled_error(feedback, bias)
    mean = settled_mean(feedback, mpc.parameters.reference, bias)
    in_state, in_input = system.cost.gradient(*mean, target)
    pull = np.concatenate([in_state, np.zeros(nx - system.measured), in_input])
    settled_pull = np.linalg.solve((np.eye(nx) - feedback.A_K).T, feedback.lift.T @ pull)
    in_gain = -np.outer(pull[nx:] + B.T @ settled_pull, error)
    in_gain += Fluctuation(mpc.tube.tightening, evidence).slope
    gradient = {"x_r": pull[:nx], "u_r": pull[nx:], "H": gain_to_weight(feedback, in_gain)}
    slope = coordinates.project({name: value[None] for name, value in gradient.items()})[0]
    values, vectors = np.linalg.eigh(system.steady_basis.T @ system.weight @ system.steady_basis)
    return np.sqrt(np.maximum(values, 0) / cost)[:, None] * vectors.T, slope / cost
