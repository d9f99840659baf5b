"""`cost.expression`, with the constants and named terms that it takes from `model`."""

from collections.abc import Collection, Mapping
from numbers import Real

import numpy as np

from safe_rlmpc_ros.problem.cost import Cost, CostExpression
from safe_rlmpc_ros.problem.equations.expressions import (
    Expression,
    ExpressionError,
    parse_expression,
)
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.parsing.section import Section
from safe_rlmpc_ros.problem.schema import Outline

CHECKED_POINTS = 64  # random points at which the expression must be finite


def parse_cost_expression(section: Section, model: Section, outline: Outline) -> CostExpression:
    """Read the expression of the section `cost`."""
    signals = (*outline.states, *outline.inputs)
    targets = tuple(f"target_{state}" for state in outline.states)
    constants = _entries(model, "constants")
    terms = _entries(model, "let")
    hidden = [*_entries(model, "unknowns"), *_entries(model, "disturbances")]
    declared = [*signals, *constants, *hidden, *terms]
    taken = set(targets).intersection(declared)
    if taken:
        cause = f"{min(taken)} stands for the target here, and is another name too. Rename that."
        raise section.error("expression", cause)
    formula = _parsed(section, "expression", [*declared, *targets])
    used = _names_in(formula)
    # A term may use only what is declared above it, so going upwards finds all that are needed.
    needed = {}
    for name in reversed(list(terms)):
        if name in used:
            last_declaration = len(declared) - 1 - declared[::-1].index(name)
            above = declared[:last_declaration]
            needed[name] = _parsed(terms, name, above)
            used |= _names_in(needed[name])
    unknown = used.intersection(hidden)
    if unknown:
        raise section.error(
            "expression",
            f"it depends on {min(unknown)}, whose value nobody knows. Put a number in its place, "
            "or measure the cost: cost.measured.",
        )
    if used.isdisjoint(signals):
        raise section.error("expression", "it names no state and no input, so no policy changes it")
    values = {name: constants.number(name) for name in constants if name in used}
    return CostExpression(
        formula=formula,
        names=(*signals, *targets),
        constants=values,
        terms=dict(reversed(needed.items())),
    )


def require_finite(
    expression: CostExpression, section: Section, limits: Limits, cost: Cost
) -> None:
    """Refuse an expression that has no value at some points within the limits."""
    lower, upper = limits.box
    centre = np.clip(cost.target, lower, upper)
    # A side that is open, or too far to be meant, is looked at only nearby.
    low, high = (
        np.where(abs(side - centre) < 1e3, side, centre + np.sign(side - centre))
        for side in (lower, upper)
    )
    points = np.random.default_rng(0).uniform(low, high, (CHECKED_POINTS, len(centre)))
    n = len(cost.state_target)
    is_finite = np.isfinite(expression(points[:, :n], points[:, n:], cost.state_target))
    if not is_finite.all():
        pairs = zip(expression.names, points[is_finite.argmin()], strict=False)
        used = _names_in(expression.formula).union(*map(_names_in, expression.terms.values()))
        where = ", ".join(f"{name} = {value:.3g}" for name, value in pairs if name in used)
        raise section.error(
            "expression",
            f"it is not finite at {where}, which is within the limits. Look for a root, a power "
            "or a logarithm of a negative number.",
        )


def _entries(model: Section, key: str) -> Section:
    given = model.raw(key, {})
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise model.error(key, "expected names, each with a colon and its value")
    return model.section(key, list(given))


def _parsed(section: Section, key: str, names: Collection[str]) -> Expression:
    text = section.raw(key)
    if isinstance(text, Real):
        text = repr(section.number(key))
    if not isinstance(text, str):
        raise section.error(key, "expected an expression. If it is one, put it in quotes.")
    try:
        return parse_expression(text, names)
    except ExpressionError as error:
        raise section.error(key, str(error)) from None


def _names_in(expression: Expression) -> set[str]:
    return {step for step in expression.steps if isinstance(step, str)}
