"""The ending of a vehicle whose speeds are states: it brakes within the plan, and rolls to rest.

1. `split.py` finds the *motion* among the states. While that is at rest and the input is the stop,
   nothing changes, whatever the *pose*, the disturbances and the unknowns are.
2. So each rate is a sum of slopes times the motion and the input (`slopes.py`), and the rigorous
   enclosures bound those slopes over a box.
3. `decay.py` proves that the motion dies away for all slopes within such bounds.
4. `tail.py` adds what is left of the motion, and the pose's drift, to a tube's last box.

`ending.py` is the `Ending`. `choice.py` picks its law, or else `refusal.py` says why there is none.
`manoeuvres.py` only guides the planner.
"""
