"""Set membership: drops only those values of the unknowns that the data refutes."""
