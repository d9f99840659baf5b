"""A problem's equations and sizes, in the structures of `model.h`."""

import ctypes
from ctypes import c_int, c_void_p
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import DTypeLike

from safe_rlmpc_ros.mpc.nonlinear.model.derivatives import Derivatives
from safe_rlmpc_ros.mpc.nonlinear.native.tape import INSTRUCTION, Translation
from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column


class Sizes(NamedTuple):
    """The sizes that `Dynamics` has under the same names, in the order of `model.h`."""

    n: int
    m: int
    nx: int
    nz: int
    own: int
    nd: int
    n_unknowns: int
    ng: int
    stages: int


class Tape(ctypes.Structure):
    """An expression in a column of symbols, as a list of instructions."""

    _fields_ = (
        *((name, c_int) for name in ("length", "slots", "inputs", "outputs")),
        ("code", c_void_p),
    )


class Model(ctypes.Structure):
    """The sizes, and a tape for each function of v."""

    _fields_ = (
        *((name, c_int) for name in (*Sizes._fields, "nv", "ny", "pairs")),
        *((name, c_void_p) for name in ("pair", "changes")),
        *((name, Tape) for name in ("value", "tangent", "expansion", "enclosure")),
    )


class Feedback(ctypes.Structure):
    """An `OutputFeedback`, as in `tube.h`."""

    _fields_ = (
        *((name, c_int) for name in ("sensors", "columns")),
        *((name, c_void_p) for name in ("prediction", "correction", "noise")),
        *((name, c_void_p) for name in ("start", "points", "estimates")),
    )


class ModelBuilder:
    """Fills a `Model`, and owns all that it points to.

    Args:
        operations: The names of what the library can do, in the order of their codes.
    """

    def __init__(self, operations: list[str]) -> None:
        self._operations = operations
        self._arrays = list[np.ndarray]()

    def model(self, symbolic: Derivatives, sizes: Sizes, changes: np.ndarray) -> Model:
        """Return the model, or raise `NotCompiledError`. `changes` is a mask of the unknowns."""
        v = symbolic.v
        y = symbolic.y
        hessians = symbolic.hessians
        places = (zip(*hessian.sparsity().get_triplet(), strict=True) for hessian in hessians)
        pairs = sorted({(min(place), max(place)) for each in places for place in each})
        tangent = [y, casadi.vec(symbolic.slope.T)]
        curvature = [hessian[pair] for pair in pairs for hessian in hessians]
        # Which way of differentiating takes less work depends on the equations.
        expansions = (column([*tangent, *curvature]), _forward_expansion(y, v, pairs))
        expansion = min(map(casadi.cse, expansions), key=casadi.n_nodes)
        return Model(
            **sizes._asdict(),
            nv=v.numel(),
            ny=y.numel(),
            pairs=len(pairs),
            pair=self._kept(pairs, np.int32),
            changes=self._kept(changes, np.int32),
            value=self.tape(v, y),
            tangent=self.tape(v, column(tangent)),
            expansion=self.tape(v, expansion),
            enclosure=self.tape(column([v, symbolic.radii]), symbolic.enclosure),
        )

    def tape(self, arguments: Symbol, results: Symbol) -> Tape:
        """Return the tape from one column of symbols to a column of expressions in them."""
        function = casadi.Function("f", [arguments], [casadi.densify(results)], {"cse": True})
        code, slots = Translation(function, self._operations).code()
        return Tape(
            length=len(code),
            slots=slots,
            inputs=arguments.numel(),
            outputs=results.numel(),
            code=self._kept(code, INSTRUCTION),
        )

    def _kept(self, values: Any, dtype: DTypeLike) -> int:
        self._arrays.append(np.array(values, dtype=dtype))
        return int(self._arrays[-1].ctypes.data)


def _forward_expansion(y: Symbol, v: Symbol, pairs: list[tuple[int, int]]) -> Symbol:
    """Return y, its Jacobian and its second derivatives at `pairs`, all by the forward mode."""
    slope = casadi.jacobian(y, v, {"allow_reverse": False})
    rows = [
        casadi.reshape(casadi.jacobian(slope[:, i:], v[i]), y.numel(), -1) for i in range(v.numel())
    ]
    return column([y, casadi.vec(slope.T), *(rows[i][:, j - i] for i, j in pairs)])
