"""The figures and faults behind the controller's diagnostics."""

import math
import time

from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.health.escape import escape_claim
from safe_rlmpc_ros.loop.health.faults import held_back_by
from safe_rlmpc_ros.loop.protocol.tick import VIOLATION, Tick
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.nodes.common.diagnostics import MEMORY, Diagnosis
from safe_rlmpc_ros.timing.sampler import Sample, Sampler

# The share of samples without a transition is averaged over about this many.
WINDOW = 50
MOST_HINDRANCES = 3


class Statistics:
    """Counts what the controller does. The solve time is the worst since the last `examine`."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.ticks = 0
        self._missed = 0
        self._late = 0
        self._transitions = 0
        self._breaches = 0
        self._violations = 0
        self._filtered = 0
        self._interventions = 0
        self._reported = 0
        self._proved = 0
        self._undecided = 0
        self._solve_time = 0.0
        self._share_without_transition = 0.0
        self.last_tick: Tick | None = None
        self._violated_at = -math.inf
        self._late_at = -math.inf

    def on_sample(self, sample: Sample, solve_time: float) -> None:
        """Count a sample that was acted on."""
        self.ticks += 1
        self._missed += sample.missed
        self._solve_time = max(self._solve_time, solve_time)
        has_none = float(not sample.follows)
        self._share_without_transition += (has_none - self._share_without_transition) / WINDOW

    def on_late_command(self) -> None:
        """Count a command that the plant may not have had for the whole of its sample."""
        self._late += 1
        self._late_at = time.monotonic()

    def on_tick(self, tick: Tick) -> None:
        """Count what the controller reported about it."""
        self._transitions += tick.follows
        self._breaches += tick.breach
        self._reported += 1
        self._proved += tick.is_proved
        self._undecided += tick.is_undecided
        self._filtered += tick.desired is not None
        self._interventions += tick.is_intervention
        self.last_tick = tick
        if tick.margin < VIOLATION or tick.broken:
            self._violations += 1
            self._violated_at = time.monotonic()

    def examine(self, sampler: Sampler, is_active: bool) -> Diagnosis:
        """Return the figures, and what is wrong with the control or its timing."""
        controller = self._controller
        errors, warnings = controller.faults()
        diagnosis = Diagnosis(
            summary=controller.mode if is_active else "inactive",
            values=self._figures(),
            warnings=warnings,
            errors=errors,
        )
        self._solve_time = 0.0
        self._add_control_faults(diagnosis, sampler, is_active)
        diagnosis.warnings += self._timing_warnings(sampler)
        return diagnosis

    def _figures(self) -> dict[str, object]:
        controller = self._controller
        problem = controller.problem
        evidence = controller.monitor.evidence
        hindrances = held_back_by(problem, controller.decision, controller.task)
        values: dict[str, object] = {
            "mode": controller.mode,
            "active version": controller.version,
            "task": self._task(),
            "target": controller.orders.target.state.tolist(),
            "held back by": "; ".join(map(str, hindrances[:MOST_HINDRANCES])) or "nothing",
            "solve time": self._solve_time,
            "ticks": self.ticks,
            "transitions": self._transitions,
            "missed ticks": self._missed,
            "late commands": self._late,
            "margin": math.nan if self.last_tick is None else self.last_tick.margin,
            "violations": self._violations,
            "breaches": self._breaches,
            "undecided": self._undecided,
            "proved share": self._proved / self._reported if self._reported else math.nan,
            **escape_claim(problem, evidence, controller.mpc.parameters, self.last_tick).values,
        }
        if not problem.cost.is_quadratic:
            tuning = controller.mpc.parameters.tuning(problem)
            values["aim offset"] = tuning.aim_offset.round(6).tolist()
            values["weight factors"] = tuning.weight_factors.round(6).tolist()
        if problem.signals.trajectory is not None:
            values["trajectory time left"] = controller.task.rows_left * problem.sample_time
        if problem.dimension:
            values["clearance"] = math.inf if self.last_tick is None else self.last_tick.clearance
        unmet = () if controller.decision is None else controller.decision.unmet
        values["unmet"] = ", ".join(unmet) or "nothing"
        if problem.signals.desired:
            values["filtered"] = self._filtered
            values["interventions"] = self._interventions
            values["intervention share"] = self._interventions / max(self._filtered, 1)
        values |= {f"unknown {name}": list(ends) for name, ends in controller.unknowns.items()}
        return values

    def _add_control_faults(self, diagnosis: Diagnosis, sampler: Sampler, is_active: bool) -> None:
        controller = self._controller
        problem = controller.problem
        if time.monotonic() - self._violated_at < MEMORY:
            diagnosis.errors.append("a limit was broken")
        is_unmet = controller.decision is not None and controller.decision.unmet
        if controller.mode is Mode.BACKUP and not is_unmet:
            diagnosis.warnings.append(
                "backup: the solver failed or found no safe plan, so the last plan is followed"
            )
        elif controller.mode is Mode.IDLE and is_active:
            topics = ", ".join(signal.topic for signal in problem.signals.state)
            text = f"idle: no fresh {', '.join(sampler.missing)} on {topics}"
            # To wait for the first state is no failure.
            faults = diagnosis.errors if self.ticks else diagnosis.warnings
            faults.append(text)

    def _timing_warnings(self, sampler: Sampler) -> list[str]:
        problem = self._controller.problem
        now = time.monotonic()
        warnings = []
        if now - self._late_at < MEMORY:
            warnings.append(
                f"a command was late by more than safety.lateness, {problem.safety.lateness:g} s"
                if problem.safety.lateness
                else "a command was late, and the guarantee assumes that none is"
            )
        fault_time, clock_fault = sampler.clock_fault
        if now - fault_time < MEMORY:
            warnings.append(clock_fault)
        if abs(sampler.offset) > max(problem.safety.state_timeout, 1.0):
            warnings.append(
                f"the state's stamps are {sampler.offset:.3g} s behind the node's clock"
            )
        if self._share_without_transition > 0.5:
            warnings.append(
                "most samples give no transition: the state does not come every "
                f"{problem.sample_time:g} s within safety.jitter, the command is late or unheard, "
                "or the plant ignores it"
            )
        return warnings

    def _task(self) -> str:
        task = self._controller.task
        if task.desired is not None:
            return "filter"
        return "trajectory" if task.rows_left else "target"
