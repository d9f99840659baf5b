"""The controller, learner and supervisor as plain objects, and their messages."""
