"""The parts of a model: traits, species, variables and pulses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.births import as_births
from evodyn._model.values import as_densities, as_numbers


@dataclass(frozen=True, eq=False)
class Trait:
    """A heritable scalar, with its default value and the bounds that evolution respects.

    `symbol` labels it in figures, as in r"$\\alpha_H$". By default it is made from the name.
    """

    default: Any
    bounds: tuple[float, float] = (-np.inf, np.inf)
    symbol: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        default = as_numbers(self.default, "A trait's default")
        bounds = as_numbers(self.bounds, "A trait's bounds")
        if default.ndim:
            raise ModelError(
                f"A trait's default is one number, not {self.default!r}. For several morphs, "
                "pass a list as the resident."
            )
        if bounds.shape != (2,) or not bounds[0] < bounds[1]:
            raise ModelError(
                f"A trait's bounds are (low, high) with low < high, not {self.bounds}."
            )
        object.__setattr__(self, "default", default[()])
        object.__setattr__(self, "bounds", (float(bounds[0]), float(bounds[1])))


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
    _hidden = False  # A translation's own bookkeeping, which results leave out.

    def __post_init__(self) -> None:
        _check_part("variable", self.name, self.dynamics, "dynamics(env, p)")
        initial = as_numbers(self.initial, f"The initial value of variable {self.name!r}")
        object.__setattr__(self, "initial", initial)

    def traced_pulse(self, rule: Any) -> Any:
        """What the model's own program traces for this rule of a pulse."""
        return rule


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
