"""The environments in which the study of Gadgil (1971) lets dispersal evolve."""

import numpy as np

EVEN, UNEVEN = 50, 300  # the mean capacities run from 600 − spread to 600 + spread
CALM, VARIABLE = 0.1, 0.5  # v of equation 5
REGIMES = "constant", "in phase", "out of phase"


def environment(model, spread, regime="out of phase", v=VARIABLE):
    """The model with these mean capacities and seasons."""
    return model.with_params(
        y=600 + spread * np.linspace(-1, 1, len(model.params["y"])),
        v=0 if regime == "constant" else v,
        psi=model.params["psi"] * (regime == "out of phase"),
    )


def on_a_ring(model):
    """The sites lie on a circle, and arrivals halve with each step along it."""
    sites = np.arange(len(model.params["y"]))
    apart = np.abs(sites - sites[:, None])
    reach = 0.5 ** np.minimum(apart, len(sites) - apart) * (apart > 0)
    return model.with_params(z=reach / reach.sum(axis=1, keepdims=True))
