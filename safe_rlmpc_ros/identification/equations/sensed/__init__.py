"""The unknowns of equations from logs that hold only what `sensors` names."""
