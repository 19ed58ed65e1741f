"""Trait trajectories and their end points."""
