"""The controller's watch on residuals. It is kept here so that no lost message can lose one."""

from __future__ import annotations

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Breach, Evidence
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.polytope import Polytope


class ResidualMonitor:
    """Checks each residual against W, and folds it into the evidence when that is next read.

    Attributes:
        counting: Turned off when residuals are known to be in the evidence already.
    """

    def __init__(self, problem: Problem, evidence: Evidence) -> None:
        self._rules, self._evidence = noise_rules(problem), evidence
        self._unfolded: list[Array] = []
        self._last = np.full((1, len(problem.states)), np.inf)
        self.counting = True

    @property
    def evidence(self) -> Evidence:
        """Every residual so far."""
        if self._unfolded:
            residuals, self._unfolded = np.array(self._unfolded), []
            # A plant at rest repeats one residual, which says nothing new about the noise.
            before = np.concatenate([self._last, residuals[:-1]])
            is_new = (np.abs(residuals - before) > self._rules.resolution).any(axis=1)
            self._last = residuals[-1:]
            if is_new.any():
                self._evidence = self._evidence.with_residuals(residuals[is_new])
        return self._evidence

    def merge(self, other: Evidence) -> bool:
        """Take in another's evidence, and say whether it held anything new."""
        is_news = not self.evidence.includes(other)
        self._evidence = self.evidence.merged(other)
        return is_news

    def add(self, residual: Array, noise: Polytope, time: float) -> bool:
        """Take in one residual, shape (n,), and say whether it is a breach of `noise`."""
        is_breach = self._escapes(residual, noise)
        if self.counting and is_breach:
            self._evidence = self.evidence.with_breach(Breach(time, tuple(residual.tolist())))
        elif self.counting:
            self._unfolded.append(residual)
        return is_breach

    def allows(self, noise: Polytope) -> bool:
        """Say whether `noise` holds every residual so far, and obeys the other rules."""
        if not self._rules.allows(noise, self._evidence):
            return self._rules.allows(noise, self.evidence)
        # To check the newest few one by one is far quicker than to fold them in.
        return not any(self._escapes(residual, noise) for residual in self._unfolded)

    def _escapes(self, residual: Array, noise: Polytope) -> bool:
        excess = noise.M.dot(residual) - noise.m
        return max(excess.tolist()) > 0 and bool(
            (excess > np.abs(noise.M) @ self._rules.resolution).any()
        )
