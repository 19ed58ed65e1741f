"""Populations structured by size or age, translated into flows that the engine runs."""
