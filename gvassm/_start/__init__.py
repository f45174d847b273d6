"""Starting values and scales, found from the model and data so that their units do not matter."""
