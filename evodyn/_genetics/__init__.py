"""Quantitative genetics: a model in which traits change as fast as densities."""
