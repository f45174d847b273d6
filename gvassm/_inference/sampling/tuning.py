"""The tuned constants of the coupling and the sampler."""

# Coupling
MOST_GOVERNING = 8  # static parameters; each costs a refit, and three numbers an unknown
MOST_UNKNOWNS_COUPLED = 250_000  # beyond this a fit takes minutes, and the refits would double that
COUPLING_MOVE = 0.5  # in the family's own sds; the refits share their noise, so a small move shows
COUPLING_STEPS = 400  # of a refit, whose second half is averaged
COUPLING_RATE = 0.5  # of a fit's first rate, at which wild draws part two refits that should stay together
LEAST_COUPLED_CURVATURE = 1e-3  # of that with the states held still; the refits resolve no less
COUPLING_TRIALS = 60  # draws that rank the parameters, or compare the coupled ELBO with the plain one
COUPLING_GAIN_QUANTILE = 0.75  # a coupling is dropped unless a quarter of those draws gain by it
