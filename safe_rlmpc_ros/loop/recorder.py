"""A run's output folder, written as the run goes, in memory that does not grow."""

import csv
import json
from collections import Counter, deque
from pathlib import Path
from typing import IO, Any

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.loop.messages import Message, Proposal, Status, Verdict, is_stale
from safe_rlmpc_ros.loop.tick import VIOLATION, Tick, breaks_promise
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.storage import save_parameters
from safe_rlmpc_ros.problem.schema import Problem

COST_WINDOW = 400
COUNTS = (
    *("steps", "transitions", "violations", "breaches", "proposals", "updates_applied"),
    *("backtracks", "refusals", "v_hat_rises", "ticks_lost"),
)
STREAMS = ("trajectory.csv", "stability.csv", "events.jsonl")


class Recorder:
    """Call it with every protocol message. Without a folder it only counts.

    Args:
        problem: The plant.
        folder: Where `STREAMS`, `parameters.json` and `summary.json` go.
        append: Carry on the streams and counts that are in the folder, as after a restart.

    Attributes:
        counting: Turned off while samples that were already recorded come round again.
    """

    def __init__(self, problem: Problem, folder: Path | None = None, append: bool = False) -> None:
        self.problem, self.folder = problem, folder
        self.counts: Counter[str] = Counter(dict.fromkeys(COUNTS, 0))
        self.modes: Counter[str] = Counter()
        self.counting = True
        self._family = family_of(problem)
        self._predictor = self._family.predictor_type(problem)
        self.status: Status | None = None
        self._tick: Tick | None = None
        self._last_event: dict[type, tuple[int, str]] = {}
        self._costs: deque[float] = deque(maxlen=COST_WINDOW)
        self._margin: float | None = None
        self._files: list[IO[str]] = []
        if folder is not None:
            self._open(folder, append)

    def __call__(self, message: Message) -> None:
        """Record one message."""
        if isinstance(message, Tick):
            self._on_tick(message)
        elif isinstance(message, Status):
            self._on_status(message)
        elif isinstance(message, (Proposal, Verdict)):
            self._on_decision(message)

    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` holds."""
        status, confidence = self.status, self.problem.noise.confidence
        return {
            "problem": self.problem.name,
            **self.counts,
            "modes": dict(self.modes),
            "version": status.version if status else 0,
            "least_margin": self._margin,
            "final_cost": sum(self._costs) / len(self._costs) if self._costs else None,
            "escape_bound": status.evidence.escape_bound(confidence) if status else 1.0,
            "escape_confidence": confidence,
            **self._learned_model(),
        }

    def save(self, **extra: Any) -> None:
        """Write `parameters.json` and `summary.json`, the latter with any `extra` entries."""
        if self.folder is None:
            return
        for file in self._files:
            file.flush()
        if (status := self.status) is not None:
            path = self.folder / "parameters.json"
            save_parameters(path, self.problem, status.parameters, status.evidence, status.version)
        text = json.dumps({**self.summary(), **extra}, indent=1)
        write_atomically(self.folder / "summary.json", text + "\n")

    def close(self, **extra: Any) -> None:
        """Save, and close the streams."""
        self.save(**extra)
        for file in self._files:
            file.close()
        self._files = []

    def _learned_model(self) -> dict[str, Any]:
        if self.status is None or not self._family.learns_model:
            return {}
        theta = self.status.parameters
        return {"unknowns": self._family.unknowns(theta), "reopenings": theta.epoch}

    def _open(self, folder: Path, append: bool) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in STREAMS:
                if append:
                    _drop_partial_line(folder / name)
                self._files.append(
                    (folder / name).open("a" if append else "w", encoding="utf-8", newline="")
                )
        except OSError as error:
            raise SafeRlmpcError(f"{error.filename}: cannot be written: {error.strerror}") from None
        self._trajectory, self._stability = (
            csv.writer(f, lineterminator="\n") for f in self._files[:2]
        )
        states, inputs = self.problem.states, self.problem.inputs
        if not self._files[0].tell():
            self._trajectory.writerow(
                ["time", *map(_as_text, states + inputs), "cost", "version", "mode"]
            )
        if not self._files[1].tell():
            self._stability.writerow(
                ["time", "v_hat", "v_hat_bound", "margin", *(f"residual {name}" for name in states)]
            )
        if append:
            self._carry_on(folder / "summary.json")

    def _carry_on(self, path: Path) -> None:
        try:
            earlier = json.loads(path.read_text(encoding="utf-8"))
            self.counts.update({name: int(earlier[name]) for name in COUNTS})
            self.modes.update({mode: int(count) for mode, count in earlier["modes"].items()})
            self._margin = earlier["least_margin"] and float(earlier["least_margin"])
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return

    def _on_tick(self, tick: Tick) -> None:
        last, self._tick, counts = self._tick, tick, self.counts
        if not self.counting:
            return
        counts["steps"] += 1
        counts["transitions"] += tick.follows
        counts["violations"] += tick.margin < VIOLATION
        counts["breaches"] += tick.breach
        self.modes[tick.mode] += 1
        if last is not None:
            counts["ticks_lost"] += max(tick.sequence - last.sequence - 1, 0)
            if last.active == tick.active and not tick.breach:
                rises = breaks_promise(tick.v_hat, last.v_hat, tick.v_hat_bound, tick.cost)
                counts["v_hat_rises"] += rises
        self._costs.append(tick.cost)
        self._margin = tick.margin if self._margin is None else min(self._margin, tick.margin)
        if self._files:
            self._write_tick(tick)

    def _write_tick(self, tick: Tick) -> None:
        n = len(self.problem.states)
        numbers = [tick.time, *tick.state[:n].tolist(), *tick.action.tolist(), tick.cost]
        self._trajectory.writerow([*numbers, tick.version, tick.mode])
        residual = self._residual(tick).tolist() if tick.follows else [""] * n
        self._stability.writerow([tick.time, tick.v_hat, tick.v_hat_bound, tick.margin, *residual])
        if tick.breach:
            self._event("breach", tick.time, residual=residual)

    def _residual(self, tick: Tick) -> Array:
        system, n = self.problem.system, len(self.problem.states)
        acting = system.acting_input(tick.previous_state, tick.previous_action)
        self._predictor.expect(tick.previous_state[:n], acting)
        theta = (self.status or self._family.build()).parameters
        return self._predictor.explain(tick.state[:n], theta)[0]

    def _on_status(self, status: Status) -> None:
        known = self.status
        if is_stale(status, known):
            return
        self.status = status
        is_start = known is None or known.session != status.session
        if known is not None and not is_start:
            self.counts["updates_applied"] += status.version - known.version
            if known.orders.target.state.tolist() != (
                target := status.orders.target.state.tolist()
            ):
                self._event("target", status.time, target=target)
        if self._files and (known is None or is_start or known.key != status.key):
            kind = "start" if is_start else "switch"
            self._event(
                kind, status.time, version=status.version, parameters=status.parameters.as_dict()
            )

    def _on_decision(self, message: Proposal | Verdict) -> None:
        proposal = message if isinstance(message, Proposal) else message.proposal
        kind = "proposal" if isinstance(message, Proposal) else message.decision
        # Both are sent again until they are answered.
        if self._last_event.get(type(message)) == (proposal.key, kind):
            return
        self._last_event[type(message)] = (proposal.key, kind)
        details: dict[str, Any] = {"version": proposal.version, "alpha": proposal.alpha}
        if isinstance(message, Proposal):
            self.counts["proposals"] += 1
            details |= {"purpose": proposal.purpose, "td_error": proposal.td_error}
        elif kind in ("backtrack", "refused"):
            self.counts["backtracks" if kind == "backtrack" else "refusals"] += 1
            details["cause"] = message.cause
        else:
            return
        self._event(kind, self._tick.time if self._tick else 0.0, **details)

    def _event(self, kind: str, time: float, **details: Any) -> None:
        if self._files:
            entry = {"event": kind, "time": time, "step": self.counts["steps"], **details}
            self._files[2].write(json.dumps(entry) + "\n")


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _drop_partial_line(path: Path) -> None:
    """Cut off what a kill left of the last line, which would otherwise read as a wrong number."""
    if path.exists():
        with path.open("rb+") as file:
            start = max(file.seek(0, 2) - 2**24, 0)
            file.seek(start)
            file.truncate(start + file.read().rfind(b"\n") + 1)
