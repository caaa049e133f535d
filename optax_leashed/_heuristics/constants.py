"""Every constant of `tune_scale` and `leashed_adam`, but for those of the spike guard."""

# The defaults of arguments.
INITIAL_WEALTH = 1e-6
K = 0.015
B1 = 0.5
B2 = 0.999

FIRST_STEP = 1e-4  # of the params' size
REWARD = 1.5  # the step over the one that the winnings prove, and the most that it grows at once
WANDER = 0.9  # the leash closes as this times the params' size over sqrt(t)
SMALLEST_SIZE = 0.1  # small params say little of how far they must go
BASE_STRIDE = 0.14  # a base may have much momentum from the start, so its leash is this short

POWER = 3.0  # in the average, step t weighs about t to this power
LAG = 2.0  # in standard errors; beyond it, the average forgets
CAUTION = 0.15  # the step is multiplied by the average's memory to this power
RAMP = 50.0  # the steps over which momentum comes in, and over which a change is judged
WEAR = 16  # a landing wears off as the share of the run since then, to this power

MOMENTUM = 0.5  # while the steps do not swing to and fro
EPSILON = 1e-8  # of the gradients' unit
