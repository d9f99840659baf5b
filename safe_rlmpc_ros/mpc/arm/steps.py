"""Work that can be put down and taken up again: a generator that pauses between its steps."""

from collections.abc import Generator
from typing import TypeVar

Result = TypeVar("Result")
Steps = Generator[None, None, Result]


def finished(steps: Steps[Result]) -> Result:
    """Take all the steps that are left, and return the result."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value
