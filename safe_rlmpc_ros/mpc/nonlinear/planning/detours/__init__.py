"""Ways round what blocks the straight line to a target. They only guide the planner."""
