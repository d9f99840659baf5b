"""The nonlinear MPC: plan with the best guess, then verify for all that is uncertain.

policy.py       The control law of one sample: a new plan, the last one, or recovery.
planning/       Suggests plans. Nothing in it is trusted.
verification/   Checks a plan's tube against the limits and the scene. The guarantee rests on this.
endings/        How a plan comes to rest, which covers all time after its horizon.
learning/       Explains transitions, and narrows the ranges of the unknowns.
model/          The equations and the constraints, in the units that all of these share.
enclosure/      Rigorous bounds on the equations over a box.
native/         The costly steps again, in C.
"""
