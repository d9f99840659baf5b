"""Counting the samples that nobody recorded, also across a restart of the recorder."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Join:
    """Ties a row of the trajectory to a controller's own count of its samples.

    Attributes:
        session: That controller's, if a status had named it.
        sequence: Of the tick in that row.
        step: The row.
        ticks_lost: The count at that row.
    """

    session: int | None
    sequence: int
    step: int
    ticks_lost: int


def lost_after_restart(earlier: Join, first: Join) -> int:
    """Return the run's whole count of lost ticks, at a restarted recorder's first tick.

    Args:
        earlier: The last join that the recorder before it wrote.
        first: That first tick, with the count as it was saved.
    """
    expected = earlier.sequence + first.step - earlier.step
    sessions = {earlier.session, first.session} - {None}
    if len(sessions) > 1 or first.sequence < expected:
        # Another controller has started since, and it counts from zero.
        return first.ticks_lost + first.sequence
    return earlier.ticks_lost + first.sequence - expected
