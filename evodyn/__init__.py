"""Adaptive dynamics on equilibria, cycles, invariant loops, chaos and noise.

Importing evodyn turns on JAX's 64-bit mode. Only the names listed here are public.
"""

import jax as _jax

_jax.config.update("jax_enable_x64", True)

from evodyn._ecology.attractor import Attractor, attractor
from evodyn._ecology.simulate import simulate
from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._grids.invasibility import pairwise_invasibility
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.fitness import invasion_fitness
from evodyn._invasion.gradient import selection_gradient
from evodyn._model.loading import load_model
from evodyn._model.model import Model
from evodyn._model.parts import Species, Trait, Variable

__version__ = "0.1.0"

__all__ = [
    "Attractor",
    "ConvergenceError",
    "Estimate",
    "EvodynError",
    "Model",
    "ModelError",
    "Species",
    "Trait",
    "Variable",
    "attractor",
    "invasion_fitness",
    "load_model",
    "pairwise_invasibility",
    "selection_gradient",
    "simulate",
]
