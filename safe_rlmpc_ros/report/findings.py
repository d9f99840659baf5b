"""What follows from a run: the numbers that the verdict states and the figures draw."""

from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, SetError
from safe_rlmpc_ros.loop.protocol.tick import VIOLATION
from safe_rlmpc_ros.loop.record.recorder import cost_window
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.interfaces.drawing import Stability
from safe_rlmpc_ros.report import stability
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.sets.invariant import MinimalSet
from safe_rlmpc_ros.sets.noise import noise_rules

MAX_SAMPLED_UPDATES = 400
# In matrix entries, about a second's work. Large plants and slow loops get fewer minimal sets.
MINIMAL_SET_BUDGET = 2 * 10**7


def spread_over(count: int, most: int) -> Array:
    """Return up to `most` indices below `count`, evenly spread, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def early_and_even(count: int, most: int) -> Array:
    """Return the same, but with half of them crowded at the start, where learning moves most."""
    if count <= most:
        return np.arange(count)
    early = np.geomspace(1, count, most // 2).astype(int) - 1
    return np.union1d(early, spread_over(count, max(most // 2, 2)))


class Findings:
    """Each attribute is computed when it is first read.

    Attributes:
        switches: For each tick, whether it follows one that had other parameters.
        steady: Whether it follows one that had the same.
        minimal_set_error: Why a minimal set is missing, if one is.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.problem = run.problem
        self.family = family_of(run.problem)
        changed = np.diff(run.version, prepend=run.version[:1]) != 0
        known = (run.active >= 0) & (np.roll(run.active, 1) >= 0)
        # After a lost tick, the row before is not the sample before.
        gaps = np.diff(run.stamps, prepend=-np.inf) / run.problem.sample_time
        adjacent = run.follows & (np.abs(gaps - 1) < 0.75)
        self.switches = adjacent & changed & known
        self.steady = adjacent & ~changed
        self.minimal_set_error = ""
        self._minimal_sets: dict[int, MinimalSet | None] = {}

    @property
    def theory(self) -> Stability:
        """The family's invariant sets. Reading this raises `SetError` if it has none."""
        if self.family.stability is None:
            raise SetError("this kind of MPC describes none")
        return self.family.stability

    @property
    def has_v_hat(self) -> bool:
        """Whether V-hat says anything: only if the MPC has one, and drove the plant."""
        has_one = self.family.stability is not None and self.family.stability.v_hat is not None
        return has_one and self.run.steps > 1 and not self.run.is_offline

    @cached_property
    def violations(self) -> Array:
        """The ticks at which a limit was broken."""
        return np.flatnonzero(self.run.margin < VIOLATION)

    @cached_property
    def final_readings(self) -> Array:
        """The last stage costs, whose mean is the run's final cost."""
        return self.run.readings[-cost_window(self.problem) :]

    @cached_property
    def sampled(self) -> Array:
        """The updates whose parameters are drawn: all, or a selection of a long run's."""
        return early_and_even(len(self.run.updates), MAX_SAMPLED_UPDATES)

    @cached_property
    def distance(self) -> Array:
        """|θ - θ*| at each tick, where θ* is the mean of θ over the last third of the ticks.

        It is exact wherever ζ or β depends on it. Elsewhere a long run's is interpolated.
        """
        run = self.run
        tail = run.active[2 * run.steps // 3 :]
        tail = tail[spread_over(len(tail), MAX_SAMPLED_UPDATES)]
        tail = tail[tail >= 0]
        if not run.updates:
            return np.zeros(run.steps)
        ticks = np.flatnonzero(self.switches & (run.v_hat > 0) & np.isfinite(run.v_hat))
        needed = np.unique(np.concatenate([self.sampled, run.active[ticks], run.active[ticks - 1]]))
        late = np.array([self._vector(i) for i in (tail if len(tail) else [-1])])
        # Averaging differences keeps the distance exactly zero where θ has come to rest.
        best = late[-1] + (late - late[-1]).mean(axis=0)
        return np.interp(
            run.active, needed, [np.linalg.norm(self._vector(i) - best) for i in needed]
        )

    @cached_property
    def decrease(self) -> stability.Decrease:
        """The check of V-hat at every tick that the guarantee covers."""
        run = self.run
        return stability.check_decrease(
            run.v_hat, run.v_hat_bound, self.steady & ~run.breach, run.cost
        )

    @cached_property
    def joint(self) -> stability.JointWeight:
        """The least ζ."""
        return stability.joint_weight(self.run.v_hat, self.distance, self.switches)

    @cached_property
    def iss(self) -> stability.IssTerms:
        """γ and β, and the ticks that refute them."""
        return stability.iss_terms(self.run.v_hat, self.distance, self.steady, self.switches)

    @cached_property
    def visited(self) -> Array:
        """The updates whose minimal sets are computed: as many as the plant's size allows."""
        used = np.unique(self.run.active[self.run.active >= 0])
        ends = [self.minimal_set(update) for update in (*used[:1], *used[-1:])]
        terms = max((np.inf if found is None else found.s for found in ends), default=1)
        nx = self.problem.system.nx
        directions = len(noise_rules(self.problem).template.directions)
        most = int(np.clip(MINIMAL_SET_BUDGET / (terms * nx * (4 * nx + directions)), 2, 150))
        return used[early_and_even(len(used), most)]

    @cached_property
    def outside(self) -> Array:
        """Each state's distance from the active minimal set, in scales; NaN where not computed."""
        run = self.run
        system = self.problem.system
        directions = noise_rules(self.problem).template.directions
        padded = np.pad(directions, ((0, 0), (0, system.nx - system.measured)))
        gaps = np.full(run.steps, np.nan)
        for update in self.visited:
            found = self.minimal_set(update)
            if found is not None:
                rows = run.active == update
                gaps[rows] = stability.distance_outside(
                    run.states[rows],
                    directions,
                    found.support(padded),
                    system.scale[: system.measured],
                )
        return gaps

    def minimal_set(self, update: int) -> MinimalSet | None:
        """Return the minimal invariant set of `run.updates[update]`, if it can be computed."""
        if update not in self._minimal_sets:
            theta = self.run.parameters(update)
            try:
                self._minimal_sets[update] = self.theory.minimal_set(theta)
            except (SetError, ParameterError) as error:
                self._minimal_sets[update] = None
                self.minimal_set_error = str(error)
        return self._minimal_sets[update]

    def _vector(self, update: int) -> Array:
        """Return θ as one array. A resumed run's W may have other facets, and is then left out."""
        theta = self.run.parameters(update)
        last = self.run.parameters(-1)
        if theta.vector.shape == last.vector.shape:
            return theta.vector
        parts = theta.as_dict()
        for name, part in last.as_dict().items():
            if np.shape(parts[name]) != np.shape(part):
                parts[name] = part
        return last.from_dict(parts).vector
