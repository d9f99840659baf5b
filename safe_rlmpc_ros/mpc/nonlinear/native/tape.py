"""Turns a CasADi function into the instructions that `tape.c` runs.

Nearly all of them become one kind, j a b + k c with numbers j and k, so the processor seldom
guesses the next kind wrongly. Each value is kept as a number times an instruction's result. A
product with a number then costs nothing, and results that differ only by a factor are found once.
Derivatives have many of those: an input and the disturbance that adds to it share all of theirs.
"""

import math
from collections import Counter
from typing import NamedTuple

import casadi
import numpy as np

from safe_rlmpc_ros.mpc.nonlinear.native.library import NotCompiledError

# As in `model.h`.
INSTRUCTION = np.dtype(
    [(name, np.int32) for name in ("operation", "result", "a", "b", "c", "unused")]
    + [("j", np.float64), ("k", np.float64)]
)
MULTIPLY_ADD = "MULTIPLY_ADD"
# Where a function jumps, the last bit of an argument can choose the side.
JUMPS = frozenset(
    ("LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "IF_ELSE_ZERO", "SIGN", "COPYSIGN", "ATAN2")
) | frozenset(("FLOOR", "CEIL", "FMOD", "REMAINDER"))
# A factor beyond this, or below its inverse, is multiplied out, lest anything overflow.
LARGEST_FACTOR = 1e20
# Factors that agree in so many bits differ only by rounding.
FACTOR_BITS = 49
NAMES = {getattr(casadi, name): name[3:] for name in dir(casadi) if name.startswith("OP_")}


class _Value(NamedTuple):
    """A factor times the result of the instruction at a place."""

    place: int
    factor: float = 1.0


class _Instruction(NamedTuple):
    """The `operands` are earlier ones' places, and `entry` is that of an input or an output."""

    operation: str
    operands: tuple[int, ...] = ()
    j: float = 1.0
    k: float = 1.0
    entry: int = 0


class Translation:
    """The instructions for a function of one dense column.

    Args:
        function: Made of `SX` symbols.
        operations: The names of what `tape.c` can do, in the order of their codes.

    Raises:
        NotCompiledError: If the function needs another operation.
    """

    def __init__(self, function: casadi.Function, operations: tuple[str, ...]) -> None:
        self._codes = {name: code for code, name in enumerate(operations)}
        self._instructions: list[_Instruction] = []
        self._places: dict[tuple[object, ...], int] = {}
        names = [NAMES[function.instruction_id(i)] for i in range(function.n_instructions())]
        # In a function with jumps only a sign is kept apart, which leaves the rounding as written.
        self._has_jumps = not JUMPS.isdisjoint(names)
        self._one = self._new(_Instruction("CONST", j=1.0))
        # Adding -0 changes nothing, not even the sign of a zero.
        self._zero = self._new(_Instruction("CONST", j=-0.0))
        self._read(function, names)
        self._merge_products()

    def code(self) -> tuple[list[tuple[float, ...]], int]:
        """Return the rows of `INSTRUCTION`, and how many slots they use."""
        last_use = self._last_uses()
        rows: list[tuple[float, ...]] = []
        slot_of = dict[int, int]()
        free = list[int]()
        count = 0
        for place, each in enumerate(self._instructions):
            is_output = each.operation == "OUTPUT"
            if not (is_output or place in last_use):
                continue
            slots = [slot_of[operand] for operand in each.operands]
            free += [slot_of[i] for i in sorted(set(each.operands)) if last_use[i] == place]
            if not is_output:
                slot_of[place] = free.pop() if free else count
                count = max(count, slot_of[place] + 1)
            result = each.entry if is_output else slot_of[place]
            a, b, c = ((slots or [each.entry]) * 3)[:3]
            rows.append((self._codes[each.operation], result, a, b, c, 0, each.j, each.k))
        return rows, count

    def _last_uses(self) -> dict[int, int]:
        """Return the last place that needs each result, for those that any output depends on."""
        last_use = dict[int, int]()
        for place, each in reversed(list(enumerate(self._instructions))):
            if each.operation == "OUTPUT" or place in last_use:
                for operand in each.operands:
                    last_use.setdefault(operand, place)
        return last_use

    def _read(self, function: casadi.Function, names: list[str]) -> None:
        values: dict[int, _Value] = {}
        for index, name in enumerate(names):
            sources = function.instruction_input(index)
            target = function.instruction_output(index)[-1]
            if name == "OUTPUT":
                place, factor = values[sources[0]]
                self._new(_Instruction(name, (place,), j=factor, entry=target))
            elif name == "INPUT":
                values[target] = _Value(self._new(_Instruction(name, entry=sources[1])))
            elif name == "CONST":
                values[target] = self._constant(function.instruction_constant(index))
            else:
                values[target] = self._applied(name, [values[source] for source in sources])

    def _applied(self, name: str, operands: list[_Value]) -> _Value:
        x = operands[0]
        y = operands[-1]
        if name in ("MUL", "SQ"):
            return self._product(x, y)
        if name in ("ADD", "SUB"):
            return self._sum(x, y if name == "ADD" else _Value(y.place, -y.factor))
        if name in ("NEG", "TWICE"):
            return self._scaled(x.place, x.factor * (-1 if name == "NEG" else 2))
        if name in ("DIV", "INV"):
            return self._quotient(x if name == "DIV" else _Value(self._one), y)
        if name == "FABS":
            return _Value(self._found(name, (x.place,)), abs(x.factor))
        if name not in self._codes:
            raise NotCompiledError(f"the equations use CasADi's operation {name}")
        return _Value(self._found(name, tuple(map(self._plain, operands))))

    def _product(self, x: _Value, y: _Value) -> _Value:
        first, second = sorted((x.place, y.place))
        if first != self._one:
            second = self._found(MULTIPLY_ADD, (first, second, self._zero))
        return self._scaled(second, x.factor * y.factor)

    def _quotient(self, x: _Value, y: _Value) -> _Value:
        place = x.place if y.place == self._one else self._found("DIV", (x.place, y.place))
        return self._scaled(place, x.factor / y.factor)

    def _sum(self, x: _Value, y: _Value) -> _Value:
        first, second = sorted((x, y))
        operands = (first.place, self._one, second.place)
        place = self._found(MULTIPLY_ADD, operands, k=second.factor / first.factor)
        return _Value(place, first.factor)

    def _constant(self, value: float) -> _Value:
        if self._is_factor(value):
            return _Value(self._one, value)
        return _Value(self._new(_Instruction("CONST", j=value)))

    def _scaled(self, place: int, factor: float) -> _Value:
        value = _Value(place, factor)
        return value if self._is_factor(factor) else _Value(self._plain(value))

    def _is_factor(self, number: float) -> bool:
        if self._has_jumps:
            return abs(number) == 1
        return 1 / LARGEST_FACTOR < abs(number) < LARGEST_FACTOR

    def _plain(self, value: _Value) -> int:
        """Return the place of a result that is the whole value."""
        if value.factor == 1:
            return value.place
        return self._found(MULTIPLY_ADD, (value.place, self._one, self._zero), j=value.factor)

    def _merge_products(self) -> None:
        """Let a sum work out one of its terms, if that is a product which nothing else needs."""
        instructions = self._instructions
        uses = Counter(operand for each in instructions for operand in each.operands)

        def is_private_product(place: int) -> bool:
            each = instructions[place]
            is_product = each.operation == MULTIPLY_ADD and each.operands[2] == self._zero
            return is_product and uses[place] == 1

        for place, each in enumerate(instructions):
            if each.operation != MULTIPLY_ADD or each.operands[1] != self._one:
                continue
            terms = (_Value(each.operands[0], each.j), _Value(each.operands[2], each.k))
            for merged, other in (terms, terms[::-1]):
                if is_private_product(merged.place):
                    product = instructions[merged.place]
                    instructions[place] = _Instruction(
                        MULTIPLY_ADD,
                        operands=(*product.operands[:2], other.place),
                        j=merged.factor * product.j,
                        k=other.factor,
                    )
                    break

    def _found(
        self, operation: str, operands: tuple[int, ...], j: float = 1.0, k: float = 1.0
    ) -> int:
        """Return the place of an instruction, which is added unless an earlier one does as well."""
        key = (operation, operands, _rounded(j), _rounded(k))
        if key not in self._places:
            self._places[key] = self._new(_Instruction(operation, operands, j, k))
        return self._places[key]

    def _new(self, instruction: _Instruction) -> int:
        self._instructions.append(instruction)
        return len(self._instructions) - 1


def _rounded(factor: float) -> float:
    if factor == 1:
        return factor
    mantissa, exponent = math.frexp(factor)
    return math.ldexp(round(math.ldexp(mantissa, FACTOR_BITS)), exponent - FACTOR_BITS)
