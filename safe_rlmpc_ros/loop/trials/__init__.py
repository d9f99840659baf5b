"""Learning a true cost by trial: the learner tries tunings, and the supervisor judges them."""
