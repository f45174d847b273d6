"""The tuned constants of the start. They were chosen on the flu, dove, Nile and industry panels."""

FIRST_SCALE = 0.01  # of the prior's spread: small enough for the first probes to stay finite
MOST_ROUNDS = 20  # of probing and climbing, since a start need only be rough
NATS_AN_UNKNOWN = 0.02  # a round that gains less ends a search
PROBES = 3  # in one rescaling, whose noise the next rescaling mends
MOST_RESCALINGS = 12
RESCALING_LIMITS = (0.03, 10)  # on one rescaling, lest a wild probe throw a scale far off
SETTLED_RESCALING = 0.1  # the mean squared change of the log scales at which rescaling stops
CLIMB_STEPS = 20  # of L-BFGS, after which the scales are out of date
RIDGE_STEPS = 150  # for a climb along a ridge, which keeps its scales

LBFGS_MEMORY = 4  # pairs of vectors, each as large as the panel
LEAST_GAIN = 1e-3  # nats that a step must promise
MOST_BACKTRACKS = 30  # enough to shrink a step by twelve orders of magnitude
