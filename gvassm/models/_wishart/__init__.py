"""Philipov and Glickman's model of a covariance matrix that moves in time (the paper's Section 6)."""
