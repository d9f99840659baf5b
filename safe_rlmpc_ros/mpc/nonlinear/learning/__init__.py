"""Between samples: drop the values of the unknowns that the transitions prove impossible."""
