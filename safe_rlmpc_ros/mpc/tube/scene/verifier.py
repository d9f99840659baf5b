"""Whether a plan's whole tube keeps a scene. The MPC's own rows keep the problem file's limits."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.scene.body_tube import BodyTube, Envelope
from safe_rlmpc_ros.mpc.tube.scene.limits import NarrowerLimits, SignalTube
from safe_rlmpc_ros.mpc.tube.scene.obstacles import Obstacles
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.scene import Scene

_NO_STAGES = np.zeros(0, dtype=int)


class SceneCache:
    """The tubes around the body and the signals, for the last few tightenings of one problem.

    Neither depends on where an obstacle or a limit is.
    """

    def __init__(self, problem: Problem) -> None:
        @lru_cache(maxsize=6)
        def body_tube(tightening: Tightening) -> BodyTube:
            return BodyTube(CondensedRows(tightening, problem.mpc.horizon))

        @lru_cache(maxsize=12)
        def signal_tube(tightening: Tightening, signals: tuple[int, ...]) -> SignalTube:
            return SignalTube(CondensedRows(tightening, problem.mpc.horizon), signals)

        self.body_tube = body_tube
        self.signal_tube = signal_tube


def body_tube_of(mpc: TubeMpc) -> BodyTube:
    """Return the tube around the body, for a problem that has one."""
    return mpc.problem.derived(SceneCache).body_tube(mpc.tube.tightening)


class SceneVerifier:
    """One sample's scene, for the plans of one tube from `state`.

    Attributes:
        obstacles: `None` if there are none.
        limits: `None` if none is narrower than the file's.
    """

    def __init__(self, mpc: TubeMpc, scene: Scene, state: Array) -> None:
        problem = mpc.problem
        self.scene = scene
        self.state = state
        self._mpc = mpc
        self._envelopes: dict[tuple[Solution, bool], Envelope] = {}
        self._verdicts: dict[tuple[Solution, bool], bool] = {}
        self.obstacles: Obstacles | None = None
        self.limits: NarrowerLimits | None = None
        if scene.has_obstacles:
            self.obstacles = Obstacles(problem, body_tube_of(mpc), scene, state)
        if scene.narrowed:
            tube = problem.derived(SceneCache).signal_tube(mpc.tube.tightening, scene.narrowed)
            steady = mpc.parameters.reference
            self.limits = NarrowerLimits(tube, scene, problem.scene, state, steady)

    def envelope(self, plan: Solution, is_backup: bool = False) -> Envelope:
        """Return where the body can be along a plan."""
        key = (plan, is_backup)
        if key not in self._envelopes:
            self._envelopes[key] = body_tube_of(self._mpc).envelope(plan, is_backup)
        return self._envelopes[key]

    def is_clear(self, plan: Solution, is_backup: bool = False) -> bool:
        """Say whether a plan keeps clear of every obstacle and point, for any noise in W."""
        if self.obstacles is None:
            return True
        key = (plan, is_backup)
        if key not in self._verdicts:
            self._verdicts[key] = self.obstacles.is_clear(self.envelope(plan, is_backup))
        return self._verdicts[key]

    def first_stages(self, plan: Solution) -> Array:
        """Return `NarrowerLimits.first_stages`, which is empty if there are no such limits."""
        return _NO_STAGES if self.limits is None else self.limits.first_stages(plan)

    def unmet(self, plan: Solution) -> tuple[str, ...]:
        """Name the narrower limits that a plan does not guarantee."""
        if self.limits is None:
            return ()
        problem = self._mpc.problem
        names = (*problem.states, *problem.inputs)
        signals = zip(self.scene.narrowed, self.limits.are_kept(plan), strict=True)
        return tuple(names[signal] for signal, is_kept in signals if not is_kept)
