"""The library's functions for one problem, on numpy arrays. Any thread may call them."""

from __future__ import annotations

import ctypes
import math
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.native.library import load_library
from safe_rlmpc_ros.mpc.nonlinear.native.model import ModelBuilder, Tape
from safe_rlmpc_ros.mpc.nonlinear.verification.constants import CORNERS

if TYPE_CHECKING:
    from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics

NEEDS_MEMORY = -1
FAILED = 0
FIRST_MEMORY = 2**20
# After the scratch memory and its size, each argument is a pointer, an int or a double.
SIGNATURES = {
    "evaluate": "pipp",
    "rollout": "pipipipipipp",
    "linearise": "pppppiiippppp",
    "extent": "piippppppidipp",
}
_TYPES = {"p": ctypes.c_void_p, "i": ctypes.c_int, "d": ctypes.c_double}


class Kernels:
    """The C trusts every size, so each method checks the shapes that it hands over.

    Raises:
        NotCompiledError: If there is no library, or it cannot evaluate these equations.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._library = library = load_library()
        for name, signature in SIGNATURES.items():
            types = (ctypes.c_void_p, ctypes.c_size_t, *(_TYPES[letter] for letter in signature))
            getattr(library, name).argtypes = types
        operations = ctypes.c_char_p.in_dll(library, "operations").value or b""
        self._builder = ModelBuilder(operations.decode().split())
        self._model = self._builder.model(dynamics)
        self._address = ctypes.addressof(self._model)
        self._local = threading.local()
        self._value = self._model.value
        self._tangent = self._model.tangent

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

    def rollout(self, x: Array, points: Array, gains: Array, p: Array, bounds: Array) -> Array:
        """As `Dynamics.rollout`, with the inputs' upper and lower `bounds`, shape (2, m)."""
        model = self._model
        stages = model.stages
        nx = model.nx
        given = ((x, (nx,)), (points, (stages, model.nz)), (gains, (stages, model.m, nx)))
        rows = (*given, (p, (model.np,)))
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
        limits = _checked(bounds, (2, model.m))
        self._call(
            self._library.rollout, self._address, math.prod(batch), *arguments, limits, paths
        )
        return paths

    def linearise(
        self, points: Array, p: Array, middle: Array, weights: Array, counts: tuple[int, int, bool]
    ) -> list[Array]:
        """As `linearisation.linearised`, with `Stages` and the result as plain sequences."""
        model = self._model
        fixed, idle, _ = counts
        stages = model.stages
        m = model.m
        nz = model.nz
        if not (fixed >= 0 and idle >= 0 and fixed + idle < stages):
            raise np.linalg.LinAlgError("no input is free")
        rows = (stages + 1, nz + model.ng)
        free = (stages - fixed - idle) * m
        shapes = ((stages, m, model.nx), rows, (*rows, free), rows, (nz, m))
        results = [np.empty(shape) for shape in shapes]
        status = self._call(
            self._library.linearise,
            self._address,
            _checked(points, (stages, nz)),
            *(_checked(each, (model.np,)) for each in (p, middle)),
            _checked(weights, (nz,)),
            *(*counts, *results),
        )
        if status == FAILED:
            raise np.linalg.LinAlgError("the equations are not finite along this path")
        return results

    def extent(
        self,
        cells: tuple[Array, Array],
        noise: Array,
        paths: Array,
        gains: Array,
        signs: Array,
        method: tuple[int, float, bool],
    ) -> tuple[Array, Array] | None:
        """As `extent.extent_of`, with `Cells` and `Propagation` as plain tuples."""
        model = self._model
        count, stages, _ = paths.shape
        extent = np.empty((2, stages, model.nz + model.ng))
        is_bounded = np.empty(stages, np.int32)
        status = self._call(
            self._library.extent,
            *(self._address, count, stages),
            *(_checked(each, (count, model.np)) for each in cells),
            _checked(noise, (model.n,)),
            _checked(paths, (count, stages, model.nz)),
            _checked(gains, (stages, model.m, model.nx)),
            _checked(signs, (stages, CORNERS, model.nv)),
            *(*method, extent, is_bounded),
        )
        return None if status == FAILED else (extent, is_bounded != 0)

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
        while not memory or (status := function(*memory["span"], *plain)) == NEEDS_MEMORY:
            block = np.empty(2 * memory["span"][1] if memory else FIRST_MEMORY, np.uint8)
            memory.update(block=block, span=(_address(block), len(block)))
        return int(status)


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
