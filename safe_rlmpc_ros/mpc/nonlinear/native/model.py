"""A problem's equations and sizes, in the structures of `model.h`."""

import ctypes
from ctypes import c_int, c_void_p
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import DTypeLike

from safe_rlmpc_ros.mpc.nonlinear.model.derivatives import Derivatives
from safe_rlmpc_ros.mpc.nonlinear.native.tape import INSTRUCTION, Translation
from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column

# The tapes of so many different equations are kept.
REMEMBERED = 16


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

    def __init__(self, operations: tuple[str, ...]) -> None:
        self._operations = operations
        self._owned = list[object]()

    def model(self, symbolic: Derivatives, sizes: Sizes, changes: np.ndarray) -> Model:
        """Return the model, or raise `NotCompiledError`. `changes` is a mask of the unknowns."""
        text = casadi.Function("y", [symbolic.v], [symbolic.y]).serialize()
        translated = _translated(_Equations(text, symbolic), self._operations)
        self._owned.append(translated.owner)
        return Model(
            **sizes._asdict(),
            nv=symbolic.v.numel(),
            ny=symbolic.y.numel(),
            pairs=len(translated.pairs),
            pair=self._kept(translated.pairs, np.int32),
            changes=self._kept(changes, np.int32),
            **translated.tapes,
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
        array = np.array(values, dtype=dtype)
        self._owned.append(array)
        return int(array.ctypes.data)


@dataclass(frozen=True)
class _Equations:
    """Equations that compare by their serialised `text`."""

    text: str
    symbolic: Derivatives = field(compare=False)


class _Translated(NamedTuple):
    """The tapes by their names in `Model`, its pairs, and the builder that owns their code."""

    tapes: dict[str, Tape]
    pairs: list[tuple[int, int]]
    owner: ModelBuilder


@lru_cache(maxsize=REMEMBERED)
def _translated(equations: _Equations, operations: tuple[str, ...]) -> _Translated:
    """Return the tapes. They take most of a start, so problems with equal equations share them."""
    symbolic = equations.symbolic
    v = symbolic.v
    y = symbolic.y
    hessians = symbolic.hessians
    places = (zip(*hessian.sparsity().get_triplet(), strict=True) for hessian in hessians)
    pairs = sorted({(min(place), max(place)) for each in places for place in each})
    tangent = [y, casadi.vec(symbolic.slope.T)]
    curvature = [hessian[pair] for pair in pairs for hessian in hessians]
    # Which way of differentiating takes less work depends on the equations.
    expansions = (column([*tangent, *curvature]), _forward_expansion(y, v, pairs))
    builder = ModelBuilder(operations)
    tapes = {
        "value": builder.tape(v, y),
        "tangent": builder.tape(v, column(tangent)),
        "expansion": builder.tape(v, min(map(casadi.cse, expansions), key=casadi.n_nodes)),
        "enclosure": builder.tape(column([v, symbolic.radii]), symbolic.enclosure),
    }
    return _Translated(tapes, pairs, builder)


def _forward_expansion(y: Symbol, v: Symbol, pairs: list[tuple[int, int]]) -> Symbol:
    """Return y, its Jacobian and its second derivatives at `pairs`, all by the forward mode."""
    slope = casadi.jacobian(y, v, {"allow_reverse": False})
    rows = [
        casadi.reshape(casadi.jacobian(slope[:, i:], v[i]), y.numel(), -1) for i in range(v.numel())
    ]
    return column([y, casadi.vec(slope.T), *(rows[i][:, j - i] for i, j in pairs)])
