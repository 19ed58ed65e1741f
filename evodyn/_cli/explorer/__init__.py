"""A page with sliders, served on this machine alone."""
