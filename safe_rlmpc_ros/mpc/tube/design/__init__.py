"""What one θ fixes before any state is known: feedback, tightened limits and terminal set."""
