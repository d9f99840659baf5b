"""Set membership from sensors alone: the ranges of the unknowns that can explain some samples.

1. `samples.py` puts a box around the state at each sample, from the sensors and the limits.
2. `transitions.py` ties those boxes together by the equations' tangent, plus a rigorous bound on
   all that the tangent leaves out (`remainder.py`).
3. `system.py` bounds each state and unknown in that linear system, which shrinks the boxes, and
   with them the next round's bounds.
4. `search.py` cuts the ranges into cells where those bounds are too coarse.
5. `ranges.py` decides when that is worth doing, and lets the supervisor prove each cut again.
"""
