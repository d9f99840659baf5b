"""The verifier's constants. Its C gets each as a macro, so both versions share them."""

ROUNDING = 1e-12
# No tube is of use beyond this many scales.
HOPELESS = 10.0

# At first, this share of one step's noise is set aside for the terms above second order.
ALLOWANCE = 0.05
# The same for a limit that is an expression, in scales.
LIMIT_ALLOWANCE = 1e-6
# Where their rigorous bound needs more, this many times that bound is set aside, since the wider
# tube raises it again. After so many tries there is no proof.
PROOF_WIDENING = 1.5
PROOF_TRIES = 6
# These only turn the axes: a tube's radius in scales, and how much the first-order terms count.
TYPICAL_RADIUS = 0.05
FORCE_SHARE = 1e-3

# Without a proof, the second-order terms count this many times, to leave room for the others.
MARGIN = 1.25
# Samples at so many corners may miss the worst one, so what they show counts this many times.
CORNERS = 8
SAMPLING_FACTOR = 1.25
# How often the tube is widened for what sampling finds, and by how many times that.
WIDENINGS = 3
WIDENING = 2.0

# The tail's responses are summed until A^T is this small, and T doubles at most so often.
DECAYED = 0.01
MAX_DOUBLINGS = 14
# Its guess is raised by this factor in each round.
ROUNDS = 40
INFLATION = 1.04
# A tail that has no bound still gives a hint, from this many doublings and this round.
HINT_DOUBLINGS = 6
HINT_ROUND = 2
# So many of a plan's columns for each state go into the tail as they are.
KEPT = 4
# Keeps the ellipsoid around the other columns from being flat.
REGULARISER = 1e-10
