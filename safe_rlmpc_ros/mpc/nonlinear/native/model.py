"""A problem's equations and sizes, in the structures of `model.h`."""

import ctypes
from ctypes import c_int, c_void_p
from typing import Any

import casadi
import numpy as np

from safe_rlmpc_ros.mpc.nonlinear.native.tape import Translation
from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column

SIZES = ("n", "m", "nx", "nz", "own", "nd", "np", "ng", "stages")


class Tape(ctypes.Structure):
    """An expression in a column of symbols, as a list of instructions."""

    _fields_ = (
        *((name, c_int) for name in ("length", "slots", "inputs", "outputs")),
        *((name, c_void_p) for name in ("code", "constants")),
    )


class Model(ctypes.Structure):
    """The sizes, and a tape for each function of v."""

    _fields_ = (
        *((name, c_int) for name in (*SIZES, "nv", "ny", "pairs")),
        *((name, c_void_p) for name in ("pair", "changes")),
        *((name, Tape) for name in ("value", "tangent", "expansion", "enclosure")),
    )


class ModelBuilder:
    """Fills a `Model`, and owns all that it points to.

    Args:
        operations: The names of what the library can do, in the order of their codes.
    """

    def __init__(self, operations: list[str]) -> None:
        self._operations = operations
        self._arrays = list[np.ndarray]()

    def model(self, dynamics: Any) -> Model:
        """Return the model of a `Dynamics`, or raise `NotCompiledError`."""
        symbolic = dynamics.symbolic
        v = symbolic.v
        y = symbolic.y
        hessians = symbolic.hessians
        places = (zip(*hessian.sparsity().get_triplet(), strict=True) for hessian in hessians)
        pairs = sorted({(min(place), max(place)) for each in places for place in each})
        tangent = [y, casadi.vec(symbolic.slope.T)]
        curvature = [hessian[pair] for pair in pairs for hessian in hessians]
        return Model(
            *(getattr(dynamics, name) for name in SIZES),
            *(v.numel(), y.numel(), len(pairs)),
            self._kept(pairs, np.int32),
            self._kept(dynamics.equations.changes, np.int32),
            self._tape(v, y),
            self._tape(v, column(tangent)),
            self._tape(v, column([*tangent, *curvature])),
            self._tape(column([v, symbolic.radii]), symbolic.enclosure),
        )

    def _tape(self, arguments: Symbol, results: Symbol) -> Tape:
        function = casadi.Function("f", [arguments], [casadi.densify(results)], {"cse": True})
        translation = Translation(function, self._operations)
        code, slots = translation.code()
        arrays = self._kept(code, np.int32), self._kept(translation.constants, np.float64)
        return Tape(len(code), slots, arguments.numel(), results.numel(), *arrays)

    def _kept(self, values: Any, dtype: type) -> int:
        self._arrays.append(np.array(values, dtype=dtype))
        return int(self._arrays[-1].ctypes.data)
