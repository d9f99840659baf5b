"""Control with ranges so wide that one tube takes too much of `mpc.time_limit`.

A controller that overran would miss samples, and with them the observer's bound. So the plant stays
on its *course*, the plan that it follows, while a *draft* is verified over the next samples.

1. `planning.py` makes a draft, which repeats the course until it is due, and then is a new plan.
2. `draft.py` verifies a batch of its cells in each sample.
3. If all pass, `policy.py` makes it the course. If not, the old one goes on, with its own tube.

Without a verified course, the draft is a plan to come to rest, and the plant follows it at once.
That counts as `recovery` until the draft has passed.
"""
