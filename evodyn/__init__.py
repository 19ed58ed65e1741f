"""Adaptive dynamics on equilibria, cycles, invariant loops, chaos and noise.

Importing evodyn turns on JAX's 64-bit mode. Only the names listed here are public.
"""

import jax as _jax

from evodyn._numerics import compiling as _compiling

_jax.config.update("jax_enable_x64", True)
_compiling.compile_small_loops_whole()
_compiling.use_compilation_cache()

__version__ = "0.1.0"

_HOMES = {
    "_errors": "ConvergenceError EvodynError ModelError",
    "_model.loading": "load_model",
    "_model.model": "Model",
    "_model.parts": "Species Trait Variable",
    "_ecology.attractor": "Attractor attractor",
    "_ecology.alternatives": "attractors",
    "_ecology.simulate": "simulate",
    "_invasion.estimate": "Estimate",
    "_invasion.fitness": "invasion_fitness",
    "_invasion.gradient": "selection_gradient",
    "_invasion.check": "check",
    "_evolution.evolve": "evolve",
    "_evolution.substitutions": "substitutions",
    "_evolution.assemble": "assemble",
    "_evolution.strategy": "Strategy",
    "_evolution.singular": "singular_strategy",
    "_evolution.census": "singular_strategies",
    "_evolution.track": "track",
    "_evolution.sensitivity": "Sensitivity sensitivity",
    "_evolution.fit": "Fit fit",
    "_grids.invasibility": "pairwise_invasibility",
    "_grids.coexistence": "mutual_invasibility trait_evolution",
    "_grids.survey": "survey",
    "_grids.horizon": "FixedHorizon",
    "_output.plot": "plot",
    "_output.files": "save load",
}
__all__ = sorted(name for names in _HOMES.values() for name in names.split())


def __getattr__(name: str) -> object:
    from importlib import import_module

    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"evodyn.{home}"), name)
    raise AttributeError(name)
