"""Observations, and the parameters that explain them."""
