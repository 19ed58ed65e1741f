"""The attractors of many maps at once."""
