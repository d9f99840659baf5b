"""A sample's costly steps in C. Each has a twin in numpy, which runs where there is no compiler.

The library knows no problem, so a machine compiles it once. The tests hold the twins to the same
numbers.
"""
