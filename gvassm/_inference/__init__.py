"""The algorithms. Each knows a model through its target, and a family through its transport."""
