"""The verifier's constants. Its C gets each as a macro, so both versions share them."""

# Added to each bound that must not be zero, in scales.
ROUNDING = 1e-12
# A tube that is this many scales wide has diverged, and is given up.
DIVERGED = 10.0
# In scales. A W of zero still has to hold this, the error of the controller's own integration.
INTEGRATION_ERROR = 1e-6

# The allowance is what a tube sets aside for the terms above second order. At first it is this
# share of one step's noise.
ALLOWANCE = 0.05
# The first allowance of a limit that is an expression, in scales.
LIMIT_ALLOWANCE = 1e-6
# Where the rigorous bound needs more, this many times that bound is set aside, since the wider
# tube raises the bound again.
PROOF_WIDENING = 1.5
# After so many tries there is no proof.
PROOF_TRIES = 6
# These three only choose the axes of the second-order terms, and any axes are sound. They are a
# tube's typical radius in scales, and how much the first-order terms count in that choice.
TYPICAL_RADIUS = 0.05
FORCE_SHARE = 1e-3
# With an estimate, the unknowns count this much in it. Otherwise a lag, whose term is far smaller
# than it looks, would mix the motors' axes with those of the forces.
UNKNOWNS_SHARE = 0.03

# Without a proof, the second-order terms count this many times, to leave room for the others.
MARGIN = 1.25
# Samples at so many corners may miss the worst one, so what they show counts this many times.
CORNERS = 8
SAMPLING_FACTOR = 1.25
# How often the tube is widened for what sampling finds, and by how many times that.
WIDENINGS = 3
WIDENING = 2.0

# The tail takes the terms of higher order at their worst, for ever. A plan's last stage often
# begins with a jolt, so that stage is followed for so many samples before the tail starts.
SETTLING_STAGES = 3
# The tail's responses are summed until A^T is this small, and T doubles at most so often.
DECAYED = 0.01
MAX_DOUBLINGS = 14
# The tail's guess gets so many rounds, and is raised by this factor in each.
ROUNDS = 40
INFLATION = 1.04
# A tail that has no bound still gives the design a hint, from this many doublings and this round.
HINT_DOUBLINGS = 6
HINT_ROUND = 2
# No stride of the tail is so long that a row may bend within it by more than this share of its
# reach.
STRIDE_ERROR = 0.01

# These trade a tube's width for time, and any values are sound. A step's columns are merged into
# their neighbours once their age is this many times the gap to those, if the rest is no longer
# than this share of the tube. If it is longer, they get further tries at multiples of that age.
MERGE_AGE = 3
MERGE_REST = 0.003
MERGE_TRIES = 3
# A column that is as short as this share goes whole: when it is new and may yet grow, and when the
# tail begins.
SHORT_COLUMN = 0.0005
SHORT_FOR_TAIL = 0.002
# A term δp × e is bounded without the feedback's offset if its coefficients add up to no more.
SMALL_CROSSING = 0.002
# The same for a term z_i × e.
SMALL_PRODUCT = 0.01
