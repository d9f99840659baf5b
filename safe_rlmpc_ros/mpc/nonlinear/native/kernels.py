"""The library's functions for one problem, on numpy arrays. Any thread may call them."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import CORNERS
from safe_rlmpc_ros.mpc.nonlinear.model.derivatives import Derivatives
from safe_rlmpc_ros.mpc.nonlinear.native.library import load_library
from safe_rlmpc_ros.mpc.nonlinear.native.model import Feedback, ModelBuilder, Sizes, Tape
from safe_rlmpc_ros.problem.equations.symbolic import Symbol

if TYPE_CHECKING:
    from safe_rlmpc_ros.mpc.nonlinear.verification.output_feedback import OutputFeedback

NEEDS_MEMORY = -1
FAILED = 0
FIRST_MEMORY = 2**20
# After the scratch memory and its size, each argument is a pointer, an int or a double.
SIGNATURES = {
    "evaluate": "pipp",
    "rollout": "piipipipipippp",
    "linearise": "ppppppiiippppp",
    "extent": "piippppppidiippp",
    "rollout_estimated": "piippppppppp",
}
_TYPES = {"p": ctypes.c_void_p, "i": ctypes.c_int, "d": ctypes.c_double}


class Kernels:
    """The C trusts every size, so each method checks the shapes that it hands over.

    Raises:
        NotCompiledError: If there is no library, or it cannot evaluate these equations.
    """

    def __init__(self, symbolic: Derivatives, sizes: Sizes, changes: Array) -> None:
        library = load_library()
        self._library = library
        for name, signature in SIGNATURES.items():
            types = (ctypes.c_void_p, ctypes.c_size_t, *(_TYPES[letter] for letter in signature))
            getattr(library, name).argtypes = types
        operations = ctypes.c_char_p.in_dll(library, "operations").value or b""
        self._builder = ModelBuilder(tuple(operations.decode().split()))
        self._model = self._builder.model(symbolic, sizes, changes)
        self._address = ctypes.addressof(self._model)
        self._local = threading.local()
        self._value = self._model.value
        self._tangent = self._model.tangent

    def compiled(self, arguments: Symbol, results: Symbol) -> Callable[[Array], Array]:
        """Return the function from a column of symbols to expressions in them, on rows of numbers.

        Raises:
            NotCompiledError: If the expressions need an operation that the library lacks.
        """
        return partial(self._evaluate, self._builder.tape(arguments, results))

    def value(self, v: Array) -> Array:
        """As `Dynamics.value`."""
        return self._evaluate(self._value, v)

    def tangent(self, v: Array) -> tuple[Array, Array]:
        """As `Dynamics.tangent`."""
        both = self._evaluate(self._tangent, v)
        count = self._model.ny
        return both[..., :count], both[..., count:].reshape(*v.shape[:-1], count, v.shape[-1])

    def enclosure(self, v: Array, radii: Array) -> Array:
        """As `Dynamics.enclosure`, with its fields one after the other on the last axis."""
        box = np.concatenate(np.broadcast_arrays(v, radii), axis=-1)
        return self._evaluate(self._model.enclosure, box)

    def rollout(
        self, x: Array, points: Array, gains: Array, p: Array, bounds: Array, load: Array
    ) -> Array:
        """As `Dynamics.rollout`, with the inputs' upper and lower `bounds`, shape (2, m)."""
        model = self._model
        stages = points.shape[-2]
        nx = model.nx
        given = ((x, (nx,)), (points, (stages, model.nz)), (gains, (stages, model.m, nx)))
        rows = (*given, (p, (model.n_unknowns,)))
        batches = {array.shape[: -len(shape)] for array, shape in rows} - {()}
        batch = np.broadcast_shapes(*batches) if len(batches) > 1 else next(iter(batches), ())
        arguments: list[Any] = []
        for array, shape in rows:
            if array.ndim == len(shape):
                arguments += (_checked(array, shape), 0)
            else:
                whole = array if len(batches) == 1 else np.broadcast_to(array, batch + shape)
                arguments += (_checked(whole, batch + shape), math.prod(shape))
        paths = np.empty((*batch, stages, model.nz))
        arguments += (_checked(bounds, (2, model.m)), _checked(load, (model.n,)))
        self._call(
            self._library.rollout, self._address, math.prod(batch), stages, *arguments, paths
        )
        return paths

    def linearise(
        self,
        *,
        points: Array,
        p: Array,
        middle: Array,
        weights: Array,
        load: Array,
        fixed: int,
        stopped: int,
        is_open_loop: bool,
    ) -> list[Array]:
        """As `linearisation.linearised`, with the fields of `Stages` and of its result."""
        model = self._model
        stages = model.stages
        if not (fixed >= 0 and stopped >= 0 and fixed + stopped < stages):
            raise np.linalg.LinAlgError("no input is free")
        rows = (stages + 1, model.nz + model.ng)
        free = (stages - fixed - stopped) * model.m
        shapes = ((stages, model.m, model.nx), rows, (*rows, free), rows, (model.nz, model.m))
        results = [np.empty(shape) for shape in shapes]
        status = self._call(
            self._library.linearise,
            self._address,
            _checked(points, (stages, model.nz)),
            _checked(p, (model.n_unknowns,)),
            _checked(middle, (model.n_unknowns,)),
            _checked(weights, (model.nz,)),
            _checked(load, (model.n,)),
            fixed,
            stopped,
            is_open_loop,
            *results,
        )
        if status == FAILED:
            raise np.linalg.LinAlgError("the equations are not finite along this path")
        return results

    def extent(
        self,
        *,
        centres: Array,
        radii: Array,
        noise: Array,
        paths: Array,
        gains: Array,
        signs: Array,
        still_from: int | None,
        headroom: float,
        by_sampling: bool,
        is_guided: bool,
        feedback: OutputFeedback | None,
    ) -> tuple[Array, Array] | None:
        """As `extent.extent_of`, with the fields of `Cells`, of `Propagation` and of its result."""
        model = self._model
        count, stages, _ = paths.shape
        boxes = np.empty((2, stages, model.nz + model.ng))
        is_bounded = np.empty(stages, np.int32)
        structure = None if feedback is None else self._feedback(feedback, count, stages)
        status = self._call(
            self._library.extent,
            self._address,
            count,
            stages,
            _checked(centres, (count, model.n_unknowns)),
            _checked(radii, (count, model.n_unknowns)),
            _checked(noise, (model.n,)),
            _checked(paths, (count, stages, model.nz)),
            _checked(gains, (stages, model.m, model.nx)),
            _checked(signs, (stages, CORNERS, model.nv)),
            -1 if still_from is None else still_from,
            headroom,
            by_sampling,
            is_guided,
            None if structure is None else ctypes.addressof(structure),
            boxes,
            is_bounded,
        )
        return None if status == FAILED else (boxes, is_bounded != 0)

    def rollout_estimated(
        self,
        *,
        x: Array,
        estimate: Array,
        points: Array,
        gains: Array,
        prediction: Array,
        correction: Array,
        p: Array,
    ) -> tuple[Array, Array]:
        """As `output_feedback.rollout_estimated`, with the fields of `Estimator`."""
        model = self._model
        n = model.n
        count = len(p)
        stages = len(points)
        paths = np.empty((count, stages, model.nz))
        estimates = np.empty((count, stages, n))
        self._call(
            self._library.rollout_estimated,
            self._address,
            count,
            stages,
            _checked(x, (model.nx,)),
            _checked(estimate, (n,)),
            _checked(points, (stages, model.nz)),
            _checked(gains, (stages, model.m, model.nx)),
            _checked(prediction, (stages, n, model.nz)),
            _checked(correction, (stages, n, n)),
            _checked(p, (count, model.n_unknowns)),
            paths,
            estimates,
        )
        return paths, estimates

    def _feedback(self, feedback: OutputFeedback, count: int, stages: int) -> Feedback:
        """Return the structure for so many cells and stages. It keeps its arrays alive."""
        n = self._model.n
        nz = self._model.nz
        estimator = feedback.estimator
        sensors = estimator.noise.shape[-1]
        columns = feedback.start.shape[-1]
        arrays = {
            "prediction": _checked(estimator.prediction, (stages, n, nz)),
            "correction": _checked(estimator.correction, (stages, n, n)),
            "noise": _checked(estimator.noise, (stages, n, sensors)),
            "start": _checked(feedback.start, (n, columns)),
            "points": _checked(feedback.points, (stages, nz)),
            "estimates": _checked(feedback.estimates, (count, stages, n)),
        }
        addresses = {name: _address(array) for name, array in arrays.items()}
        return Feedback(sensors=sensors, columns=columns, arrays=arrays, **addresses)

    def _evaluate(self, tape: Tape, arguments: Array) -> Array:
        batch = arguments.shape[:-1]
        rows = _checked(arguments, (*batch, tape.inputs))
        results = np.empty((*batch, tape.outputs))
        self._call(self._library.evaluate, ctypes.addressof(tape), math.prod(batch), rows, results)
        return results

    def _call(self, function: Any, *arguments: Any) -> int:
        """Call with this thread's scratch memory, which doubles until it suffices."""
        plain = [_address(each) if type(each) is np.ndarray else each for each in arguments]
        memory = vars(self._local)
        while True:
            status = function(*memory["span"], *plain) if memory else NEEDS_MEMORY
            if status != NEEDS_MEMORY:
                return int(status)
            block = np.empty(2 * memory["span"][1] if memory else FIRST_MEMORY, np.uint8)
            memory.update(block=block, span=(_address(block), len(block)))


def _checked(array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape != shape:
        raise ValueError(f"an array has the shape {array.shape}, and needs {shape}")
    return np.ascontiguousarray(array, dtype=np.float64)


def _address(array: Any) -> int:
    try:
        # This takes a third of the time of `array.ctypes.data`, but needs a writable, filled array.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return int(array.ctypes.data)
