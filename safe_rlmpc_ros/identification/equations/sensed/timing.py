"""When the inputs really act. A few milliseconds can bias a viscous friction by several percent."""

import numpy as np

from safe_rlmpc_ros.identification.equations.ranges import SIGMAS
from safe_rlmpc_ros.identification.equations.sensed.descent import Descent, Fit
from safe_rlmpc_ros.identification.equations.sensed.ranges import lateness_of

OTHER_DELAYS = 8  # how many samples from the given delay a better one is looked for
REFINEMENTS = 3


def whole_lateness(descent: Descent, best: Fit, delay: int) -> int:
    """Return by how many whole samples to lengthen `delay`, for as long as the fit improves."""
    for direction, most in ((1, OTHER_DELAYS), (-1, min(OTHER_DELAYS, delay))):
        lateness = 0
        while abs(lateness) < most:
            fit = _better_fit(descent.on(descent.runs.delayed(lateness + direction, delay)), best)
            if fit is None:
                break
            best = fit
            lateness += direction
        if lateness:
            return lateness
    return 0


def refined_lateness(descent: Descent, best: Fit, lateness: float, delay: int) -> tuple[float, Fit]:
    """Refine to a fraction of a sample the `lateness` with which `best` was fitted.

    `descent` has the runs as they were logged, with `delay`.
    """
    for _ in range(REFINEMENTS):
        step = lateness_of(descent.kalman, descent.runs.delayed(lateness, delay), best)
        if not step:
            break
        tried = lateness + float(np.clip(step, -0.5, 0.5))
        fit = _better_fit(descent.on(descent.runs.delayed(tried, delay)), best)
        if fit is None:
            break
        best = fit
        lateness = tried
    return lateness, best


def _better_fit(shifted: Descent, best: Fit) -> Fit | None:
    """Descend from `best` with other inputs. Return None unless the likelihood clearly gains."""
    fit = shifted.descend(shifted.at(best.z, best.noise, best.starts))
    return fit if fit.track.cost < best.track.cost - SIGMAS**2 / 2 else None
