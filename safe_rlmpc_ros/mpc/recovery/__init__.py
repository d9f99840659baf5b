"""What every family does in a state from which it has no safe plan."""
