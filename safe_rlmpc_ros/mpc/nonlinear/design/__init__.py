"""The tube's own feedback and the number of cells, found once for a problem.

The cost's LQR often has too high a gain to leave a tube. So a search looks for the weights whose
tubes take the least of the limits, at steady states across the working range.

choices.py     What is chosen, and the steady states at which it is judged.
tuner.py       Scores weights and cells by their tubes, and improves the weights.
search.py      The order in which both are chosen.
sturdiness.py  Further steps for a model whose tube is close to having no bound.
"""

from safe_rlmpc_ros.mpc.nonlinear.design.choices import Design, resting_points
from safe_rlmpc_ros.mpc.nonlinear.design.search import Search

__all__ = ["Design", "Search", "resting_points"]
