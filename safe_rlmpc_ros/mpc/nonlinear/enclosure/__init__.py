"""Rigorous bounds on a CasADi function over a box, in exact arithmetic.

The tube, the learned ranges and the proof of a breach all rest on these.
"""
