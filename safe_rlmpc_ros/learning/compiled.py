"""A small cvxpy problem, compiled once and then handed to Clarabel directly.

cvxpy takes several times as long to fill in parameters as Clarabel takes to solve.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from safe_rlmpc_ros.arrays import Array

MAX_ITERATIONS = 50


class CompiledProblem:
    """min x'Px/2 + q'x subject to b - Ax in linear and second-order cones.

    Each entry of A, b and q must be a constant plus a multiple of one parameter entry, and P must
    be constant. Three evaluations then show which: with all entries zero, all one, and numbered.

    Args:
        problem: As stated in cvxpy.
        parameters: All of its parameters. The first is the linear cost of the wanted variable.
    """

    def __init__(self, problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
        size = sum(parameter.size for parameter in parameters)
        forms = [
            _conic_form(problem, parameters, entries)
            for entries in (np.zeros(size), np.ones(size), np.arange(1.0, size + 1))
        ]
        zero, one, numbered = (
            np.concatenate([form["c"], form["b"], form["A"].toarray().ravel("F")]) for form in forms
        )
        self._shape = rows, columns = forms[0]["A"].shape
        in_A = np.flatnonzero((zero != 0)[rows + columns :] | (one != 0)[rows + columns :])
        kept = np.concatenate([np.arange(rows + columns), rows + columns + in_A])
        self._constant, self._factor = zero[kept], (one - zero)[kept]
        numbers = (numbered - zero)[kept] / np.where(self._factor == 0, 1.0, self._factor)
        self._source = np.rint(numbers).astype(int) - 1
        self._pattern = (in_A % rows, np.searchsorted(in_A // rows, np.arange(columns + 1)))
        costs = self._source[:columns].tolist()
        self._wanted = [costs.index(entry) for entry in range(parameters[0].size)]
        self._P = sparse.triu(
            forms[0].get("P", sparse.csc_matrix((columns, columns))), format="csc"
        )
        cones = forms[0]["dims"]
        self._cones = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonneg)]
        self._cones += map(clarabel.SecondOrderConeT, cones.soc)
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose, self._settings.max_iter = False, MAX_ITERATIONS
        # The program is only a local model, so the last digits of its answer are worth nothing.
        self._settings.tol_gap_abs = self._settings.tol_gap_rel = 1e-6

    def solve(self, values: Sequence[Array]) -> Array | None:
        """Return the wanted variable for these values of the parameters, or `None`."""
        entries = np.concatenate([value.ravel() for value in values])
        numbers = self._constant + self._factor * entries[self._source]
        rows, columns = self._shape
        A = sparse.csc_matrix((numbers[rows + columns :], *self._pattern), shape=self._shape)
        q, b = numbers[:columns], numbers[columns : rows + columns]
        result = clarabel.DefaultSolver(self._P, q, A, b, self._cones, self._settings).solve()
        is_usable = str(result.status) in ("Solved", "AlmostSolved", "MaxIterations")
        return np.array(result.x)[self._wanted] if is_usable else None


def _conic_form(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], entries: Array
) -> dict[str, Any]:
    parts = np.split(entries, np.cumsum([parameter.size for parameter in parameters])[:-1])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.value = part.reshape(parameter.shape)
    return dict(problem.get_problem_data(cp.CLARABEL)[0])
