"""The verifier: bound the tube around a plan, and check every constraint against it.

`Verifier.tube` in `verifier.py` is the entry. For each cell of the unknowns' ranges it takes these
steps, in this order:

1. Roll the plan out from the measured state, at the cell's centre (`Dynamics.rollout`).
2. Expand the equations to second order along that path (`expansion.py`, `step.py`).
3. Carry the departure from the path, as a zonotope, from stage to stage (`zonotope.py`), and
   keep its columns few (`reduction.py`).
4. Bound it for all time after the last stage. The plan's ending says how (`../endings/`): by a
   fixed point if feedback holds the plant (`tail.py`), or as it is if the plant stands still.
5. Bound the terms above second order over that tube (`higher_order.py`). If they do not fit the
   allowance that the tube was made with, raise it and go back to step 3 (`extent.py`). For a model
   that has no proved tube at all, a sampled margin may stand in for this bound (`../room.py`),
   unless `safety.require_proof` forbids it.
6. Join the cells into one box for each stage (`extent.py`), and compare the boxes with the limits
   (`verifier.py`).
7. If the scene has obstacles, bound where the body can be between the samples (`sweep.py`), and
   check that this keeps clear of them (`Obstacles.are_cleared_by`).

A plan that acts on an estimate takes the same steps (`output_feedback.py`, `extent_estimated`).

Steps 2 to 6 have twins of the same names in `../native/`, which run where there is a C compiler.
"""
