"""Text on its way to a terminal, a comment, a label or a ROS message."""

from collections.abc import Sequence


def printable(text: str, stand_in: str = "?") -> str:
    """Return one line without control characters, which a user's or a sender's text may hold."""
    return "".join(letter if letter.isprintable() else stand_in for letter in text)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a table's lines, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    ]


def counted(number: int, noun: str, plural: str = "") -> str:
    """Return, say, "1 step" or "3,000 steps"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def percent(share: float) -> str:
    """Return a share as a percentage with two significant digits or more."""
    return f"{100 * share:.2g}%" if abs(share) < 0.1 else f"{100 * share:,.0f}%"


def sentence(text: str) -> str:
    """Return a clause with a capital and a full stop."""
    return f"{text[:1].upper()}{text[1:]}."
