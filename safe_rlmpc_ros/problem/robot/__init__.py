"""The key `robot`: an arm that a URDF describes. Loading one needs no library of the extra."""
