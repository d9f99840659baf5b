"""An arm's torque balance, averaged over short windows of its logs. Shapes use n joints.

The balance is linear in the acceleration, so averaging whole rows removes the noise of differenced
positions and of measured currents, and changes nothing else.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.robot.model import RobotModel
from safe_rlmpc_ros.problem.schema import Problem

# In seconds: the length of a Hann window, and the time over which a speed is differenced.
WINDOW = 0.2
SPEED_WINDOW = 0.04
WINDOWS_IN_A_LENGTH = 4
# Below this speed, dry friction may be anything within its bound.
STICKING_SPEED = 0.03
# Samples whose regressors are held in memory at once.
CHUNK = 2000
# How wrong a link is expected to be: its mass as a share, and its centre of mass in metres.
MASS_ERROR = 0.1
CENTER_ERROR = 0.005


@dataclass(frozen=True, eq=False)
class Balance:
    """The means over k windows.

    Attributes:
        nominal: The torques by the URDF, shape (k, n).
        payload: Those for each unit of the payload's mass and first moment, shape (k, n, 4).
        link_errors: Those for each of e errors of the links, at its expected size. Shape (k, n, e).
        direction: The sign of each speed, or zero where the joint may stick. Shape (k, n).
        sticking: The share of the window in which it may, shape (k, n).
        speed: Shape (k, n).
        efforts: The logged ones, if they acted after each of `delays`. Shape (k, n, delays).
        logs: Which recording each window is from, shape (k,).
        samples: The index there of its middle, shape (k,).
    """

    nominal: Array
    payload: Array
    link_errors: Array
    direction: Array
    sticking: Array
    speed: Array
    efforts: Array
    logs: Array
    samples: Array

    def rows(self, chosen: slice) -> "Balance":
        """Return some of the windows."""
        return Balance(*(array[chosen] for array in vars(self).values()))


def delays(problem: Problem) -> range:
    """Return after how many samples a logged effort may act. A measured one has acted already."""
    return range(problem.delay, -2, -1)


def balance_of(recordings: Sequence[Recording], problem: Problem) -> Balance:
    """Return the windows of all unbroken stretches.

    Raises:
        LogError: If there are too few to fit anything.
    """
    length = max(round(WINDOW / problem.sample_time), 1)
    parts = [
        _windows(recording, number, samples, length, problem)
        for number, recording in enumerate(recordings)
        for samples in _stretches(recording, length + problem.delay + 3)
    ]
    if sum(len(part.logs) for part in parts) < 5 * WINDOWS_IN_A_LENGTH:
        raise LogError(
            f"the logs are too short, or too often broken: an arm needs over {6 * WINDOW:g} s in "
            f"stretches of more than {WINDOW:g} s. Record it in motion for a minute or so."
        )
    return Balance(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def link_error_map(model: RobotModel) -> Array:
    """Return what each expected error of a link adds to the inertial parameters, shape (p, e)."""
    bare = model.dynamics.parameters(np.zeros(4))
    columns = np.zeros((len(bare), 4 * len(model.robot.moving)))
    for link in range(len(model.robot.moving)):
        own = bare[10 * link : 10 * link + 10]
        columns[10 * link : 10 * link + 10, 4 * link] = MASS_ERROR * own
        moments = np.s_[10 * link + 1 : 10 * link + 4, 4 * link + 1 : 4 * link + 4]
        columns[moments] = CENTER_ERROR * own[0] * np.eye(3)
    return columns


def _stretches(recording: Recording, least: int) -> Iterator[Array]:
    """Yield runs of at least `least` consecutive samples. A long one comes in overlapping parts."""
    starts = np.flatnonzero(~recording.follows)
    for run in np.split(np.arange(len(recording.follows)), starts):
        for first in range(0, len(run) - least + 1, CHUNK):
            yield run[first : first + CHUNK + least]


def _windows(
    recording: Recording, number: int, samples: Array, length: int, problem: Problem
) -> Balance:
    model = problem.model
    assert isinstance(model, RobotModel)
    dynamics = model.dynamics
    inner = np.arange(problem.delay + 1, len(samples) - 1)
    motion = _motion(recording.states[samples], model)
    positions, speeds, accelerations = (each[inner] for each in motion)
    regressors = dynamics.regressors(positions, speeds, accelerations)
    logged = recording.actions[samples]
    # A central difference sees the intervals on both sides of its sample.
    efforts = [(logged[inner - delay - 1] + logged[inner - delay]) / 2 for delay in delays(problem)]
    is_sticking = np.abs(speeds) < STICKING_SPEED

    weights = np.hanning(length + 2)[1:-1]
    firsts = np.arange(0, len(inner) - length + 1, max(length // WINDOWS_IN_A_LENGTH, 1))
    members = firsts[:, None] + np.arange(length)

    def mean(rows: Array) -> Array:
        return np.tensordot(weights / weights.sum(), rows[members], axes=(0, 1))

    return Balance(
        nominal=mean(regressors @ dynamics.parameters(np.zeros(4))),
        payload=mean(regressors @ dynamics.payload_map[:, :4]),
        link_errors=mean(regressors @ link_error_map(model)),
        direction=mean(np.where(is_sticking, 0.0, np.sign(speeds))),
        sticking=mean(is_sticking.astype(float)),
        speed=mean(speeds),
        efforts=mean(np.stack(efforts, axis=-1)),
        logs=np.full(len(firsts), number),
        samples=samples[inner[firsts + length // 2]],
    )


def _motion(states: Array, model: RobotModel) -> tuple[Array, Array, Array]:
    """Return positions, speeds and accelerations, each (samples, n). Those at the ends are poor."""
    robot = model.robot
    period = model.sample_time
    positions = states[:, : len(robot.joints)]
    accelerations = np.zeros_like(positions)
    accelerations[1:-1] = np.diff(positions, n=2, axis=0) / period**2
    if robot.velocity_error is None:
        width = round(SPEED_WINDOW / period) | 1
        slopes = np.gradient(positions, period, axis=0)
        return positions, uniform_filter1d(slopes, width, axis=0, mode="nearest"), accelerations
    speeds = states[:, len(robot.joints) :]
    # Whichever sensor leaves less noise in a window's mean.
    trusts_speed = robot.velocity_error * WINDOW / (2 * np.pi) < robot.position_error
    from_speeds = np.gradient(speeds, period, axis=0)
    return positions, speeds, np.where(trusts_speed, from_speeds, accelerations)
