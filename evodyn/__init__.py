"""Adaptive dynamics on equilibria, cycles, invariant loops, chaos and noise.

Importing evodyn turns on JAX's 64-bit mode. Only the names in `__init__.pyi` are public.
"""

import jax as _jax
import lazy_loader as _lazy

from evodyn._version import __version__ as __version__
from evodyn._wiring import connect as _connect

_jax.config.update("jax_enable_x64", True)
_connect()

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
