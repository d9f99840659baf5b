"""The simulated plant: the problem's own model or MuJoCo, with true unknowns and disturbances."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import NotFiniteError, ProblemError
from safe_rlmpc_ros.loop.protocol.tick import is_finite
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.angles import wrapped
from safe_rlmpc_ros.problem.holding import idle_input
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.lateness import LateLink, seeded_lateness
from safe_rlmpc_ros.simulation.noise import uniform_noise

# An unstable plant that has diverged stops this far away, short of an overflow.
DIVERGED = 1e100
# Euler steps in a sample, in the search for the equation that is not finite.
SEARCH_STEPS = 200

# From the state, the input, the disturbances and the unknowns to the next state.
Physics = Callable[[Array, Array, Array, Array], Array]


class Plant:
    """s+ = F(s, a, d, p) + w, where a is the command of `model.delay` samples ago.

    Args:
        problem: The plant.
        seed: For the noise of `simulation.noise`, and for the disturbances.
        noise: Residuals to use instead.
        state: Where to start instead of `simulation.initial_state`, or of the first reference.
        disturbances: Values of d to use instead of uniform ones.
        unknowns: The true p instead of `simulation.unknowns`. The attribute may be set at any time,
            and an iterator sets it at each sample.
        sensor_noise: Each measurement's errors, shape (p,), instead of uniform ones.
        lateness: Each command's lateness in seconds, instead of uniform up to `safety.lateness`.

    Attributes:
        state: The true state, shape (n,). Its angles do not wrap.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        noise: Iterator[Array] | None = None,
        state: Array | None = None,
        disturbances: Iterator[Array] | None = None,
        unknowns: Array | Iterator[Array] | None = None,
        *,
        sensor_noise: Iterator[Array] | None = None,
        lateness: Iterator[float] | None = None,
    ) -> None:
        self._physics = _physics(problem)
        self._sensed = problem.sensed_indices
        self._sensed_angles = problem.sensed_angles
        self._sensor_noise = sensor_noise or seeded_sensor_noise(problem, seed)
        self._sensor_error = next(self._sensor_noise)
        if lateness is None and problem.safety.lateness:
            lateness = seeded_lateness(problem, seed)
        self._noise = noise or seeded_noise(problem, seed)
        self._disturbances = disturbances or seeded_disturbances(problem, seed)
        self._changes: Iterator[Array] = iter(())
        if isinstance(unknowns, Iterator):
            self._changes = unknowns
            unknowns = None
        true = problem.simulation.unknowns if unknowns is None else unknowns
        self.unknowns = np.array(true, dtype=float)
        self.state = np.array(initial_state(problem) if state is None else state)
        idle = idle_input(problem, self.state, self.unknowns)
        self._pending = deque([idle] * problem.delay)
        self._link = None if lateness is None else LateLink(problem, lateness, idle)

    @property
    def measurement(self) -> Array:
        """What the sensors give in this sample: `problem.sensed`, with angles within ±π."""
        return wrapped(self.state[self._sensed] + self._sensor_error, self._sensed_angles)

    def step(self, command: Array) -> Array:
        """Advance by one sample, and return the new true state.

        Raises:
            NotFiniteError: If the equations give none.
        """
        self._pending.append(command if self._link is None else self._link.send(command))
        self._sensor_error = next(self._sensor_noise)
        applied = self._pending.popleft()
        noise = next(self._noise)
        disturbances = next(self._disturbances)
        self.unknowns = next(self._changes, self.unknowns)
        if math.hypot(*self.state.tolist()) < DIVERGED:
            self.state = self._physics(self.state, applied, disturbances, self.unknowns) + noise
        return self.state


def require_sound_state(problem: Problem, plant: Plant) -> None:
    """Raise `NotFiniteError` if the plant is so far away that no controller takes its state."""
    if not is_finite(plant.state):
        index = int(np.nan_to_num(np.abs(plant.state), nan=np.inf).argmax())
        raise NotFiniteError(
            f"{problem.source}: simulation: the plant diverged, with {problem.states[index]} = "
            f"{plant.state[index]:.3g}, and the samples since were neither controlled nor counted. "
            "Check simulation.initial_state and simulation.noise."
        )


def seeded_noise(problem: Problem, seed: int) -> Iterator[Array]:
    """Return the noise that a `Plant` with this seed meets."""
    if not adds_noise(problem):
        return itertools.repeat(frozen(np.zeros(len(problem.states))))
    return uniform_noise(problem, np.random.default_rng([seed, 0]))


def seeded_sensor_noise(problem: Problem, seed: int) -> Iterator[Array]:
    """Return the sensors' errors that a `Plant` with this seed meets."""
    if not problem.sensors:
        return itertools.repeat(frozen(np.zeros(len(problem.states))))
    return _uniform_within(problem.sensor_bounds, np.random.default_rng([seed, 4]))


def adds_noise(problem: Problem) -> bool:
    """Say whether the plant gets noise. MuJoCo's difference from the model may need all of W."""
    settings = problem.simulation
    is_given = settings.noise_box is not None or settings.noise_vertices is not None
    return is_given or settings.mujoco is None


def seeded_disturbances(problem: Problem, seed: int) -> Iterator[Array]:
    """Return the disturbances that a `Plant` with this seed meets."""
    if problem.equations is None:
        return itertools.repeat(np.zeros(0))
    return _uniform_within(problem.equations.half_widths, np.random.default_rng([seed, 3]))


def initial_state(problem: Problem) -> Array:
    """Return where a simulation starts, shape (n,)."""
    if problem.simulation.initial_state is not None:
        return problem.simulation.initial_state
    family = family_of(problem)
    n = len(problem.states)
    if family.steering is None:
        return np.zeros(n)
    return family.steering.resting_point(family.build())[:n]


def mujoco_warnings(problem: Problem) -> list[str]:
    """Return a line for each disturbance and unknown that MuJoCo ignores. It needs no MuJoCo."""
    settings = problem.simulation.mujoco
    equations = problem.equations
    if settings is None or equations is None:
        return []
    return [
        f"the disturbance {name} has no effect on MuJoCo. "
        "Give it a joint under simulation.mujoco.forces."
        for name in equations.disturbances
        if name not in settings.forces
    ] + [
        f"the unknown {unknown.name} has no effect on MuJoCo, whose file sets the true value. "
        "If it is a mass, give it a body under simulation.mujoco.masses."
        for unknown in equations.unknowns
        if unknown.name not in settings.masses
    ]


def _uniform_within(bound: Array, generator: np.random.Generator) -> Iterator[Array]:
    return (generator.uniform(-bound, bound) for _ in itertools.count())


def _physics(problem: Problem) -> Physics:
    if problem.simulation.mujoco is not None:
        try:
            from safe_rlmpc_ros.simulation.mujoco_plant import MujocoPhysics
        except ImportError as error:
            raise ProblemError(
                f"{problem.source}: simulation.mujoco: MuJoCo cannot be imported ({error}). "
                "Install safe_rlmpc_ros[mujoco], or simulate the model itself with "
                "--set simulation.mujoco=null."
            ) from None
        return MujocoPhysics(problem, problem.simulation.mujoco)
    equations = problem.equations
    if equations is None:
        return lambda state, action, *_: problem.model.predict(state, action)

    def advance(*arguments: Array) -> Array:
        after = equations.advance(*map(np.asarray, arguments))[0]
        # A command that is not finite is the caller's fault, and not that of the equations.
        if not np.isfinite(after).all() and np.isfinite(arguments[1]).all():
            raise _not_finite(problem, arguments)
        return after

    return advance


def _not_finite(problem: Problem, arguments: tuple[Array, ...]) -> NotFiniteError:
    """Return the error for a step from (s, a, d, p) to a state that is not finite."""
    assert problem.equations is not None
    at_start = problem.equations.right_side(*arguments).full().ravel()
    is_at_start = not np.isfinite(at_start).all()
    culprit = np.isfinite(at_start).argmin() if is_at_start else _first_lost(problem, arguments)
    signals = zip(problem.states + problem.inputs, np.append(*arguments[:2]), strict=True)
    place = ", ".join(f"{name} = {value:.6g}" for name, value in signals)
    return NotFiniteError(
        f"{problem.source}: model.equations.{problem.states[culprit]}: it is not finite "
        f"{'at' if is_at_start else 'within a sample of'} {place}, so the simulation cannot go "
        "on. Look for a division by zero, an overflow, or a root or a logarithm of a negative "
        "number. Correct the equation, or keep the limits and simulation.initial_state from there."
    )


def _first_lost(problem: Problem, arguments: tuple[Array, ...]) -> int:
    """Return the equation that fails first within a sample, since its NaN spreads to others."""
    equations = problem.equations
    assert equations is not None
    state, *held = arguments
    step = problem.sample_time / SEARCH_STEPS
    for _ in range(2 * SEARCH_STEPS):
        slope = equations.right_side(state, *held).full().ravel()
        if not (np.abs(slope) < DIVERGED).all():
            break
        state = state + step * slope
    return int(np.nan_to_num(np.abs(slope), nan=np.inf).argmax())
