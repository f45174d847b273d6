"""What a model is: its three methods, the layout of its unknowns, and the checks on a user's subclass."""
