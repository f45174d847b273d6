"""Exact draws: Markov chains in the noise of a variational fit."""
