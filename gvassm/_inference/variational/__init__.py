"""The objective, and the one loop that optimises it."""
