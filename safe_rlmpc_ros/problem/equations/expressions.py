"""Arithmetic written as text. It is read by a grammar of its own, so it can never run code.

sum     = product (("+" | "-") product)*
product = signed (("*" | "/") signed)*
signed  = ("+" | "-") signed | atom (("^" | "**") signed)?
atom    = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

import difflib
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NoReturn

MAX_LENGTH = 10_000
MAX_NESTING = 50

NAME = re.compile(r"[^\W\d]\w*")
# How many arguments each function takes. `None` is two or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"), 1),
    **dict.fromkeys(("exp", "log", "sqrt", "abs", "sign"), 1),
    "atan2": 2,
    "min": None,
    "max": None,
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{NAME.pattern})|(\*\*|[<>=]=|\S))")
_HINTS = {
    **dict.fromkeys(("<", ">", "=", "=="), "Only a limit compares, and with <= or >="),
    **dict.fromkeys(("[", "{"), "Use round brackets"),
    **dict.fromkeys(("−", "–"), "Use the plain minus sign, -"),
    **dict.fromkeys(("×", "·"), "Multiply with *"),
    ",": "Decimals are written with a point",
    ".": "Write a function by its name alone, as in sin(x)",
}


class ExpressionError(ValueError):
    """Text that is no expression. The message has the column and the cause."""


@dataclass(frozen=True)
class Expression:
    """A formula as it was written, on one line, and its steps in postfix order.

    A step is a number, a name, or an operation with its number of operands.
    """

    text: str
    steps: tuple[float | str | tuple[str, int], ...]

    def evaluate(self, values: Mapping[str, Any], operations: Mapping[str, Callable]) -> Any:
        """Return its value. `operations` has each function, + - * / ^, `negate` and `number`."""
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, tuple):
                operation, count = step
                stack[-count:] = [operations[operation](*stack[-count:])]
            else:
                stack.append(values[step] if isinstance(step, str) else operations["number"](step))
        return stack[0]


def parse_expression(text: str, names: Collection[str], later: Collection[str] = ()) -> Expression:
    """Read a formula in `names`, or raise `ExpressionError`. `later` are not yet defined."""
    parser = _Parser(text, names, later)
    expression = parser.expression()
    parser.require_end()
    return expression


def parse_inequality(text: str, names: Collection[str]) -> list[Expression]:
    """Read `a <= b`, `a >= b` or a chain of them, and return each g of g <= 0."""
    parser = _Parser(text, names)
    sides = [parser.expression()]
    relations = []
    for relation in parser.each("<=", ">="):
        relations.append(relation)
        sides.append(parser.expression())
    parser.require_end()
    if not relations:
        raise ExpressionError(f"a limit needs <= or >=, and {text[:60]!r} has neither")
    limits = []
    for (left, right), relation in zip(pairwise(sides), relations, strict=True):
        less, more = (left, right) if relation == "<=" else (right, left)
        steps = (*less.steps, *more.steps, ("-", 2))
        limits.append(Expression(f"{left.text} {relation} {right.text}", steps))
    return limits


class _Parser:
    def __init__(self, text: str, names: Collection[str], later: Collection[str] = ()) -> None:
        if len(text) > MAX_LENGTH:
            raise ExpressionError(
                f"{len(text):,} characters are over the limit of {MAX_LENGTH:,}. "
                "Name its parts under model.let."
            )
        self._text = text
        self._names = names
        self._later = later
        for name in names:
            # Otherwise a state called `joint-1` would be read as a difference.
            if not NAME.fullmatch(name) and name in text:
                raise ExpressionError(
                    f"column {text.index(name) + 1}: {name!r} cannot stand in an expression. "
                    "Rename it with only letters, digits and _, a letter first."
                )
        self._tokens = list(_TOKEN.finditer(text.rstrip()))
        self._next = 0
        self._depth = 0
        self._steps: list[float | str | tuple[str, int]] = []

    def expression(self) -> Expression:
        self._steps = []
        first = self._next
        self._sum()
        text = "".join(token[0] for token in self._tokens[first : self._next])
        return Expression(" ".join(text.split()), tuple(self._steps))

    def take(self, *symbols: str) -> str | None:
        word = self._word(self._next)
        if word not in symbols:
            return None
        self._next += 1
        return word

    def each(self, *symbols: str) -> Iterator[str]:
        """Take one of some symbols each time that the next is asked for, until there is none."""
        return iter(lambda: self.take(*symbols), None)

    def require_end(self) -> None:
        if self._next < len(self._tokens):
            self._unexpected("an operator")

    def _sum(self) -> None:
        self._product()
        for operator in self.each("+", "-"):
            self._product()
            self._steps.append((operator, 2))

    def _product(self) -> None:
        self._signed()
        for operator in self.each("*", "/"):
            self._signed()
            self._steps.append((operator, 2))

    def _signed(self) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._fail(self._next, f"nested deeper than the limit of {MAX_NESTING} levels")
        sign = self.take("+", "-")
        if sign:
            self._signed()
            if sign == "-":
                self._steps.append(("negate", 1))
        else:
            self._atom()
            if self.take("^", "**"):
                self._signed()
                self._steps.append(("^", 2))
        self._depth -= 1

    def _atom(self) -> None:
        place = self._next
        word = self._word(self._next)
        if self.take("("):
            self._sum()
            self._close(place)
            return
        if not word or self._tokens[place].lastgroup is None:
            self._unexpected("a number, a name or (")
        self._next += 1
        if self._tokens[place].lastgroup == "number":
            if not math.isfinite(float(word)):
                self._fail(place, f"{word[:20]} is not a finite number")
            self._steps.append(float(word))
        elif self.take("("):
            self._call(place, word)
        elif word in self._names or word == "pi":
            self._steps.append(word if word in self._names else math.pi)
        elif word in self._later:
            self._fail(place, f"{word[:40]} is not defined yet. A term may use only those above it")
        elif word[-1] in "²³":
            self._fail(place, f"{word[:40]} is not defined. Write a power with ^, as in x^2")
        elif word in FUNCTIONS:
            self._fail(place, f"{word} is a function. Write {word}(...)")
        else:
            self._fail(place, f"{word[:40]} is not defined here. {_nearest(word, self._names)}")

    def _call(self, place: int, function: str) -> None:
        if function not in FUNCTIONS:
            hint = "Multiply with *" if function in self._names else _nearest(function, FUNCTIONS)
            self._fail(place, f"{function[:40]} is not a function. {hint}")
        count = 1
        wanted = FUNCTIONS[function]
        self._sum()
        while self.take(","):
            self._sum()
            count += 1
        self._close(place + 1)
        if count != wanted and (wanted or count < 2):
            needed = {1: "one argument", 2: "two arguments", None: "two or more arguments"}[wanted]
            self._fail(place, f"{function} takes {needed}, not {count}")
        self._steps += [(function, count)] if wanted else [(function, 2)] * (count - 1)

    def _close(self, opening: int) -> None:
        if self._next == len(self._tokens):
            self._fail(opening, "this bracket is never closed")
        if not self.take(")"):
            self._unexpected("an operator or )")

    def _word(self, place: int) -> str:
        return self._tokens[place][0].lstrip() if place < len(self._tokens) else ""

    def _unexpected(self, wanted: str) -> NoReturn:
        word = self._word(self._next)
        hint = f". {_HINTS[word]}" if word in _HINTS else ""
        if word == "(" or word in self._names or word in FUNCTIONS:
            hint = ". Multiply with *"
        found = repr(word[:40]) if word else "the end"
        self._fail(self._next, f"expected {wanted}, found {found}{hint}")

    def _fail(self, place: int, cause: str) -> NoReturn:
        ends = self._tokens[place].end() if place < len(self._tokens) else len(self._text)
        column = ends - len(self._word(place))
        nearby = self._text[max(column - 20, 0) : column + 20].strip()
        raise ExpressionError(f"column {column + 1}, near {nearby!r}: {cause}")


def _nearest(word: str, options: Collection[str]) -> str:
    nearest = [option for option in options if option.lower() == word.lower()]
    nearest += difflib.get_close_matches(word[:40], list(options), n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(options)[:400]}"
