"""Finite populations, in which births, deaths and mutations happen by chance."""
