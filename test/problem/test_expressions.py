"""The grammar of expressions, against Python's own arithmetic."""

import math
import random

import pytest

from safe_rlmpc_ros.problem.equations.expressions import (
    FUNCTIONS,
    ExpressionError,
    parse_expression,
    parse_inequality,
)
from safe_rlmpc_ros.problem.equations.symbolic import OPERATIONS

VALUES = {"x": 0.7, "y": -1.3, "θ_1": 2.1}
PYTHON = {
    **vars(math),
    **VALUES,
    **{"abs": math.fabs, "min": min, "max": max, "sign": lambda y: float((y > 0) - (y < 0))},
}


def value_of(expression):
    values = {name: OPERATIONS["number"](value) for name, value in VALUES.items()}
    return float(expression.evaluate(values, OPERATIONS))


def random_text(generator, depth):
    """Brackets are rare, so that precedence decides."""
    kind = generator.random()
    if depth == 0:
        return generator.choice([*VALUES, "pi", "2.", ".5", "1.5e-1", "3E0"])
    if kind < 0.6:
        operator = generator.choice(["+", " - ", "*", " / ", "^", "**"])
        return random_text(generator, depth - 1) + operator + random_text(generator, depth - 1)
    if kind < 0.75:
        return generator.choice(["-{}", "+{}", "({})"]).format(random_text(generator, depth - 1))
    name = generator.choice(list(FUNCTIONS))
    count = FUNCTIONS[name] or generator.randint(2, 4)
    return f"{name}({', '.join(random_text(generator, depth - 1) for _ in range(count))})"


def test_random_expressions_have_pythons_value():
    generator = random.Random(0)
    compared = []
    for _ in range(1500):
        text = random_text(generator, generator.randint(1, 3))
        try:
            expected = eval(text.replace("^", "**"), dict(PYTHON))
        except (ArithmeticError, ValueError, TypeError):
            continue
        if isinstance(expected, float) and abs(expected) < 1e6:
            assert value_of(parse_expression(text, VALUES)) == pytest.approx(expected), text
            compared.append(text)
    assert len(compared) > 900
    assert all(any(f"{name}(" in text for text in compared) for name in FUNCTIONS)


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("", 1, "found the end"),
        ("x +", 4, "found the end"),
        ("x * (y + 1", 5, "never closed"),
        ("x + y)", 6, "expected an operator"),
        ("2x", 2, "Multiply with"),
        ("x(y + 1)", 1, "Multiply with"),
        ("x + 1,5", 6, "with a point"),
        ("x − y", 3, "plain minus"),
        ("1 + x²", 5, "a power with"),
        ("x +\u200by", 4, "u200b"),
        ("1 + X", 5, "Did you mean x"),
        ("sine(x)", 1, "Did you mean sin"),
        ("sin x", 1, "is a function"),
        ("1 + atan2(x)", 5, "two arguments, not 1"),
        ("max(x)", 1, "two or more"),
        ("x + 1e999", 5, "not a finite number"),
        ("x < 1", 3, "Only a limit compares"),
        ("(" * 60 + "x" + ")" * 60, 51, "limit of 50"),
        ("-" * 5000 + "x", 51, "limit of 50"),
        ("x" + "^x" * 3000, 101, "limit of 50"),
        ("__import__('os')", 1, "not a function"),
        ("x.__class__", 2, "expected an operator"),
        ("[x for x in y]", 1, "round brackets"),
        ("lambda: x", 1, "not defined"),
        ("x; y", 2, "expected an operator"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_an_error_has_the_column_and_the_cause(text, column, cause):
    with pytest.raises(ExpressionError, match=f"^column {column}, .*{cause}"):
        parse_expression(text, VALUES)


def test_a_long_sum_is_read_up_to_the_limit():
    assert value_of(parse_expression("x" + "+x" * 4999, VALUES)) == pytest.approx(3500)
    with pytest.raises(ExpressionError, match="10,001 characters"):
        parse_expression("x" + "+x" * 5000, VALUES)


def test_a_tower_of_powers_overflows_at_once():
    assert value_of(parse_expression("9^9^9^9", ())) == math.inf


def test_a_name_with_a_hyphen_is_not_read_as_a_difference():
    with pytest.raises(ExpressionError, match=r"column 5: 'x-1' cannot stand"):
        parse_expression("2 * x-1", ["x", "x-1"])


def test_each_link_of_a_chain_is_a_limit_with_its_own_text():
    limits = parse_inequality("-1 <= x *\n y<=2 >= θ_1", VALUES)
    assert [limit.text for limit in limits] == ["-1 <= x * y", "x * y <= 2", "2 >= θ_1"]
    assert list(map(value_of, limits)) == pytest.approx([-1 + 0.91, -0.91 - 2, 2.1 - 2])


@pytest.mark.parametrize("text", ["x + y", "x < 1", "x == 1", "x =< 1", "x <="])
def test_a_limit_needs_two_sides_and_a_weak_inequality(text):
    with pytest.raises(ExpressionError, match=r"<= or >=|found the end"):
        parse_inequality(text, VALUES)
