"""Numerical tools that know no biology."""
