"""What the package needs of CasADi besides its symbols. Only a model with equations imports it."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.equations.expressions import FUNCTIONS

Symbol = Any

OPERATIONS: dict[str, Callable[..., Symbol]] = {
    **{name: getattr(casadi, name) for name in FUNCTIONS.keys() - {"abs", "min", "max"}},
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "number": casadi.SX,
    "abs": casadi.fabs,
    "min": casadi.fmin,
    "max": casadi.fmax,
}


class Batched:
    """A CasADi function that reads and writes numpy arrays in place, one row a call.

    An ordinary call copies each argument twice, which takes longer than most of these functions.
    Matrices come back flat, in CasADi's order: column by column.
    """

    def __init__(self, function: casadi.Function) -> None:
        self.function = function
        self._sizes = [function.nnz_in(i) for i in range(function.n_in())]
        self._results = [function.nnz_out(i) for i in range(function.n_out())]
        self._maps = {1: function}

    @classmethod
    def of(cls, arguments: Sequence[Symbol], results: Sequence[Symbol]) -> "Batched":
        """Return the function from some symbols to some expressions in them."""
        dense = [casadi.densify(result) for result in results]
        return cls(casadi.Function("f", list(arguments), dense, {"cse": True}))

    def __call__(self, *arguments: Array) -> list[Array]:
        """Evaluate at arguments of shape (..., size), whose leading axes broadcast."""
        shape = np.broadcast_shapes(*(argument.shape[:-1] for argument in arguments))
        results = [np.empty((*shape, size)) for size in self._results]
        count = int(np.prod(shape))
        if count:
            # CasADi's stubs give the buffer's methods their C++ arguments.
            buffer: Any
            buffer, evaluate = self._mapped(count).buffer()
            # The buffer only points into these, so they must outlive the call.
            rows = [np.empty((*shape, size)) for size in self._sizes]
            for index, (row, argument) in enumerate(zip(rows, arguments, strict=True)):
                row[...] = argument
                if row.size:
                    buffer.set_arg(index, row.data)
            for index, result in enumerate(results):
                if result.size:
                    buffer.set_res(index, result.data)
            evaluate()
        return results

    def _mapped(self, count: int) -> casadi.Function:
        mapped = self._maps.get(count)
        if mapped is None:
            mapped = self.function.map(count)
            if len(self._maps) < 64:
                self._maps[count] = mapped
        return mapped


def symbols(*sizes: int) -> list[Symbol]:
    """Return a column of new symbols for each size."""
    return [casadi.SX.sym(f"v{index}", size) for index, size in enumerate(sizes)]


def column(entries: Sequence[Symbol]) -> Symbol:
    """Return the entries as one symbolic column, even if all are numbers or there is none."""
    return casadi.vertcat(casadi.SX(0, 1), *entries)


def depends(expression: Symbol, variables: Symbol) -> bool:
    """Return whether any of a column of symbols, which may be empty, appears in an expression."""
    return bool(variables.numel() and casadi.depends_on(expression, variables))
