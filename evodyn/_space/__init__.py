"""Models on an axis of space, solved on meshes that are chosen for each type: see `solver.py`."""
