"""Plan, then verify: a robust MPC for equations with unknowns and disturbances."""
