"""The parts of a model: traits, species, variables and pulses."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.births import as_births
from evodyn._model.shares import as_shares
from evodyn._model.values import as_densities, as_numbers, whole
from evodyn._model.vectors import Vector
from evodyn._numerics.tracing import plain

# Entries of one vector. Each needs a derivative of its own, and each pair of them a curvature.
MAX_VECTOR = 100


@dataclass(frozen=True, eq=False)
class Trait:
    """A heritable number or vector, with its default value and the bounds that evolution respects.

    With a flat array for its default it is a vector, and each bound is one number or one for each
    entry. With `simplex=True` its entries are shares, which are never negative and sum to 1. They
    are numbered from `first`, and results have them along a dimension named `index`.

    `symbol` labels it in figures, as in r"$\\alpha_H$". By default it is made from the name.
    """

    default: Any
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    symbol: str | None = field(default=None, kw_only=True)
    simplex: bool = field(default=False, kw_only=True)
    index: str | None = field(default=None, kw_only=True)
    first: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        default = as_numbers(self.default, "A trait's default")
        if default.ndim or self.simplex or self.index is not None or self.first != 0:
            self._check_vector(default)
        bounds = _as_bounds(self.bounds, default.shape)
        if self.simplex:
            default = as_shares(default, "A trait's default")
            if np.any(bounds[0] > 0) or np.any(bounds[1] < 1):
                raise ModelError(
                    f"Shares lie between 0 and 1, and take no narrower bounds such as {self.bounds}"
                    ". For a least share m of n, let the rule use m + (1 - n * m) * share."
                )
            bounds = 0.0, 1.0
        object.__setattr__(self, "default", default[()])
        object.__setattr__(self, "bounds", bounds)

    def _check_vector(self, default: Any) -> None:
        if not isinstance(self.simplex, bool | np.bool_):
            raise ModelError(f"simplex is True or False, not {self.simplex!r}.")
        if default.ndim > 1:
            raise ModelError(
                f"A trait's default is one number or a flat list, not of shape {default.shape}. "
                "For a table of values, give it flat and reshape it in the rule. For several "
                "morphs, pass them as the resident."
            )
        if default.ndim == 0 or default.size < 1 + self.simplex:
            needed = "shares, at least two" if self.simplex else "entries"
            raise ModelError(
                f"The default of a trait that is a vector lists its {needed}, as in [0.2, 0.8], "
                f"not {self.default!r}."
            )
        if default.size > MAX_VECTOR:
            raise ModelError(
                f"A trait has {default.size:,} entries, and the limit is {MAX_VECTOR}. Describe "
                "it by fewer numbers, such as the knots of a curve that the rule interpolates."
            )
        if self.index is not None and not (isinstance(self.index, str) and self.index):
            raise ModelError(f'A trait\'s index is a name such as "k", not {self.index!r}.')
        object.__setattr__(self, "first", whole(self.first, "first", -(10**9), 10**9))

    def vector(self, name: str) -> Vector | None:
        """What it is under this name, unless it is one number."""
        if np.ndim(self.default) == 0:
            return None
        return Vector(name, len(self.default), bool(self.simplex), self.index, self.first)

    def entries(self, name: str) -> dict[str, "Trait"]:
        """The scalar traits that stand for it in the engine."""
        vector = self.vector(name)
        if vector is None:
            return {name: self}
        lows, highs = (np.broadcast_to(bound, vector.size) for bound in self.bounds)
        return {
            entry: Entry(self.default[at], (lows[at], highs[at]), symbol=self.symbol, whole=vector)
            for at, entry in enumerate(vector.entries)
        }

    def with_default(self, default: Any) -> "Trait":
        """Unchecked, since a model's leaves may hold anything, such as a gradient."""
        other = copy(self)
        object.__setattr__(other, "default", default)
        return other


@dataclass(frozen=True, eq=False)
class Entry(Trait):
    """One number of the `whole` vector."""

    whole: Vector = field(kw_only=True)


def _as_bounds(given: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Two floats, or for a vector perhaps arrays of its `shape`."""
    each = " Each may be one number, or one for each entry." if shape else ""
    mistake = ModelError(f"A trait's bounds are (low, high) with low < high, not {given}.{each}")
    if not isinstance(given, list | tuple):
        given = as_numbers(given, "A trait's bounds").tolist()
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise mistake
    low, high = (as_numbers(bound, "A trait's bounds") for bound in given)
    if not {low.shape, high.shape} <= {(), shape} or not np.all(low < high):
        raise mistake
    return plain(low), plain(high)


@dataclass(frozen=True, eq=False)
class Species:
    """A population that reproduces.

    `growth(trait, env, p)` returns G for one type: a scalar, or a classes × classes matrix. In
    continuous time dn/dt = G n, and in discrete time n′ = G n. `density` is the starting state, a
    number or one number per class, which several morphs share equally. Under `WhiteNoise`,
    `volatility(trait, env, p)` returns σ, of shape (count,) or (classes, count). `births` is a
    matrix like G, with 1 for each entry that is births. Only `individuals` reads it.
    """

    name: str
    growth: Callable[..., Any]
    density: Any
    traits: Mapping[str, Trait] = field(default_factory=dict)
    volatility: Any = field(default=None, kw_only=True)
    births: Any = field(default=None, kw_only=True)

    has_matrix: ClassVar[bool] = True  # whether `growth` gives a true G, which kernels can step
    solver_name: ClassVar[str] = "ordinary solver"  # the hook that answers for it: see `_wiring.py`

    def __post_init__(self) -> None:
        _check_part("species", self.name, self.growth, "growth(trait, env, p)")
        density = as_densities(self.density, self.name)
        if density.ndim > 1 or density.size == 0:
            raise ModelError(
                f"The density of species {self.name!r} has shape {density.shape}. Give one "
                "number, or a flat list with one number per class."
            )
        if not isinstance(self.traits, Mapping) or not all(
            isinstance(trait, Trait) for trait in self.traits.values()
        ):
            raise ModelError(
                f"The traits of species {self.name!r} must be a dict such as "
                '{"x": ed.Trait(0.5, bounds=(0, 1))}.'
            )
        if self.births is not None:
            object.__setattr__(self, "births", as_births(self.births, self.name, density.size))
        object.__setattr__(self, "density", density)
        object.__setattr__(self, "traits", dict(self.traits))

    def traced_integral(self, env: Any, f: Any, stage: Any) -> Any:
        """`env.integral` of this species."""
        raise ModelError(f"{self.name!r} has no sizes: read it with env.total or env.sum.")

    def traced_pulse(self, rule: Any) -> Any:
        """What the model's own program traces for this rule of a pulse."""
        return rule


class Population(Species):
    """A species that the user declared as one or more variables."""


@dataclass(frozen=True, eq=False)
class Variable:
    """State that has no traits. `dynamics(env, p)` gives its derivative or next value."""

    name: str
    dynamics: Callable[..., Any]
    initial: Any
    _range = 0.0  # If it is known, errors are measured against it, and zero is no special value.
    _vector: ClassVar[Vector | None] = None  # Whose entries it holds, if it was a trait.
    _hidden = False  # A translation's own bookkeeping, which results leave out.

    def __post_init__(self) -> None:
        _check_part("variable", self.name, self.dynamics, "dynamics(env, p)")
        initial = as_numbers(self.initial, f"The initial value of variable {self.name!r}")
        object.__setattr__(self, "initial", initial)

    def traced_pulse(self, rule: Any) -> Any:
        """What the model's own program traces for this rule of a pulse."""
        return rule

    def checked_start(self, value: Any, what: str) -> Any:
        """A start of the right shape, if this kind of variable can have it."""
        return value


@dataclass(frozen=True, eq=False)
class Pulse:
    """A jump of the state at the time `at` within each period, which may be a function of `p`.

    `jumps` has a rule for each name that jumps. A species' `rule(trait, env, p)` returns a factor
    or a matrix J, and n becomes J n. A variable's `rule(env, p)` returns its new value. A constant
    may stand for a rule. All read the state just before. A pulse at 0 ends each period.
    """

    at: Any
    jumps: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not callable(self.at) and as_numbers(self.at, "The time of a pulse").size != 1:
            raise ModelError(f"A pulse has one time, not {self.at!r}. Make a Pulse for each.")
        if not isinstance(self.jumps, Mapping) or not self.jumps:
            raise ModelError(
                "A pulse needs a dict with a rule for each species or variable that jumps, such as "
                f'{{"N": lambda trait, env, p: 0.5}}, not {self.jumps!r}.'
            )
        jumps = {
            name: rule if callable(rule) else as_numbers(rule, f"The pulse of {name!r}")
            for name, rule in self.jumps.items()
        }
        object.__setattr__(self, "jumps", jumps)


def _check_part(kind: str, name: Any, rule: Any, signature: str) -> None:
    if not isinstance(name, str) or not name:
        raise ModelError(f"The first argument of a {kind} is its name, as text, not {name!r}.")
    if not callable(rule):
        raise ModelError(f"The {kind} {name!r} needs a function {signature}, not {rule!r}.")
