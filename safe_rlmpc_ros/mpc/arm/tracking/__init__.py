"""The tracking laws, each with a bound on how far the arm strays from its reference."""
