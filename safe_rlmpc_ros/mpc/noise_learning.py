"""Learning for the families whose θ holds the noise set W."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.admissible import enlarged
from safe_rlmpc_ros.mpc.interfaces.learning import Learning
from safe_rlmpc_ros.mpc.parameters import NoiseParameters, Parameters
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

# A cost counts as higher if it is so by this share.
COST_TOLERANCE = 1e-6


class NoiseLearning(Learning):
    """W grows to hold each residual that escapes it."""

    def with_room(self, theta: Any) -> Parameters:
        """Return θ, changed no more than its W needs to leave a plan."""
        return theta

    def unlearned(self, theta: Any) -> NoiseParameters:
        """Return the first parameters, aimed where θ is."""
        return self.build().parameters

    def fitted(self, theta: Any, evidence: Evidence) -> Any:
        """Return θ with W fitted to the residuals, and `noise.margin` around them."""
        offsets, _ = noise_rules(self.problem).fitted_offsets(theta.M, evidence)
        return replace(theta, m=offsets)

    def repaired(self, theta: Any, evidence: Evidence) -> Parameters:
        """Return θ with a W that holds every residual, and with room for that W."""
        offsets = noise_rules(self.problem).enlarged_offsets(theta.M, theta.m, evidence)
        if offsets is not theta.m:
            theta = replace(theta, m=offsets)
        return self.with_room(theta)

    def fallbacks(self, theta: Any, evidence: Evidence) -> list[Parameters]:
        """Give up what was learned, and then the margin that W keeps around the residuals."""
        first = self.unlearned(theta)
        return [first, self._without_margin(first, evidence), self._without_margin(theta, evidence)]

    def for_robot(self, theta: Any) -> list[Parameters]:
        """Keep only where θ is aimed."""
        return [self.with_room(self.unlearned(theta))]

    def _without_margin(self, theta: NoiseParameters, evidence: Evidence) -> Parameters:
        least = noise_rules(self.problem).least_offsets(theta.M, evidence)
        return replace(theta, m=np.maximum(theta.m, least))


class PolicyLearning(NoiseLearning):
    """The paper's learning: steps on the policy and on W, which must lower the expected cost."""

    batches_to_settle = 250

    def require_no_worse(self, mpc: Any, parent: Any, evidence: Evidence, target: Array) -> None:
        """Refuse a higher expected cost, unless W's margin alone would cost the parent as much."""
        # A true cost is not predicted. It is judged by what happens.
        if not (self.problem.cost.is_quadratic and self.problem.learning.refuse_worse):
            return
        after = mpc.expected_cost(evidence, target)
        before = parent.expected_cost(evidence, target)
        ceiling = after - COST_TOLERANCE * abs(after)
        if before >= ceiling:
            return
        if self._with_margin(parent, evidence).expected_cost(evidence, target) < ceiling:
            raise ParameterError(f"the expected cost would rise from {before:.6g} to {after:.6g}")

    def for_robot(self, theta: Any) -> list[Parameters]:
        """Keep the policy if it has room for the first W."""
        first = self.build().parameters
        with_first_noise = self.with_room(replace(theta, M=first.M, m=first.m))
        return [with_first_noise, *super().for_robot(theta)]

    def preferred(self, start: Any, last: Any, evidence: Evidence) -> Any:
        """Return the last MPC, unless the first is cheaper once it holds every residual too.

        Each step was judged on the residuals up to then, and all of them together may disagree.
        """
        problem = self.problem
        if not problem.cost.is_quadratic:
            return last
        with_learned_noise = replace(start.parameters, M=last.parameters.M, m=last.parameters.m)
        choices = [last]
        for theta in (with_learned_noise, start.parameters):
            with suppress(ParameterError):
                choices.append(enlarged(problem, theta, evidence))
        if noise_rules(problem).allows(start.noise, evidence):
            choices.append(start)
        return min(choices, key=lambda mpc: mpc.expected_cost(evidence, problem.cost.state_target))

    def _with_margin(self, mpc: Any, evidence: Evidence) -> Any:
        """Return `mpc` with `noise.margin` restored: the price that safety may ask."""
        try:
            return self.build(self.repaired(self.fitted(mpc.parameters, evidence), evidence))
        except ParameterError:
            return mpc
