"""The fitness of a rare type, and its derivatives."""
