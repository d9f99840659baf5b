"""The keys of a model with equations, and of limits as expressions, to CasADi functions."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.equations.expressions import (
    NAME,
    Expression,
    ExpressionError,
    parse_expression,
    parse_inequality,
)
from safe_rlmpc_ros.problem.equations.identity import identity_of
from safe_rlmpc_ros.problem.equations.integration import (
    Region,
    enough_substeps,
    tangent,
    typical_error,
)
from safe_rlmpc_ros.problem.equations.model import EquationModel, Equations, SwitchingTerms
from safe_rlmpc_ros.problem.equations.switches import find_switches
from safe_rlmpc_ros.problem.equations.symbolic import (
    OPERATIONS,
    Batched,
    Symbol,
    column,
    depends,
    symbols,
)
from safe_rlmpc_ros.problem.limits import ExpressionLimits
from safe_rlmpc_ros.problem.model import LinearModel, Unknown
from safe_rlmpc_ros.problem.parsing.section import Section
from safe_rlmpc_ros.problem.schema import Outline

MAX_STATES = 30
MAX_UNKNOWNS = 16
MAX_DISTURBANCES = 30
MAX_TERMS = 500
MAX_LIMITS = 100
MAX_OPERATIONS = 10_000
MAX_SUBSTEPS = 64
MAX_LAG_SAMPLES = 200
LAG = "lag"
# The controller differentiates all of a sample's steps twice.
MAX_OPERATIONS_TIMES_SUBSTEPS = 100_000
_FUNCTION_HINT = (
    "It gets four columns, (state, input, disturbances, unknowns), and returns a list. Index them, "
    "as in state[0], and use casadi.sin and casadi.if_else in place of math.sin and if."
)

Parsed = TypeVar("Parsed")


class EquationReader:
    """Reads `model` in order: the names that it declares, the terms, then the equations.

    Args:
        section: `model`.
        outline: The states and inputs.
        region: Where the plant works.
    """

    def __init__(self, section: Section, outline: Outline, region: Region) -> None:
        self._section = section
        self._outline = outline
        self._region = region
        if len(outline.states) > MAX_STATES:
            cause = f"{len(outline.states)} are over the limit of {MAX_STATES} for equations"
            raise section.document.error("states", cause)
        self._names = [*outline.states, *outline.inputs]
        self._constants = self._declared("constants", MAX_TERMS, Section.number)
        self._unknowns = tuple(self._declared("unknowns", MAX_UNKNOWNS, _unknown).values())
        self._disturbances = self._declared("disturbances", MAX_DISTURBANCES, _half_width)
        self._has_lag = "lag" in section
        if self._has_lag:
            self._unknowns += (self._lag(),)
        self._operations = 0
        self._terms = self._declared("let", MAX_TERMS, self._expression)
        sizes = (outline.states, outline.inputs, self._disturbances, self._unknowns)
        self._symbols = symbols(*map(len, sizes))

    def model(self, noise: Array, linear: LinearModel | None = None) -> EquationModel:
        """Return the model, from its equations or else from `linear`.

        `noise`, shape (n,), is the size of W, which the integration's error must fit into.
        """
        section = self._section
        switches = None
        if linear is not None:
            right = casadi.DM(linear.matrix) @ column(self._symbols[:2]) + linear.offset
        elif callable(section.raw("equations")):
            function = section.raw("equations")
            right = self._traced(function)
        else:
            given = section.section("equations", self._outline.states)
            expressions = [self._expression(given, state) for state in self._outline.states]
            right = self._evaluated(expressions, OPERATIONS)
            switches = self._switches(expressions)
        right_side = Batched.of(self._symbols, [right]).function
        is_continuous = linear is None and section.flag("continuous", False)
        equations = Equations(
            right_side=right_side,
            unknowns=self._unknowns,
            disturbances=self._disturbances,
            duration=self._outline.sample_time if is_continuous else None,
            substeps=1,
            switches=switches,
            identity="",
            has_lag=self._has_lag,
        )
        self._require_usable(equations, right)
        substeps = self._substeps(equations, noise)
        equations = replace(equations, substeps=substeps, identity=self._identity(equations))
        return EquationModel(
            equations=equations,
            linearised=LinearModel(*tangent(equations, self._region)),
            typical_error=typical_error(equations, self._region),
        )

    def limits(self, constraints: Section) -> ExpressionLimits | None:
        """Return the limits of `constraints.expressions`."""
        given = constraints.raw("expressions", [])
        texts = [given] if isinstance(given, str) else given
        if not isinstance(texts, (list, tuple)) or len(texts) > MAX_LIMITS:
            cause = f"expected a list of at most {MAX_LIMITS} inequalities, as in [x + y <= 1]"
            raise constraints.error("expressions", cause)
        names: list[str] = []
        rows: list[Symbol] = []
        s, a, d, p = self._symbols
        for index, text in enumerate(texts):
            key = f"expressions[{index}]"
            sides = self._parsed(constraints, key, text, parse_inequality)
            if len(rows) + len(sides) > MAX_LIMITS:
                cause = f"over the limit of {MAX_LIMITS} inequalities, with each link of a chain"
                raise constraints.error(key, cause)
            names += [side.text for side in sides]
            for row in casadi.vertsplit(self._evaluated(sides, OPERATIONS)):
                if depends(row, column([d, p])) or not depends(row, column([s, a])):
                    cause = "a limit depends on states or inputs, and on no unknown or disturbance"
                    raise constraints.error(key, cause)
                if not np.isfinite(self._region.values(Batched.of([s, a], [row]))).any():
                    raise constraints.error(key, "it is not finite anywhere within the limits")
                rows.append(row)
        if not rows:
            return None
        excess = Batched.of([s, a], [column(rows)])
        return ExpressionLimits(tuple(names), excess, identity_of(excess))

    def _lag(self) -> Unknown:
        section = self._section
        if not section.flag("continuous", False):
            cause = "a lag acts within a sample, so it needs continuous: true"
            raise section.error("lag", f"{cause}. In discrete time, make each motor a state.")
        terms = section.raw("let", {})
        if LAG in self._names or (isinstance(terms, Mapping) and LAG in terms):
            cause = f"it adds an unknown named {LAG}, and that name is taken. Rename the other."
            raise section.error("lag", cause)
        if not isinstance(section.raw("lag"), Mapping):
            cause = "expected the range of the time constant in seconds"
            raise section.error("lag", f"{cause}, as in {{min: 0.005, max: 0.015}}")
        entry = section.section("lag", ("min", "max", "value"))
        longest = MAX_LAG_SAMPLES * self._outline.sample_time
        if entry.number("min") < 0:
            raise entry.error("min", "a time constant cannot be negative")
        if entry.number("max") > longest:
            cause = (
                f"{entry.number('max'):g} s is over {MAX_LAG_SAMPLES} samples. It is in seconds."
            )
            raise entry.error("max", cause)
        return _unknown(section, LAG)

    def _substeps(self, equations: Equations, noise: Array) -> int:
        section = self._section
        if "substeps" not in section:
            substeps = enough_substeps(equations, self._region, noise)
        elif equations.duration is None:
            raise section.error("substeps", "only a model with continuous: true is integrated")
        else:
            substeps = section.integer("substeps", 1, (1, MAX_SUBSTEPS))
        remedy = "Check the units, shorten sample_time, or leave the fastest state out."
        if substeps is None:
            cause = f"{MAX_SUBSTEPS} Runge-Kutta steps a sample are too few for so fast a motion"
            raise section.error("equations", f"{cause}. {remedy}")
        operations = equations.right_side.n_instructions()
        if operations * substeps > MAX_OPERATIONS_TIMES_SUBSTEPS:
            raise section.error(
                "equations",
                f"{operations:,} operations in each of {substeps} Runge-Kutta steps a sample are "
                f"over the limit of {MAX_OPERATIONS_TIMES_SUBSTEPS:,}. {remedy}",
            )
        return substeps

    def _declared(
        self, key: str, most: int, read: Callable[[Section, str], Parsed]
    ) -> dict[str, Parsed]:
        given = self._section.raw(key, {})
        if not isinstance(given, Mapping):
            raise self._section.error(key, "expected names, each with a colon and its value")
        if len(given) > most:
            raise self._section.error(key, f"{len(given)} names are over the limit of {most}")
        section = self._section.section(key, list(given))
        values = {}
        for name in section:
            if not (isinstance(name, str) and NAME.fullmatch(name)):
                raise section.error(name, "a name has only letters, digits and _, a letter first")
            if name in self._names:
                raise section.error(name, "this name is taken already. Rename it.")
            values[name] = read(section, name)
            self._names.append(name)
        return values

    def _expression(self, section: Section, key: str) -> Expression:
        text = section.raw(key)
        terms = self._section.raw("let", {})
        if isinstance(text, Real) and not isinstance(text, bool):
            text = repr(section.number(key))
        later = [name for name in terms if terms[name] is not None]

        def parse(text: str, names: list[str]) -> list[Expression]:
            return [parse_expression(text, names, later)]

        return self._parsed(section, key, text, parse)[0]

    def _parsed(
        self, section: Section, key: str, text: Any, parse: Callable[..., list[Expression]]
    ) -> list[Expression]:
        if not isinstance(text, str):
            raise section.error(key, "expected an expression. If it is one, put it in quotes.")
        try:
            expressions = parse(text, self._names)
        except ExpressionError as error:
            is_cut = "never closed" in str(error) and re.search(r"(min|max|atan2)\s*\(", text)
            hint = ". Within [ ] or { }, put an expression with a comma in quotes" if is_cut else ""
            raise section.error(key, f"{error}{hint}") from None
        self._operations += sum(len(expression.steps) for expression in expressions)
        if self._operations > MAX_OPERATIONS:
            cause = f"all expressions together are over the limit of {MAX_OPERATIONS:,} symbols"
            raise section.error(key, cause)
        return expressions

    def _evaluated(self, expressions: list[Expression], operations: Mapping[str, Any]) -> Symbol:
        outline = self._outline
        s, a, d, p = self._symbols
        names = [*outline.states, *outline.inputs, *self._disturbances]
        names += [unknown.name for unknown in self._unknowns]
        values: dict[str, Symbol]
        values = dict(zip(names, casadi.vertsplit(column([s, a, d, p])), strict=True))
        values |= {name: casadi.SX(value) for name, value in self._constants.items()}
        for name, term in self._terms.items():
            values[name] = term.evaluate(values, operations)
        return column([expression.evaluate(values, operations) for expression in expressions])

    def _switches(self, expressions: list[Expression]) -> SwitchingTerms | None:
        try:
            return find_switches(partial(self._evaluated, expressions), self._symbols, self._region)
        except ExpressionError as error:
            raise self._section.error("equations", str(error)) from None

    def _traced(self, function: Callable[..., Any]) -> Symbol:
        n = len(self._outline.states)
        try:
            result = function(*self._symbols)
            if isinstance(result, Mapping):
                result = [result[state] for state in self._outline.states]
            is_matrix = isinstance(result, (casadi.SX, casadi.DM))
            right = casadi.vec(casadi.SX(result)) if is_matrix else column(list(result))
            operations = Batched.of(self._symbols, [right]).function.n_instructions()
        except Exception as error:
            reason = f"{type(error).__name__}: {error}".splitlines()[0][:200].rstrip(".")
            cause = f"the function fails on CasADi's symbols: {reason}. {_FUNCTION_HINT}"
            raise self._section.error("equations", cause) from error
        if right.numel() != n:
            cause = f"the function returns {right.numel()} values, but there are {n} states"
            raise self._section.error("equations", cause)
        if operations > MAX_OPERATIONS:
            cause = f"{operations:,} operations are over the limit of {MAX_OPERATIONS:,}"
            raise self._section.error("equations", cause)
        return right

    def _require_usable(self, equations: Equations, right: Symbol) -> None:
        section = self._section
        a = self._symbols[1]
        zero_d = 0 * equations.half_widths
        evaluate = Batched(equations.right_side)
        # A range that spans zero is the usual way to divide by it.
        nearest_zero = np.clip(0.0, equations.low, equations.high)
        zeroed = np.where(np.eye(len(nearest_zero)), nearest_zero, equations.values)
        # math.sin of a symbol is NaN, and raises nothing.
        hint = f" {_FUNCTION_HINT}" if callable(section.raw("equations", None)) else ""
        for unknowns in (equations.values, equations.low, equations.high, *zeroed):
            is_finite = np.isfinite(self._region.values(evaluate, zero_d, unknowns)).any(axis=0)
            if not is_finite.all():
                pairs = zip(self._unknowns, unknowns, strict=True)
                where = "".join(f", with {unknown.name} = {value:g}" for unknown, value in pairs)
                raise section.error(
                    f"equations.{self._outline.states[is_finite.argmin()]}",
                    f"it is not finite within the limits{where}. Look for a division by zero, "
                    f"an overflow, or a root or a logarithm of a negative number.{hint}",
                )
        if not depends(right, a):
            raise section.error("equations", "no input appears in them, so none moves the plant")

    def _identity(self, equations: Equations) -> str:
        """Go by what the equations compute, so that their spelling does not matter."""
        unknowns = [(unknown.name, unknown.changes) for unknown in self._unknowns]
        if self._has_lag:
            # Unlike an unknown of that name, it is in no equation.
            unknowns[-1] = ("model.lag", False)
        values = identity_of(Batched(equations.right_side))
        return repr((unknowns, equations.half_widths.tolist(), equations.duration, values))


def _unknown(section: Section, name: str) -> Unknown:
    entry = section.section(name, ("min", "max", "value", "changes"))
    low, high = entry.number("min"), entry.number("max")
    if low > high:
        raise entry.error("min", f"{low:g} is above the maximum of {high:g}")
    value = entry.number("value", (low + high) / 2, (low, high))
    return Unknown(name, low, high, value, entry.flag("changes", False))


def _half_width(section: Section, name: str) -> float:
    return section.number(name, within=(0, np.inf))
