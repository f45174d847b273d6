"""The default fit wherever the state falls into narrow groups: states given the static parameters."""
