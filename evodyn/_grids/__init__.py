"""Invasibility plots and surveys."""
