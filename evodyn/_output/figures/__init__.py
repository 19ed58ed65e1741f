"""One file for each kind of figure. They import matplotlib, so `plot` loads them on demand."""
