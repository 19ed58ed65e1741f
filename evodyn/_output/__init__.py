"""Figures, saved files and reports."""
