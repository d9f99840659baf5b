"""Turns a CasADi function into the instructions that `tape.c` runs.

Nearly all of them become one kind, a b ± c. A product is then merged with the sum that uses it,
and the processor seldom guesses the next kind wrongly.
"""

from collections import Counter
from dataclasses import dataclass

import casadi

from safe_rlmpc_ros.mpc.nonlinear.native.library import NotCompiledError

MULTIPLY_ADD = "MULTIPLY_ADD"
# An instruction's place, and whether its result is meant negated.
Signed = tuple[int, bool]


@dataclass(slots=True)
class _Instruction:
    """The `operands` are earlier ones' places. `detail` is an index, or 1 to subtract c."""

    operation: str
    operands: tuple[int, ...] = ()
    detail: int = 0


class Translation:
    """The instructions for a function of one dense column.

    Args:
        function: Made of `SX` symbols.
        operations: The names of what `tape.c` can do, in the order of their codes.

    Attributes:
        constants: What the `CONST` instructions refer to.

    Raises:
        NotCompiledError: If the function needs another operation.
    """

    def __init__(self, function: casadi.Function, operations: list[str]) -> None:
        self._codes = {name: code for code, name in enumerate(operations)}
        self._instructions: list[_Instruction] = []
        self.constants: list[float] = []
        self._one = self._constant(1.0)
        # Adding -0 changes nothing, not even the sign of a zero.
        self._zero = self._constant(-0.0)
        self._read(function)
        self._merge_products()

    def code(self) -> tuple[list[tuple[int, ...]], int]:
        """Return rows of (operation, detail, result, a, b, c) on slots, and how many slots."""
        last_use = {
            operand: place
            for place, each in enumerate(self._instructions)
            for operand in each.operands
        }
        rows: list[tuple[int, ...]] = []
        slot_of = dict[int, int]()
        free = list[int]()
        count = 0
        for place, each in enumerate(self._instructions):
            if place not in last_use and each.operation != "OUTPUT":
                continue
            slots = [slot_of[operand] for operand in each.operands]
            free += [slot_of[i] for i in sorted(set(each.operands)) if last_use[i] == place]
            if each.operation != "OUTPUT":
                slot_of[place] = free.pop() if free else count
                count = max(count, slot_of[place] + 1)
            a, b, c = ((slots or [0]) * 3)[:3]
            rows.append((self._codes[each.operation], each.detail, slot_of.get(place, 0), a, b, c))
        return rows, count

    def _read(self, function: casadi.Function) -> None:
        names = {getattr(casadi, name): name[3:] for name in dir(casadi) if name.startswith("OP_")}
        values: dict[int, Signed] = {}
        for index in range(function.n_instructions()):
            name = names[function.instruction_id(index)]
            sources = function.instruction_input(index)
            target = function.instruction_output(index)[-1]
            if name == "OUTPUT":
                self._add(name, (self._plain(values[sources[0]]),), target)
            elif name == "INPUT":
                values[target] = self._add(name, (), sources[1]), False
            elif name == "CONST":
                values[target] = self._constant(function.instruction_constant(index)), False
            else:
                values[target] = self._applied(name, [values[source] for source in sources])

    def _applied(self, name: str, operands: list[Signed]) -> Signed:
        a, minus_a = operands[0]
        b, minus_b = operands[-1]
        if name == "NEG":
            return a, not minus_a
        if name in ("MUL", "SQ"):
            return self._add(MULTIPLY_ADD, (a, b, self._zero)), minus_a != minus_b
        if name in ("ADD", "SUB", "TWICE"):
            subtracts = (minus_a != minus_b) != (name == "SUB")
            return self._add(MULTIPLY_ADD, (a, self._one, b), subtracts), minus_a
        if name in ("DIV", "INV"):
            a, minus_a = (self._one, False) if name == "INV" else (a, minus_a)
            return self._add("DIV", (a, b)), minus_a != minus_b
        if name not in self._codes:
            raise NotCompiledError(f"the equations use CasADi's operation {name}")
        return self._add(name, tuple(map(self._plain, operands))), False

    def _merge_products(self) -> None:
        """Replace a b 1 ± c and c 1 + a b by a b ± c, wherever nothing else needs a b."""
        instructions = self._instructions
        uses = Counter(operand for each in instructions for operand in each.operands)

        def factors(place: int) -> tuple[int, ...] | None:
            each = instructions[place]
            is_product = each.operation == MULTIPLY_ADD and each.operands[2] == self._zero
            return each.operands[:2] if is_product and uses[place] == 1 else None

        for each in instructions:
            if each.operation == MULTIPLY_ADD and each.operands[1] == self._one:
                first, _, second = each.operands
                of_first = factors(first)
                of_second = None if each.detail else factors(second)
                if of_first:
                    each.operands = (*of_first, second)
                    instructions[first].operands = ()
                elif of_second:
                    each.operands = (*of_second, first)
                    instructions[second].operands = ()

    def _plain(self, value: Signed) -> int:
        place, is_negated = value
        return self._add("NEG", (place,)) if is_negated else place

    def _constant(self, value: float) -> int:
        self.constants.append(value)
        return self._add("CONST", (), len(self.constants) - 1)

    def _add(self, operation: str, operands: tuple[int, ...], detail: int = 0) -> int:
        self._instructions.append(_Instruction(operation, operands, int(detail)))
        return len(self._instructions) - 1
