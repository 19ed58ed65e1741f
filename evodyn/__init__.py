"""Adaptive dynamics on equilibria, cycles, invariant loops, chaos and noise.

Importing evodyn turns on JAX's 64-bit mode. Only the names listed here are public.
"""

import jax as _jax

from evodyn._numerics import compiling as _compiling

_jax.config.update("jax_enable_x64", True)
_compiling.compile_small_loops_whole()
_compiling.use_compilation_cache()

from evodyn._ecology.alternatives import attractors
from evodyn._ecology.attractor import attractor
from evodyn._ecology.results import Attractor
from evodyn._ecology.simulate import simulate
from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._figures.plot import plot
from evodyn._files.files import load, save
from evodyn._fitting.fit import Fit, fit
from evodyn._genetics.translation import quantitative_genetics
from evodyn._grids.coexistence import mutual_invasibility, trait_evolution
from evodyn._grids.horizon import FixedHorizon
from evodyn._grids.invasibility import pairwise_invasibility
from evodyn._grids.survey import survey
from evodyn._individuals.individuals import individuals
from evodyn._invasion.check import check
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.fitness import invasion_fitness
from evodyn._invasion.gradient import selection_gradient
from evodyn._model.loading import load_model
from evodyn._model.model import Model
from evodyn._model.noise import ColouredNoise, Switching, WhiteNoise
from evodyn._model.parts import Pulse, Species, Trait, Variable
from evodyn._regimes.regimes import regimes
from evodyn._report import notebook as _notebook
from evodyn._strategies.census import singular_strategies
from evodyn._strategies.sensitivity import Sensitivity, sensitivity
from evodyn._strategies.singular import singular_strategy
from evodyn._strategies.strategy import Strategy
from evodyn._structured.stages import Stage, StructuredSpecies
from evodyn._tracking.track import track
from evodyn._trajectories.assemble import assemble
from evodyn._trajectories.evolve import evolve
from evodyn._trajectories.substitutions import substitutions

_notebook.display_as_html()

__version__ = "0.2.0"

__all__ = [
    "Attractor",
    "ColouredNoise",
    "ConvergenceError",
    "Estimate",
    "EvodynError",
    "Fit",
    "FixedHorizon",
    "Model",
    "ModelError",
    "Pulse",
    "Sensitivity",
    "Species",
    "Stage",
    "Strategy",
    "StructuredSpecies",
    "Switching",
    "Trait",
    "Variable",
    "WhiteNoise",
    "assemble",
    "attractor",
    "attractors",
    "check",
    "evolve",
    "fit",
    "individuals",
    "invasion_fitness",
    "load",
    "load_model",
    "mutual_invasibility",
    "pairwise_invasibility",
    "plot",
    "quantitative_genetics",
    "regimes",
    "save",
    "selection_gradient",
    "sensitivity",
    "simulate",
    "singular_strategies",
    "singular_strategy",
    "substitutions",
    "survey",
    "track",
    "trait_evolution",
]
