"""Equations whose state is not measured exactly: those with `sensors` or `model.lag`.

Plans are made for the *inner* problem, whose states are the file's and then each motor's output,
by the policy for measured states. Three things make its guarantee hold for the true state:

1. Set-valued observers bound the true state at each sample (`estimation/`).
2. Each plan acts on an estimate, which a linear estimator of its own makes (`plan_estimator.py`).
3. The verifier starts from that bound, and carries the state and the estimate together
   (`verifier.py`).

`mpc.py` and `policy.py` translate between the two problems, and `learning/` narrows the ranges.
`drafts/` spreads a verification that is too long for one sample over several samples.
"""
