"""One finding on a run, with its grade."""

from dataclasses import dataclass

GOOD = "good"
NEUTRAL = "neutral"
WARNING = "warning"
BAD = "bad"


@dataclass(frozen=True)
class Statement:
    """One finding. `grade` is `GOOD`, `NEUTRAL`, `WARNING` or `BAD`."""

    topic: str
    grade: str
    text: str
