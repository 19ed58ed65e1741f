"""The functions that a text may call, and what each operation of the graph does."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

CONSTANTS = {"pi": np.pi, "π": np.pi, "inf": np.inf}
SUMS = "sum", "Σ"
TRANSPORTS = {"diffusion": "diffusion(D, N[i, z])", "advection": "advection(v, N[i, z])"}
NOISES = {
    "normal": "normal(mean, sd)",
    "lognormal": "lognormal(log_mean, log_sd)",
    "uniform": "uniform(low, high)",
    "bernoulli": "bernoulli(chance)",
    "switching": "switching([0, rate], [rate, 0])",
    "white": "white()",
    "coloured": "coloured(correlation_time)",
    "colored": "colored(correlation_time)",
}
_SPECIAL = {"erf": "erf", "lgamma": "gammaln", "logistic": "expit"}
# A user's functions, mostly by the name that NumPy and jax.numpy share.
FUNCTIONS = {
    name: name
    for name in "abs exp expm1 log log1p log2 log10 sqrt floor ceil sign mod".split()
    + "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh".split()
    + [*_SPECIAL, "factorial", "choose"]
}
FUNCTIONS |= {f"a{name[3:]}": name for name in FUNCTIONS if name.startswith("arc")}
FUNCTIONS |= {"ln": "log", "min": "minimum", "max": "maximum", "if": "where"}
COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
LOGICAL = {*COMPARISONS.values(), "logical_and", "logical_or", "logical_not"}
_OPERATORS = {*COMPARISONS.values(), "add", "sub", "mul", "truediv", "neg", "pow"}


def function_of(operation: str, numpy: Any) -> Callable[..., Any]:
    """What an operation does, in NumPy or in jax.numpy."""
    if operation in _SPECIAL:
        return getattr(_special(numpy), _SPECIAL[operation])
    if operation == "factorial":
        return partial(_factorial, numpy)
    if operation == "choose":
        return partial(_choose, numpy)
    return getattr(operator if operation in _OPERATORS else numpy, operation)


def _special(numpy: Any) -> Any:
    if numpy is np:
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def _factorial(numpy: Any, n: Any) -> Any:
    return _special(numpy).gamma(n + 1.0)


def _choose(numpy: Any, n: Any, k: Any) -> Any:
    """The binomial coefficient, through the gamma function. It is 0 where that has a pole below."""
    special = _special(numpy)
    if numpy is np:
        return special.binom(n, k)
    size = special.gammaln(n + 1.0) - special.gammaln(k + 1.0) - special.gammaln(n - k + 1.0)
    sign = special.gammasgn(n + 1.0) * special.gammasgn(k + 1.0) * special.gammasgn(n - k + 1.0)
    return numpy.where(size == -np.inf, 0, sign * numpy.exp(size))
