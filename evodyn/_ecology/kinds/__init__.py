"""One file for each kind of attractor. Each decides the rows of a run that it recognises."""
