"""Singular strategies: finding and classifying them, their invaders and their sensitivities."""
