"""What a run keeps of its scene: the least clearance, and a history of bounded size."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.files import read_text, write_atomically
from safe_rlmpc_ros.loop.protocol.snapshot import MAX_LENGTH, Snapshot
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.folder import SCENES
from safe_rlmpc_ros.loop.record.judgement import Judgement

MAX_SNAPSHOTS = 128
# A long run's history is thinned to this many characters, too.
MAX_HISTORY = 2**21
FORMAT = 1


class SceneLog:
    """Call `note` for each sample, and `keep` for each snapshot.

    Whenever the history is full, every other snapshot is dropped and later ones are kept half as
    often. So it always spans the whole run.

    Attributes:
        least_clearance: In metres, and true where the truth is known. Infinite without an obstacle.
    """

    def __init__(self) -> None:
        self.least_clearance = math.inf
        self._names: dict[str, tuple[str, ...]] = {"unmet": (), "broken": ()}
        # Each snapshot's step, and its JSON.
        self._history: list[tuple[int, str]] = []
        self._spacing = 1
        self._is_saved = True

    def note(self, tick: Tick, judgement: Judgement) -> list[tuple[str, str]]:
        """Take in a sample, and return the kind and name of what is newly unmet or broken."""
        clearance = judgement.true_clearance
        if clearance is None:
            clearance = tick.clearance
        self.least_clearance = min(self.least_clearance, clearance)
        before = self._names
        self._names = {"unmet": tick.unmet, "broken": judgement.broken}
        return [
            (kind, name)
            for kind, names in self._names.items()
            for name in names
            if name not in before[kind]
        ]

    def keep(self, step: int, time: float, snapshot: Snapshot) -> None:
        """Add the snapshot of the trajectory's row `step`, if one is due."""
        if self._history and step < self._history[-1][0] + self._spacing:
            return
        entry = {"step": step, "time": time, **snapshot.as_dict()}
        self._history.append((step, json.dumps(entry, separators=(",", ":"))))
        self._is_saved = False
        size = sum(len(text) for _, text in self._history)
        if len(self._history) > MAX_SNAPSHOTS or size > MAX_HISTORY:
            self._history = self._history[::2]
            self._spacing = self._mean_spacing()

    def save(self, folder: Path) -> None:
        """Write the history, if it has changed."""
        if self._is_saved:
            return
        entries = ",\n".join(text for _, text in self._history)
        write_atomically(folder / SCENES, f'{{"format": {FORMAT}, "scenes": [\n{entries}\n]}}\n')
        self._is_saved = True

    def resume(self, folder: Path) -> None:
        """Go on from the folder's history. One that is damaged is begun again."""
        with suppress(LogError):
            entries = read_scenes(folder)
            self._history = [
                (each["step"], json.dumps(each, separators=(",", ":"))) for each in entries
            ]
            self._spacing = self._mean_spacing()

    def summary(self) -> dict[str, float]:
        """Return the summary's entry, if there was anything to keep clear of."""
        return {"least_clearance": self.least_clearance} if self.least_clearance < math.inf else {}

    def _mean_spacing(self) -> int:
        if len(self._history) < 2:
            return self._spacing
        return max((self._history[-1][0] - self._history[0][0]) // (len(self._history) - 1), 1)


def read_scenes(folder: Path) -> list[dict[str, Any]]:
    """Return the entries of a folder's history, each with a whole `step`. It need not have one.

    Raises:
        LogError: If the file is malformed.
    """
    path = folder / SCENES
    if not path.exists():
        return []
    text = read_text(path, 2 * (MAX_HISTORY + MAX_LENGTH), LogError)
    try:
        return [{**entry, "step": int(entry["step"])} for entry in json.loads(text)["scenes"]]
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise LogError(f"{path}: not a history of scenes: {error!r}") from None
