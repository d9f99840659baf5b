"""The simulated plant: the problem's own model or MuJoCo, with true unknowns and disturbances."""

import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import NotFiniteError
from safe_rlmpc_ros.loop.protocol.tick import Tick, is_finite
from safe_rlmpc_ros.loop.record.judgement import Judgement
from safe_rlmpc_ros.loop.record.streams import in_turn_of
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.angles import wrapped
from safe_rlmpc_ros.problem.attitude.quaternions import signed_like
from safe_rlmpc_ros.problem.holding import holding_of, idle_input
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.lateness import LateLink, seeded_lateness
from safe_rlmpc_ros.simulation.motors import Piece, outputs_after
from safe_rlmpc_ros.simulation.noise import uniform_noise
from safe_rlmpc_ros.simulation.physics import new_physics, physics_type
from safe_rlmpc_ros.simulation.physics.interface import DIVERGED, Step
from safe_rlmpc_ros.simulation.world import World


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
        motors: With `model.lag`, their true outputs, shape (m,). At first they hold the plant.
        physics: Its F.
        world: The true scene around it.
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
        self._problem = problem
        self.physics = new_physics(problem, seed)
        self.world = World(problem, self.physics, seed)
        self._sensed_angles = problem.sensed_angles
        self._sensor_noise = sensor_noise or seeded_sensor_noise(problem, seed)
        self._sensor_error = next(self._sensor_noise)
        if lateness is None and problem.safety.lateness:
            lateness = seeded_lateness(problem, seed)
        self._noise = noise or seeded_noise(problem, seed)
        self._disturbances = disturbances or seeded_disturbances(problem, seed)
        self._later_unknowns: Iterator[Array] = iter(())
        if isinstance(unknowns, Iterator):
            self._later_unknowns = unknowns
            unknowns = None
        if unknowns is None:
            unknowns = problem.simulation.unknowns
        self.unknowns = np.array(unknowns, dtype=float)
        self.state = np.array(initial_state(problem) if state is None else state)
        idle = idle_input(problem, self.state, self.unknowns)
        self._pending = deque([(idle, [(idle, problem.sample_time)])] * problem.delay)
        self.motors: Array | None = None
        if problem.equations is not None and problem.equations.has_lag:
            self.motors = holding_of(problem).rest(self.state, self.unknowns)[1]
        self._link = None if lateness is None else LateLink(problem, lateness, idle)

    @property
    def measurement(self) -> Array:
        """What the sensors give in this sample: `problem.sensed`, with angles within ±π."""
        return wrapped(self.physics.measure(self.state, self._sensor_error), self._sensed_angles)

    def step(self, command: Array) -> Array:
        """Advance by one sample, and return the new true state.

        Raises:
            NotFiniteError: If the equations give none.
        """
        self._pending.append(self._sent(command))
        self._sensor_error = next(self._sensor_noise)
        applied, pieces = self._pending.popleft()
        noise = next(self._noise)
        disturbances = next(self._disturbances)
        self.unknowns = next(self._later_unknowns, self.unknowns)
        if math.hypot(*self.state.tolist()) < DIVERGED:
            step = Step(self.state, applied, disturbances, self.unknowns, self.motors)
            self.state = self.physics.advance(step) + noise
            self.world.advance(step)
        if self.motors is not None:
            self.motors = outputs_after(self.motors, pieces, self.unknowns[-1])
        return self.state

    def _sent(self, command: Array) -> tuple[Array, list[Piece]]:
        """Return the mean input in the sample for which a command is meant, and its pieces."""
        if self._link is None:
            return command, [(command, self._problem.sample_time)]
        mean = self._link.send(command)
        return mean, self._link.pieces

    def judge(self, tick: Tick) -> Judgement:
        """Judge the present sample, and the motion into it, by the truth. `Recorder` takes this."""
        problem = self._problem
        n = len(problem.states)
        x = tick.state
        true_state = None
        if problem.sensors:
            true_state = in_turn_of(self.state, x[:n], problem.angles)
            true_state = signed_like(true_state, x[:n], problem.quaternions)
            x = np.append(true_state, x[n:])
        margin = self.physics.least_margin(x, tick.action)
        check = self.world.check(self.state, tick.action, tick.unmet)
        if check is None:
            return Judgement(margin, tick.broken, true_state)
        return Judgement(margin, check.broken, true_state, check.clearance)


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
    """Say whether the plant gets noise. One that differs from the model may need all of W."""
    settings = problem.simulation
    is_given = settings.noise_box is not None or settings.noise_vertices is not None
    return is_given or (settings.mujoco is None and physics_type(problem).is_the_model)


def seeded_disturbances(problem: Problem, seed: int) -> Iterator[Array]:
    """Return the disturbances that a `Plant` with this seed meets."""
    bounds = physics_type(problem).disturbance_bounds(problem)
    if not len(bounds):
        return itertools.repeat(bounds)
    return _uniform_within(bounds, np.random.default_rng([seed, 3]))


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
        for unknown in equations.unknowns[: len(equations.unknowns) - equations.has_lag]
        if unknown.name not in settings.masses
    ]


def _uniform_within(bound: Array, generator: np.random.Generator) -> Iterator[Array]:
    return (generator.uniform(-bound, bound) for _ in itertools.count())
