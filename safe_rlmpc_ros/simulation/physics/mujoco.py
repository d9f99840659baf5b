"""MuJoCo as a simulated plant's physics. Only a `Plant` with `simulation.mujoco` imports it."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import mujoco
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.parsing.section import suggestion
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.simulation import MujocoSettings
from safe_rlmpc_ros.simulation.motors import mean_output, outputs_after
from safe_rlmpc_ros.simulation.physics.interface import Physics, Step

MAX_STEPS = 100_000
VELOCITY_SUFFIXES = ("_rate", "_velocity", "_vel", "_speed", "_dot")
INPUT_SUFFIXES = ("_torque", "_force", "")


class MujocoPhysics(Physics):
    """The file of `simulation.mujoco`. What s leaves out of MuJoCo's state carries over."""

    is_the_model = False

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        settings = problem.simulation.mujoco
        assert settings is not None
        self._original = problem.derived(_compiled)
        # A copy, since each plant has its own masses.
        model = copy.copy(self._original)
        self._model = model
        self._data = mujoco.MjData(model)
        self._steps = _steps_per_sample(problem, model.opt.timestep)
        model.opt.timestep = problem.sample_time / self._steps

        names = _NameLookup(problem, model)
        equations = problem.equations
        self._states = names.states(settings)
        self._controls = names.controls(settings)
        disturbances = list(equations.disturbances) if equations else []
        self._forces = np.zeros((model.nv, len(disturbances)))
        for name, joint in settings.forces.items():
            row = model.jnt_dofadr[names.joint(f"forces.{name}", joint)]
            self._forces[row, disturbances.index(name)] = 1.0
        unknowns = [unknown.name for unknown in problem.model.unknowns]
        self._unknowns = [unknowns.index(name) for name in settings.masses]
        self._bodies = [names.body(f"masses.{name}", b) for name, b in settings.masses.items()]

    def advance(self, step: Step) -> Array:
        """Return the state one sample later, shape (n,)."""
        state, action, disturbances, unknowns, _ = step
        model = self._model
        data = self._data
        whole = np.concatenate([data.qpos, data.qvel])
        whole[self._states] = state
        data.qpos[:] = whole[: model.nq]
        data.qvel[:] = whole[model.nq :]
        data.ctrl[self._controls] = action
        data.qfrc_applied[:] = self._forces @ disturbances
        with _caught_messages() as messages:
            self._set_masses(np.asarray(unknowns, dtype=float)[self._unknowns])
            self._integrate(step)
            # A step checks only the state that it starts from.
            mujoco.mj_checkPos(model, data)
            mujoco.mj_checkVel(model, data)
        if messages or data.warning.number.any():
            mujoco.mj_resetData(model, data)
            raise _error(
                self.problem,
                "file",
                f"MuJoCo failed from the state {_listed(state)} with the input {_listed(action)}: "
                f"{' '.join(messages[:1])} Check the masses and gains, or shorten its timestep.",
            )
        return np.concatenate([data.qpos, data.qvel])[self._states]

    def _integrate(self, step: Step) -> None:
        if step.motors is None:
            mujoco.mj_step(self._model, self._data, self._steps)
            return
        outputs = step.motors
        lag = step.unknowns[-1]
        seconds = self._model.opt.timestep
        for _ in range(self._steps):
            self._data.ctrl[self._controls] = mean_output(outputs, step.action, seconds, lag)
            mujoco.mj_step(self._model, self._data)
            outputs = outputs_after(outputs, [(step.action, seconds)], lag)

    def _set_masses(self, masses: Array) -> None:
        model = self._model
        original = self._original
        bodies = self._bodies
        if np.array_equal(masses, model.body_mass[bodies]):
            return
        if not (masses >= 0).all():
            cause = f"a mass is zero or more, but the unknowns give {_listed(masses)} kg"
            raise _error(self.problem, "masses", cause)
        for body, mass in zip(bodies, masses, strict=True):
            model.body_mass[body] = mass
            if original.body_mass[body] > 0:
                share = mass / original.body_mass[body]
                model.body_inertia[body] = share * original.body_inertia[body]
        # On spare data, because this overwrites the state.
        mujoco.mj_setConst(model, mujoco.MjData(model))


class _NameLookup:
    """Finds the problem's states and inputs in a MuJoCo model."""

    def __init__(self, problem: Problem, model: mujoco.MjModel) -> None:
        self._problem = problem
        self._model = model
        self._joints = [model.joint(index).name for index in range(model.njnt)]
        # By entry of ctrl. In newer releases, an actuator may have several entries, or none.
        self._actuators = [""] * model.nu
        counts = getattr(model, "actuator_ctrlnum", np.ones(model.nu, dtype=int))
        for index in np.flatnonzero(counts == 1):
            name = mujoco.mj_id2name(model, mujoco.mjtObj.mjOBJ_ACTUATOR, index)
            self._actuators[counts[:index].sum()] = name or ""

    def states(self, settings: MujocoSettings) -> list[int]:
        """Return each state's index in (qpos, qvel)."""
        model = self._model
        states = self._problem.states
        found: dict[str, int] = {}
        for name, joint in settings.positions.items():
            found[name] = model.jnt_qposadr[self.joint(f"positions.{name}", joint)]
        for name, joint in settings.velocities.items():
            found[name] = model.nq + model.jnt_dofadr[self.joint(f"velocities.{name}", joint)]
        if not found:
            for index in filter(self._is_scalar, range(model.njnt)):
                joint = self._joints[index]
                velocity = model.nq + model.jnt_dofadr[index]
                found |= {joint + suffix: velocity for suffix in VELOCITY_SUFFIXES}
                found[joint] = model.jnt_qposadr[index]
        remedy = f"Give positions and velocities. Its joints are {_quoted(self._joints)}."
        size = model.nq + model.nv
        indices = self._matched("positions", states, found, "(qpos, qvel)", size, remedy)
        if not found.keys() >= set(states) and model.nq == model.nv:
            self._require_positions_first(remedy)
        return indices

    def controls(self, settings: MujocoSettings) -> list[int]:
        """Return each input's index in ctrl."""
        found = {
            name: self._index(f"actuators.{name}", "actuator", actuator, self._actuators)
            for name, actuator in settings.actuators.items()
        } or {
            actuator + suffix: index
            for suffix in INPUT_SUFFIXES
            for index, actuator in enumerate(self._actuators)
        }
        remedy = f"Give actuators. The file has {_quoted(self._actuators)}."
        inputs = self._problem.inputs
        return self._matched("actuators", inputs, found, "ctrl", self._model.nu, remedy)

    def joint(self, key: str, name: str) -> int:
        """Return the index of a hinge or slide joint."""
        index = self._index(key, "joint", name, self._joints)
        if not self._is_scalar(index):
            cause = f"{name} is a ball or free joint. Only a hinge or a slide has one position."
            raise _error(self._problem, key, cause)
        return index

    def body(self, key: str, name: str) -> int:
        """Return the index of a body other than the world."""
        bodies = [self._model.body(index).name for index in range(1, self._model.nbody)]
        return 1 + self._index(key, "body", name, bodies)

    def _is_scalar(self, joint: int) -> bool:
        kinds = (int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE))
        return int(self._model.jnt_type[joint]) in kinds

    def _index(self, key: str, kind: str, name: str, names: list[str]) -> int:
        if name not in names:
            named = list(filter(None, names))
            hint = suggestion(name, named) if named else "Give it a name there."
            raise _error(self._problem, key, f"the file has no {kind} {name!r}. {hint}")
        return names.index(name)

    def _matched(
        self,
        key: str,
        names: Sequence[str],
        found: dict[str, int],
        array: str,
        size: int,
        remedy: str,
    ) -> list[int]:
        """Go by name if all of `names` were found in `array`, or else by order."""
        if len({found[name] for name in names if name in found}) == len(names):
            return [int(found[name]) for name in names]
        if size != len(names):
            cause = f"MuJoCo's {array} has {size} entries, for the {len(names)} of {_quoted(names)}"
            raise _error(self._problem, key, f"{cause}. {remedy}")
        for index, name in enumerate(names):
            if found.get(name, index) != index:
                cause = f"{name} is entry {found[name]} of {array} by name, but {index} by order"
                raise _error(self._problem, key, f"{cause}. {remedy}")
        return list(range(size))

    def _require_positions_first(self, remedy: str) -> None:
        """Refuse an order such as (x, v, angle, rate), which the model's own slopes give away."""
        problem = self._problem
        joints = self._model.nq
        slopes = problem.model.tangent.A[:joints] / problem.sample_time
        for position, row in enumerate(slopes):
            rates = [k for k in np.flatnonzero(np.abs(row - 1) < 0.2) if k != position]
            if rates and row[joints + position] < 0.5:
                name = problem.states[position]
                states = problem.states
                raise _error(
                    problem,
                    "positions",
                    f"in the model, the rate of {name} is {states[rates[0]]}, but in the order of "
                    f"(qpos, qvel) it would be {states[joints + position]}. {remedy}",
                )


def _compiled(problem: Problem) -> mujoco.MjModel:
    paths = problem.simulation.mujoco.paths if problem.simulation.mujoco else ()
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        raise _error(problem, "file", f"there is no file {' or '.join(map(str, paths))}")
    with _caught_messages() as messages:
        try:
            return mujoco.MjModel.from_xml_path(str(path))
        except ValueError as error:
            messages.append(str(error))
    raise _error(problem, "file", f"MuJoCo cannot load {path}: {' '.join(messages[-1].split())}")


def _steps_per_sample(problem: Problem, timestep: float) -> int:
    if not problem.sample_time <= MAX_STEPS * timestep:
        cause = f"its timestep of {timestep:g} s is over the limit of {MAX_STEPS:,} steps a sample"
        raise _error(problem, "file", cause)
    # 0.07 / 0.01 is a little over 7.
    return math.ceil(problem.sample_time / timestep * (1 - 1e-9))


@contextmanager
def _caught_messages() -> Iterator[list[str]]:
    """Collect MuJoCo's warnings, which it would write to MUJOCO_LOG.TXT, and any fatal error."""
    messages: list[str] = []
    before = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(messages.append)
    try:
        yield messages
    except mujoco.FatalError as error:
        messages.append(str(error))
    finally:
        mujoco.set_mju_user_warning(before)


def _error(problem: Problem, key: str, cause: str) -> ProblemError:
    return ProblemError(f"{problem.source}: simulation.mujoco.{key}: {cause}")


def _listed(values: Array) -> str:
    return f"[{', '.join(f'{value:.4g}' for value in np.ravel(values))}]"


def _quoted(names: Sequence[str]) -> str:
    return ", ".join(repr(name) if name else "one without a name" for name in names) or "none"
