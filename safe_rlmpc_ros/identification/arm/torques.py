"""The payload, the friction and the disturbance of an arm with effort commands.

The fit also estimates how wrong the URDF's links are, so that the payload is not blamed for them.
The controller keeps the URDF as it is, so those errors go into the disturbance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.arm.balance import (
    WINDOW,
    WINDOWS_IN_A_LENGTH,
    Balance,
    balance_of,
    delays,
    link_error_map,
)
from safe_rlmpc_ros.identification.arm.findings import Findings, is_given, rounded
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.robot.description import EFFORT, Robot
from safe_rlmpc_ros.problem.robot.model import RobotModel
from safe_rlmpc_ros.problem.schema import Problem

# Windows overlap and pushes linger, so only about one in this many is news.
CORRELATED_WINDOWS = 4 * WINDOWS_IN_A_LENGTH
MOST_WINDOWS = 4000
HELD_OUT_SHARE = 0.25
UNSEEN_POSES = 300
# As shares of a joint's effort limit: how large friction is expected to be, and the least scatter.
FRICTION_SHARE = 0.05
LEAST_SCATTER = 1e-5
# A joint that moves for less of the time than this says nothing of its friction.
LEAST_MOVING_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit to a `Balance`.

    Attributes:
        payload: Its mass and its first moment, shape (4,).
        link_errors: In units of their expected sizes.
        timing: The index among `delays` of the one that the efforts are taken to have.
        mass_error: The standard error of the payload's mass.
    """

    payload: Array
    dry: Array
    viscous: Array
    link_errors: Array
    timing: int
    mass_error: float

    def unexplained(self, balance: Balance, with_link_errors: bool) -> Array:
        """Return the magnitude of the torque that is left in each window, shape (k, n)."""
        explained = balance.nominal + balance.payload @ self.payload
        explained += balance.direction * self.dry + balance.speed * self.viscous
        if with_link_errors:
            explained += balance.link_errors @ self.link_errors
        left = np.abs(balance.efforts[..., self.timing] - explained)
        return np.maximum(left - balance.sticking * self.dry, 0.0)


def identify_torques(
    recordings: Sequence[Recording], problem: Problem, document: Document
) -> Findings:
    """Fit the logs, and return `payload.mass.value`, `disturbance` and any new ranges."""
    model = problem.model
    assert isinstance(model, RobotModel)
    robot = model.robot
    balance = balance_of(recordings, problem)
    estimate = _best_estimate(balance, robot)
    findings = Findings(lines=[f"least squares on {len(balance.logs):,} windows of {WINDOW:g} s"])
    if delays(problem)[estimate.timing] != problem.delay:
        findings.lines.append("the efforts fit best as measured ones, which model.delay is not in")
    if robot.payload.most_mass > 0:
        estimate = _report_payload(findings, estimate, robot)
    for name, values, known in (
        ("dry", estimate.dry, robot.dry_friction),
        ("viscous", estimate.viscous, robot.viscous_friction),
    ):
        key = f"friction.{name}"
        findings.set_range(key, values, known if is_given(document, key) else None)
        findings.columns[f"{name} friction"] = values

    left = estimate.unexplained(balance, with_link_errors=False)
    disturbance = (1 + problem.noise.margin) * _largest_torque(balance, estimate, model)
    findings.columns |= {"largest residual": left.max(axis=0), "disturbance": disturbance}
    findings.keys["disturbance"] = rounded(disturbance)
    window, joint = np.unravel_index((left / robot.max_effort).argmax(), left.shape)
    place = recordings[balance.logs[window]].place(balance.samples[window])
    findings.lines.append(f"{place} has the largest residual, of {robot.joints[joint]}")
    findings.lines.append(_held_out(balance, estimate.timing, model, problem.noise.margin))
    if is_given(document, "disturbance") and (disturbance < robot.disturbance).any():
        findings.warnings.append(
            "robot.disturbance is now smaller than the file's. Restore it if the arm may be pushed "
            "harder than in the logs."
        )
    is_still = 1 - balance.sticking.mean(axis=0) < LEAST_MOVING_SHARE
    if is_still.any():
        names = ", ".join(np.array(robot.joints)[is_still])
        findings.doubts.append(f"{names} hardly moved, so friction is not known. Move every joint.")
    return findings


def as_commands(recordings: Sequence[Recording], problem: Problem) -> list[Recording]:
    """Return logs in which measured efforts come as early as the commands that caused them."""
    robot = problem.robot
    if robot is None or robot.command != EFFORT:
        return list(recordings)
    estimate = _best_estimate(balance_of(recordings, problem), robot)
    shift = problem.delay - delays(problem)[estimate.timing]
    shifted = []
    for recording in recordings:
        # The last samples of each stretch get no effort of their own stretch.
        is_last = np.zeros(len(recording.follows), dtype=bool)
        for ahead in range(1, shift + 1):
            is_last |= ~np.append(recording.follows, [False] * ahead)[ahead:]
        moved = replace(recording, actions=np.roll(recording.actions, -shift, axis=0))
        shifted.append(moved.without(is_last & recording.follows))
    return shifted


def _best_estimate(balance: Balance, robot: Robot) -> Estimate:
    """Return the fit for the timing that leaves the least. A near tie goes to `model.delay`."""
    estimates = [_estimate(balance, robot, timing) for timing in range(balance.efforts.shape[-1])]
    scatters = np.array([np.std(each.unexplained(balance, True), axis=0) for each in estimates])
    misfits = np.log(np.maximum(scatters, LEAST_SCATTER * robot.max_effort)).mean(axis=1)
    misfits[0] -= 0.01
    return estimates[int(misfits.argmin())]


def _estimate(balance: Balance, robot: Robot, timing: int) -> Estimate:
    """Return the most likely values, given weak priors. Each joint is weighted by its scatter."""
    stride = 1 + len(balance.logs) // MOST_WINDOWS
    balance = balance.rows(slice(None, None, stride))
    n = len(robot.joints)
    payload = robot.payload
    friction = [each[..., None] * np.eye(n) for each in (balance.direction, balance.speed)]
    columns = np.concatenate([balance.payload, *friction, balance.link_errors], axis=-1)
    # Each unknown is in units of its expected size, so that its prior is a standard normal one.
    sizes = np.ones(columns.shape[-1])
    sizes[:4] = payload.most_mass * np.array([1.0, *[payload.radius] * 3])
    sizes[4 : 4 + 2 * n] = np.tile(FRICTION_SHARE * robot.max_effort, 2)
    columns = columns * sizes
    lower = np.full(len(sizes), -np.inf)
    lower[4 : 4 + 2 * n] = 0.0
    wanted = balance.efforts[..., timing] - balance.nominal

    scatter = 0.01 * robot.max_effort
    sticking = np.zeros_like(wanted)
    for _ in range(3):
        errors = np.hypot(scatter, sticking) * np.sqrt(max(CORRELATED_WINDOWS / stride, 1.0))
        rows = (columns / errors[..., None]).reshape(-1, len(sizes))
        information = rows.T @ rows + np.eye(len(sizes))
        root = np.linalg.cholesky(information)
        right_side = np.linalg.solve(root, rows.T @ (wanted / errors).ravel())
        scaled = lsq_linear(root.T, right_side, (lower, np.inf), method="bvls").x
        values = scaled * sizes
        scatter = np.sqrt(np.mean((wanted - columns @ scaled) ** 2, axis=0))
        scatter = np.maximum(scatter, LEAST_SCATTER * robot.max_effort)
        sticking = balance.sticking * values[4 : 4 + n]
    return Estimate(
        payload=values[:4],
        dry=values[4 : 4 + n],
        viscous=values[4 + n : 4 + 2 * n],
        link_errors=values[4 + 2 * n :],
        timing=timing,
        mass_error=float(sizes[0] * np.sqrt(np.linalg.inv(information)[0, 0])),
    )


def _report_payload(findings: Findings, estimate: Estimate, robot: Robot) -> Estimate:
    """Write the mass, and return the estimate with a payload that the file's ranges allow."""
    payload = robot.payload
    found = float(estimate.payload[0])
    findings.lines.append(f"payload: {found:.4g} kg, standard error {estimate.mass_error:.2g} kg")
    mass = min(max(round(found, 4), payload.least_mass), payload.most_mass)
    if abs(found - mass) > 3 * estimate.mass_error + 1e-4:
        findings.doubts.append(
            f"the logs show a payload of {found:.3g} kg, outside robot.payload.mass. The rest is "
            "counted as disturbance. Widen that range, or correct the last link's mass."
        )
    findings.keys["payload.mass.value"] = mass
    moment = estimate.payload[1:]
    length = float(np.linalg.norm(moment))
    if length > mass * payload.radius:
        moment = moment * mass * payload.radius / length
    return replace(estimate, payload=np.append(mass, moment))


def _largest_torque(balance: Balance, estimate: Estimate, model: RobotModel) -> Array:
    """Return what the controller's model can miss: in the logs, and in poses that they lack."""
    position = model.robot.position
    low = np.where(np.isfinite(position.low), position.low, -np.pi)
    high = np.where(np.isfinite(position.high), position.high, np.pi)
    poses = np.random.default_rng(0).uniform(low, high, (UNSEEN_POSES, len(low)))
    still = np.zeros_like(poses)
    wrong_parameters = link_error_map(model) @ estimate.link_errors
    gravity = np.abs(model.dynamics.regressors(poses, still, still) @ wrong_parameters)
    anywhere = gravity.max(axis=0) + estimate.unexplained(balance, True).max(axis=0)
    return np.maximum(anywhere, estimate.unexplained(balance, False).max(axis=0))


def _held_out(balance: Balance, timing: int, model: RobotModel, margin: float) -> str:
    """Say how the bound from the first part of the logs fares on the rest."""
    split = round((1 - HELD_OUT_SHARE) * len(balance.logs))
    first = balance.rows(slice(split))
    estimate = _estimate(first, model.robot, timing)
    bound = (1 + margin) * _largest_torque(first, estimate, model)
    left = estimate.unexplained(balance.rows(slice(split, None)), with_link_errors=False)
    escapes = int((left > bound).any(axis=1).sum())
    return f"held out: {escapes:,} of the last {len(left):,} windows exceed the others' bound"
