"""A run's counts, events and summary, taken from its messages in memory that does not grow."""

import json
import math
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.loop.health.escape import EscapeClaim, escape_claim, withheld
from safe_rlmpc_ros.loop.protocol.messages import (
    Briefing,
    Message,
    Orders,
    Proposal,
    Status,
    Verdict,
    is_stale,
)
from safe_rlmpc_ros.loop.protocol.tick import Tick, breaks_promise
from safe_rlmpc_ros.loop.record.arrival import ArrivalLog
from safe_rlmpc_ros.loop.record.folder import CHECKPOINT, SUMMARY
from safe_rlmpc_ros.loop.record.judgement import Judgement
from safe_rlmpc_ros.loop.record.lost_ticks import Join, lost_after_restart
from safe_rlmpc_ros.loop.record.recount import COUNT_OF_EVENT, recount
from safe_rlmpc_ros.loop.record.scene_log import SceneLog
from safe_rlmpc_ros.loop.record.streams import RunStreams
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.mpc.storage import save_parameters
from safe_rlmpc_ros.problem.schema import Problem

COST_WINDOW = 400
COUNTS = (
    "steps",
    "transitions",
    "violations",
    "breaches",
    "proposals",
    "updates_applied",
    "backtracks",
    "refusals",
    "v_hat_rises",
    "ticks_lost",
)
# These counts are only there once a run has something to put in them.
FILTER_COUNTS = ("filtered_samples", "interventions")
TRIAL_COUNTS = ("steps_kept", "steps_taken_back")
PROOF_COUNTS = ("unproved", "undecided")
RESTART_COUNTS = ("supervisor_kills", "summaries_lost")
SCENE_COUNTS = ("unmet_samples", "scene_violations")
OPTIONAL_COUNTS = (*FILTER_COUNTS, *TRIAL_COUNTS, *PROOF_COUNTS, *RESTART_COUNTS, *SCENE_COUNTS)
KILLED = (
    "the last supervisor in this folder ended without saving. The counts were brought up to date "
    "from its tables, and the samples that nobody recorded are in ticks_lost"
)
SUMMARY_LOST = (
    f"{SUMMARY} could not be read, so the counts were rebuilt from the tables, as far as they go"
)


def cost_window(problem: Problem) -> int:
    """Return how many samples the final cost is the mean of: whole cycles of any schedule."""
    cycle = problem.simulation.cycle or 1
    return math.ceil(COST_WINDOW / cycle) * cycle


class Recorder:
    """Call it with every protocol message. Without a folder it only counts.

    Args:
        problem: The plant.
        folder: Where `STREAMS`, `parameters.json` and `summary.json` go.
        append: Carry on the streams and counts that are in the folder, as after a restart.
        judge: Says whether a sample kept its limits and its scene. A simulated plant's own
            judges by the truth, and by default the controller is believed.
        is_live: Write so that another recorder can carry on after a kill, as `append` does too.

    Attributes:
        counting: Turned off while samples that were already recorded come round again.
        warnings: What was wrong with the run that it carries on.
    """

    def __init__(
        self,
        problem: Problem,
        folder: Path | None = None,
        append: bool = False,
        judge: Callable[[Tick], Judgement] = Judgement.of,
        is_live: bool = False,
    ) -> None:
        self.problem = problem
        self.folder = folder
        self._judge = judge
        self._scene = SceneLog()
        self.counts: Counter[str] = Counter(dict.fromkeys(COUNTS, 0))
        if not problem.cost.is_quadratic:
            self.counts.update(dict.fromkeys(TRIAL_COUNTS, 0))
        self.counts.update(dict.fromkeys(family_of(problem).estimation.labels, 0))
        self.modes: Counter[str] = Counter()
        self.counting = True
        self._family = family_of(problem)
        self._predictor = self._family.estimation.predictor()
        self.status: Status | None = None
        self._tick: Tick | None = None
        self._orders: Orders | None = None
        self._last_event: dict[type, tuple[int, str]] = {}
        self._costs: deque[float] = deque(maxlen=cost_window(problem))
        self._margin: float | None = None
        self._arrival = ArrivalLog(problem)
        self.warnings: list[str] = []
        self._is_live = is_live or append
        self._join: Join | None = None
        self._earlier_join: Join | None = None
        self._streams: RunStreams | None = None
        if folder is not None:
            self._streams = RunStreams(problem, folder, append, self._is_live)
            if append:
                self._resume(folder)

    def __call__(self, message: Message) -> None:
        """Record one message."""
        if self.counting or not isinstance(message, Tick):
            self._arrival(message)
        if isinstance(message, Tick):
            self._on_tick(message)
        elif isinstance(message, Status):
            self._on_status(message)
        elif isinstance(message, (Proposal, Verdict)):
            self._on_decision(message)
        if isinstance(message, (Briefing, Status)) and not self.problem.cost.is_quadratic:
            self._on_orders(message.orders)

    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` holds."""
        status = self.status
        claim = self.escape_claim()
        return {
            "problem": self.problem.name,
            "simulated": bool(status and status.evidence.is_simulated),
            **self.counts,
            "modes": dict(self.modes),
            "proved_share": self._proved_share(),
            "version": status.version if status else 0,
            "least_margin": self._margin,
            **self._scene.summary(),
            "final_cost": sum(self._costs) / len(self._costs) if self._costs else None,
            "escape_bound": claim.bound,
            "escape_confidence": self.problem.noise.confidence,
            "escape_premise": claim.premise,
            **self._arrival.summary(),
            **self._learned_model(),
            **self._learned_tuning(),
        }

    def escape_claim(self) -> EscapeClaim:
        """Return the escape bound after the latest sample, if its premise stands."""
        status = self.status
        if status is None:
            return withheld("no controller was heard")
        return escape_claim(self.problem, status.evidence, status.parameters, self._tick)

    def save(self, **extra: Any) -> None:
        """Write `parameters.json` and `summary.json`, the latter with any `extra` entries."""
        if self.folder is None:
            return
        if self._streams is not None:
            self._streams.flush()
        self._scene.save(self.folder)
        status = self.status
        if status is not None:
            path = self.folder / CHECKPOINT
            theta = status.proven_parameters(self.problem)
            save_parameters(path, self.problem, theta, status.evidence, status.version)
        text = json.dumps({**self.summary(), **extra}, indent=1)
        write_atomically(self.folder / SUMMARY, text + "\n")

    def close(self, **extra: Any) -> None:
        """Save, and close the streams."""
        try:
            self.save(**extra)
            self.leave()
        finally:
            self.abandon()

    def leave(self) -> None:
        """Note that the record ends here on purpose, and that all of it was saved."""
        if self._join is not None and self._tick is not None:
            self._event("leave", self._tick.time)

    def abandon(self) -> None:
        """Close the streams, and save nothing more."""
        streams = self._streams
        self._streams = None
        if streams is not None:
            streams.close()

    def _proved_share(self) -> float | None:
        planned = self.modes[Mode.OPTIMAL] + self.modes[Mode.BACKUP]
        steps = self.counts["steps"]
        return (planned - self.counts["unproved"]) / steps if steps else None

    def _learned_model(self) -> dict[str, Any]:
        if self.status is None:
            return {}
        return self._family.learning.summary(self.status.parameters)

    def _learned_tuning(self) -> dict[str, Any]:
        if self.status is None or self.problem.cost.is_quadratic:
            return {}
        tuning = self.status.orders.proven or self.status.parameters.tuning(self.problem)
        return {name: values.tolist() for name, values in vars(tuning).items()}

    def _resume(self, folder: Path) -> None:
        earlier = recount(self.problem, folder, (*COUNTS, *OPTIONAL_COUNTS))
        self.counts.update(earlier.counts)
        self.modes.update(earlier.modes)
        self._margin = earlier.least_margin
        self._earlier_join = earlier.join
        self._scene.least_clearance = earlier.least_clearance
        self._scene.resume(folder)
        for has_happened, kind, warning in (
            (earlier.was_killed, "killed", KILLED),
            (earlier.is_summary_lost, "summary_lost", SUMMARY_LOST),
        ):
            if has_happened:
                self.counts[COUNT_OF_EVENT[kind]] += 1
                self.warnings.append(warning)
                # The supervisor must start even on a full disk, which its next save reports.
                with suppress(OSError):
                    self._event(kind, 0.0)

    def _count_lost(self, tick: Tick, last: Tick | None) -> None:
        """Count the samples before `tick` that nobody recorded."""
        if last is not None:
            self.counts["ticks_lost"] += max(tick.sequence - last.sequence - 1, 0)
        elif self._earlier_join is not None:
            self.counts["ticks_lost"] = lost_after_restart(self._earlier_join, self._join_at(tick))

    def _note_join(self, tick: Tick, last: Tick | None) -> None:
        """Leave what a successor needs to count its gap, whenever the controller is a new one."""
        is_same_count = last is not None and tick.sequence > last.sequence
        if is_same_count and self._join is not None and self._join.session == self._session:
            return
        self._join = self._join_at(tick)
        self._event("join", tick.time, **vars(self._join))

    def _join_at(self, tick: Tick) -> Join:
        return Join(
            session=self._session,
            sequence=tick.sequence,
            step=self.counts["steps"],
            ticks_lost=self.counts["ticks_lost"],
        )

    @property
    def _session(self) -> int | None:
        return None if self.status is None else self.status.session

    def _on_tick(self, tick: Tick) -> None:
        last = self._tick
        self._tick = tick
        counts = self.counts
        if not self.counting:
            return
        self._count_lost(tick, last)
        if self._is_live:
            self._note_join(tick, last)
        judgement = self._judge(tick)
        margin = judgement.margin
        counts["steps"] += 1
        counts["transitions"] += tick.follows
        counts["violations"] += judgement.is_violation
        counts["breaches"] += tick.breach
        counts.update(tick.proof_labels)
        if tick.desired is not None:
            counts["filtered_samples"] += 1
            counts["interventions"] += tick.is_intervention
        self._note_scene(tick, judgement)
        self.modes[tick.mode] += 1
        if last is not None and last.active == tick.active and not tick.breach:
            rises = breaks_promise(tick.v_hat, last.v_hat, tick.v_hat_bound, tick.cost)
            counts["v_hat_rises"] += bool(rises)
        if not math.isnan(tick.cost):
            self._costs.append(tick.cost)
        self._margin = margin if self._margin is None else min(self._margin, margin)
        if self._streams is not None:
            residual = self._residual(tick) if tick.follows else None
            self._streams.write_sample(tick, counts["steps"] - 1, judgement, residual)
            if tick.breach:
                cells = [""] * len(self.problem.states) if residual is None else residual.tolist()
                self._event("breach", tick.time, residual=cells)

    def _note_scene(self, tick: Tick, judgement: Judgement) -> None:
        if tick.unmet:
            self.counts["unmet_samples"] += 1
        if judgement.broken:
            self.counts["scene_violations"] += 1
        for kind, name in self._scene.note(tick, judgement):
            self._event(kind, tick.time, name=name)

    def _residual(self, tick: Tick) -> Array:
        system = self.problem.system
        n = len(self.problem.states)
        acting = system.acting_input(tick.previous_state, tick.previous_action)
        self._predictor.expect(tick.previous_state[:n], acting)
        theta = (self.status or self._family.build()).parameters
        return self._predictor.explain(tick.state[:n], theta).residual

    def _on_status(self, status: Status) -> None:
        known = self.status
        if is_stale(status, known):
            return
        self.status = status
        if status.scene is not None and self._streams is not None and self.counting:
            self._scene.keep(self.counts["steps"], status.time, status.scene)
        is_start = known is None or known.session != status.session
        if known is not None and not is_start:
            self.counts["updates_applied"] += status.version - known.version
            target = status.orders.target.state.tolist()
            if target != known.orders.target.state.tolist():
                self._event("target", status.time, target=target)
        if self._streams and (known is None or is_start or known.key != status.key):
            kind = "start" if is_start else "switch"
            self._event(
                kind, status.time, version=status.version, parameters=status.parameters.as_dict()
            )

    def _on_orders(self, orders: Orders) -> None:
        """Record how each trial ends."""
        known = self._orders
        if known is not None and orders.revision <= known.revision:
            return
        self._orders = orders
        time = self._tick.time if self._tick else 0.0
        if known is None or known.proven is None:
            return
        if orders.restore == "revert" and known.restore != "revert":
            self.counts["steps_taken_back"] += 1
            self._event("taken_back", time)
        elif orders.proven != known.proven and not orders.restore:
            self.counts["steps_kept"] += 1
            self._event("kept", time)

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
        if self._streams is not None:
            entry = {"event": kind, "time": time, "step": self.counts["steps"], **details}
            self._streams.write_event(entry)
