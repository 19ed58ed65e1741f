"""Singular strategies along a parameter."""
