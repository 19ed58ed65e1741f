"""The canonical equation, branching, substitutions and the assembly of coalitions."""
