"""What no sensor measures: the rest of the state, and a steady load."""
