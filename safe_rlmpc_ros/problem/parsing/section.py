"""Typed access to one mapping of a problem file, with errors that name the place and the cause."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen, symmetric
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.equations.expressions import ExpressionError
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.parsing.notation import as_lists, constant

LARGEST_NUMBER = 1e15
MAX_ROWS = 1000
REQUIRED: Any = object()
# How many entries a list has, or their names, by which they may then be given too.
Entries = int | Sequence[str]


class Section:
    """A mapping whose keys are all known. A key set to `null` counts as absent."""

    def __init__(self, document: Document, path: str, data: Any, keys: Sequence[str]) -> None:
        self.document = document
        self._path = path
        self._data = {} if data is None else data
        if not isinstance(self._data, dict):
            raise document.error(path, f"expected keys ({', '.join(keys)}), found {_show(data)}")
        for key in self._data:
            if key not in keys:
                raise self.error(key, f"unknown key. {suggestion(str(key), keys)}")

    def __contains__(self, key: str) -> bool:
        return self._data.get(key) is not None

    def __iter__(self) -> Iterator[str]:
        return filter(self.__contains__, self._data)

    def place(self, key: str) -> str:
        """Return the dotted path of `key`."""
        return f"{self._path}.{key}" if self._path else key

    def error(self, key: str, cause: str) -> ProblemError:
        """Return an error about `key`."""
        return self.document.error(self.place(key), cause)

    def raw(self, key: str, default: Any = REQUIRED) -> Any:
        """Return the unchecked value."""
        if key in self:
            value = self._data[key]
            return value.tolist() if isinstance(value, np.ndarray) else value
        if default is REQUIRED:
            raise self.error(key, "this key is required, and is missing")
        return default

    def section(self, key: str, keys: Sequence[str], default: Any = None) -> Section:
        """Return the mapping under `key`."""
        return Section(self.document, self.place(key), self.raw(key, default), keys)

    def text(self, key: str, default: Any = REQUIRED) -> str:
        """Return one non-empty line of text."""
        return self._text(key, self.raw(key, default))

    def texts(self, key: str) -> tuple[str, ...]:
        """Return a non-empty list of texts. One may stand alone."""
        values = self.raw(key)
        values = [values] if isinstance(values, str) else values
        if not isinstance(values, (list, tuple)) or not values:
            raise self.error(key, f"expected a list such as [a, b], found {_show(values)}")
        return tuple(self._text(key, value) for value in values)

    def choice(self, key: str, options: Sequence[str], default: str | None = None) -> str:
        """Return one of `options`, written in any letter case. The default is the first."""
        value = self.text(key, default or options[0])
        if value.lower() not in options:
            raise self.error(key, f"{value!r} is not an option. {suggestion(value, options)}")
        return value.lower()

    def flag(self, key: str, default: bool) -> bool:
        """Return `true` or `false`."""
        value = self.raw(key, default)
        if not isinstance(value, bool):
            raise self.error(key, f"expected true or false, found {_show(value)}")
        return value

    def number(
        self,
        key: str,
        default: Any = REQUIRED,
        within: tuple[float, float] = (-math.inf, math.inf),
        ends: str = "[]",
    ) -> float:
        """Return a finite number in the interval `within`.

        `ends` gives the interval's brackets: "[]" includes both ends, and "(]" only the upper.
        """
        value = self._number(key, self.raw(key, default))
        low, high = within
        on_open_end = (value == low and ends[0] == "(") or (value == high and ends[1] == ")")
        if not low <= value <= high or on_open_end:
            raise self.error(key, f"{value:g} is outside {ends[0]}{low:g}, {high:g}{ends[1]}")
        return value

    def integer(self, key: str, default: Any, within: tuple[int, int]) -> int:
        """Return a whole number in the closed interval `within`."""
        value = self._number(key, self.raw(key, default))
        if not value.is_integer():
            raise self.error(key, f"expected a whole number, found {value:g}")
        if not within[0] <= value <= within[1]:
            raise self.error(key, f"{value:.0f} is outside the limits, {within[0]} to {within[1]}")
        return int(value)

    def listed(self, key: str, default: Any = REQUIRED) -> Any:
        """Return the unchecked value, with MATLAB's notation turned into lists."""
        return self._as_lists(key, self.raw(key, default))

    def vector(self, key: str, entries: Entries, default: Any = REQUIRED) -> Array:
        """Return finite numbers, shape (size,)."""
        return frozen([self._number(key, value) for value in self._entries(key, entries, default)])

    def bounds(self, key: str, entries: Entries, unbounded: float) -> Array:
        """Return limits, shape (size,), in which `null` and `inf` become `unbounded`."""
        size = entries if isinstance(entries, int) else len(entries)
        given = self._entries(key, entries, default=[None] * size)
        values = [self._evaluated(key, value) for value in given]
        open_sides = (None, math.inf, unbounded)
        return frozen(
            [unbounded if value in open_sides else self._number(key, value) for value in values]
        )

    def matrix(self, key: str, rows: int | None, columns: int) -> Array:
        """Return finite numbers, shape (rows, columns). `None` allows any number of rows."""
        values = self.listed(key)
        is_flat = isinstance(values, (list, tuple)) and not any(map(_is_list, values))
        if is_flat and columns > 1 and rows in (1, None) and len(values) == columns:
            values = [values]
        matrix = []
        for number, row in enumerate(self._list(key, values, rows, "rows"), start=1):
            entries = self._list(key, row, columns, f"numbers in row {number}")
            matrix.append([self._number(key, entry) for entry in entries])
        return frozen(matrix)

    def weight(self, key: str, names: Sequence[str]) -> Array:
        """Return a positive semidefinite matrix, shape (size, size). A list is its diagonal."""
        values = self.listed(key)
        size = len(names)
        if isinstance(values, (list, tuple)) and any(map(_is_list, values)):
            weight = self.matrix(key, size, size)
        else:
            weight = np.diag(self.vector(key, names))
        unit = np.sqrt(np.where(np.diag(weight) > 0, np.diag(weight), 1.0))
        balanced = weight / np.outer(unit, unit)
        if not np.allclose(balanced, balanced.T, rtol=0, atol=1e-9):
            raise self.error(key, "a weight matrix must be symmetric")
        if np.diag(weight).min() < 0 or np.linalg.eigvalsh(balanced)[0] < -1e-9:
            raise self.error(key, "a weight must be positive semidefinite, or cost has no minimum")
        return frozen(symmetric(weight))

    def _entries(self, key: str, entries: Entries, default: Any) -> Sequence[Any]:
        """Return a vector's unchecked entries, given by name, as a row or as a column."""
        if not isinstance(entries, int) and isinstance(self.raw(key, default), dict):
            named = self.section(key, entries)
            defaults = [REQUIRED] * len(entries) if default is REQUIRED else default
            return [named.raw(name, each) for name, each in zip(entries, defaults, strict=True)]
        values = self.listed(key, default)
        if _is_list(values) and all(_is_list(row) and len(row) == 1 for row in values):
            values = [row[0] for row in values]
        size = entries if isinstance(entries, int) else len(entries)
        return self._list(key, values, size, "numbers")

    def _as_lists(self, key: str, value: Any) -> Any:
        try:
            return as_lists(value)
        except ExpressionError as error:
            raise self.error(key, f"{error}.") from None

    def _list(self, key: str, values: Any, size: int | None, what: str) -> Sequence[Any]:
        """Return `values` as a list of `size` entries. `what` names them in an error."""
        values = self._as_lists(key, values)
        if not _is_list(values):
            if size == 1:
                return [values]
            raise self.error(key, f"expected a list of {what}, found {_show(values)}")
        if len(values) == 0 or size not in (None, len(values)):
            is_too_long = size and len(values) > size
            hint = _decimal_comma_hint(values) if is_too_long else ""
            raise self.error(key, f"expected {size or 'some'} {what}, found {len(values)}.{hint}")
        return list(values)

    def _evaluated(self, key: str, value: Any) -> Any:
        """Return the number that a text such as `pi/4` stands for, and any other value as it is."""
        if not isinstance(value, str):
            return value
        if re.search(r"^[^(]*\d,\d|^0\d", value):
            hint = "If that is part of a decimal comma, write a point"
        elif re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", value):
            hint = "Write numbers without quotes"
        else:
            try:
                return constant(value)
            except ExpressionError as error:
                hint = f"Write it without a unit, or as a formula of numbers and pi: {error}"
        raise self.error(key, f"expected a number, found {_show(value)}. {hint}.")

    def _number(self, key: str, value: Any) -> float:
        value = self._evaluated(key, value)
        if isinstance(value, bool) or not isinstance(value, (int, float, np.number)):
            hint = _decimal_comma_hint(value) if isinstance(value, list) else ""
            raise self.error(key, f"expected a number, found {_show(value)}.{hint}")
        number = float(value)
        if not abs(number) <= LARGEST_NUMBER:
            raise self.error(key, f"{value} is not a finite number below {LARGEST_NUMBER:g}")
        return number

    def _text(self, key: str, value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, (str, int, float)):
            raise self.error(key, f"expected text, found {_show(value)}")
        text = str(value).strip()
        if not text or re.search(r"[\x00-\x1f\x7f]", text):
            raise self.error(key, f"expected one line of text, found {_show(value)}")
        return text


def _is_list(value: Any) -> bool:
    return isinstance(value, (list, tuple, np.ndarray))


def _decimal_comma_hint(values: Sequence[Any]) -> str:
    """Return a hint if a list has whole numbers, which is how YAML reads `0,5`."""
    has_whole_numbers = any(type(value) is int for value in values)
    return " Decimals are written with a point, not a comma." if has_whole_numbers else ""


def _show(value: Any) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggestion(word: str, options: Sequence[str]) -> str:
    """Return a sentence that offers the option nearest to `word`, or else all of them."""
    by_lower_case = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]}?"
    return f"Choose from {', '.join(options)}."
