"""What a user may say about a table whose header does not settle its time or its signals."""

from collections.abc import Mapping
from dataclasses import dataclass, field

SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
NO_TIME = "none"


@dataclass(frozen=True)
class TableOptions:
    """The command line's options for a CSV file. A column is its header, or its number from 1.

    Attributes:
        time_column: The column of the time. `NO_TIME` says that rows are one sample time apart.
        time_unit: The time's unit, a key of `SECONDS_IN`.
        columns: The column of each signal, by the name of a state or an input, or `cost`.
    """

    time_column: str | None = None
    time_unit: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def words(self) -> list[str]:
        """Return the options as they are typed."""
        words = ["--time-column", self.time_column] if self.time_column else []
        words += ["--time-unit", self.time_unit] if self.time_unit else []
        for signal, header in self.columns.items():
            words += ["--column", f"{signal}={header}"]
        return words


NO_OPTIONS = TableOptions()
