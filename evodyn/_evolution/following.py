"""A singular strategy as a function that JAX can differentiate."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations_with_replacement, permutations
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.attractor import Attractor
from evodyn._ecology.lifting import lift
from evodyn._ecology.motion import Setting
from evodyn._ecology.orbits import Orbit
from evodyn._errors import ConvergenceError, ModelError
from evodyn._evolution.neighbourhood import hessian_of
from evodyn._evolution.shifts import (
    SLIGHT,
    along,
    gradients,
    heading_of,
    inverse_of,
    shift_of,
)
from evodyn._evolution.strategy import Strategy
from evodyn._evolution.vicinity import Vicinity
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.fitness import smooth_rates
from evodyn._invasion.gradient import selection_gradient
from evodyn._invasion.measuring import FULL
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics.derivatives import Inputs, with_derivatives
from evodyn._numerics.tracing import concrete, is_staged, is_traced


def traced_strategy(
    model: Model, guess: Mapping[str, Any], solve: Callable[..., Strategy], start: Any = None
) -> Strategy:
    """`solve(model, guess)` on plain numbers, with derivatives in whatever JAX is tracing.

    A `start` that is traced is passed on too, as a third argument. It matters only through the
    totals that the dynamics conserve.
    """
    if is_staged((model, guess, start)):
        raise ModelError(
            "singular_strategy searches with ordinary Python, so it cannot run under jax.jit or "
            "jax.vmap. Use jax.grad, jax.jacfwd or jax.hessian without them, and loop over cases."
        )
    known = jax.tree.map(
        lambda leaf: concrete(leaf) if is_traced(leaf) else leaf, (model, guess, start)
    )
    strategy = solve(*known[: 2 + is_traced(start)])
    near, given = Vicinity(strategy), Community.of(model, strategy.traits)
    origin = given.start_entries(start) if near.conserved and is_traced(start) else None
    inputs = Inputs(([{**model.params, **given.traits}[name] for name in near.slots], origin))
    entries = None if origin is None else np.arange(near.ends[1], len(near.values))
    columns = inputs.select((list(near.slots.values()), entries)).astype(int)
    if not len(columns):
        return strategy
    traits = dict(strategy.traits)
    if len(near.free):
        path = _Path(near, columns)
        x = with_derivatives(path, inputs.traced, near.rest.reading.x, jacobian=path.shift.slope)
        places = near.space.split(np.arange(len(x)))
        traits |= {name: x[places[name]] for name in near.names}
    following = near.found._following(Community(model, {**given.traits, **traits}), origin)
    return _Traced(strategy, traits, following)


class _Path:
    """The Taylor series of a strategy. Each term is computed when it is first needed."""

    def __init__(self, near: Vicinity, columns: np.ndarray) -> None:
        where = near.space.describe(near.rest.reading.x)
        if near.sampled:
            raise ConvergenceError(
                f"There is no derivative through a {near.found.kind} orbit, as at {where}. Use "
                "ed.sensitivity, which gives error bars."
            )
        self.near, self.columns, self.shift = near, columns, shift_of(near, columns)
        self.free, self.where = ~near.rest.held, where
        self.terms = [self.shift.slope]
        slight = SLIGHT * near.space.scale[:, None] / near.sizes[columns]
        if not (self.shift.error <= 1e-2 * (np.abs(self.shift.slope).max(axis=0) + slight)).all():
            raise ConvergenceError(
                f"The strategy at {where} has no reliable derivative. It may be next to a fold, or "
                "a rule may have a corner at these very parameters. Move them a little, or use "
                "ed.sensitivity, which gives error bars."
            )

    def __call__(self, w: Array, order: int) -> Array:
        with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
            while len(self.terms) < order:
                self.terms.append(self._next_term())
        known = self.near.values[self.columns]
        return self._series(jnp.where(np.isfinite(known), w - known, 0))

    def _series(self, by: Array) -> Array:
        total = jnp.zeros(len(self.free))
        for order, term in enumerate(self.terms, 1):
            for _ in range(order):
                term = term @ by
            total = total + term / factorial(order)
        return total

    def _next_term(self) -> np.ndarray:
        """The term that cancels what the lower ones leave of the gradient."""
        near, count, order = self.near, len(self.columns), len(self.terms) + 1
        if not self.shift.level:
            raise self._unreliable(order)
        assert self.shift.jacobian is not None
        smooth, inverse = near.smooth(self.shift.level, order), inverse_of(self.shift.jacobian[0])

        def gradient(by: Array) -> Array:
            values = jnp.asarray(near.values).at[self.columns].add(by)
            return smooth(*near.parts(values.at[near.free].add(self._series(by)[self.free])))

        def differentiated(function: Any, unit: np.ndarray, by: Array) -> Array:
            return jax.jvp(function, (by,), (unit,))[1]

        # One entry at a time: a single program then serves any number of parameters.
        term = np.zeros((len(self.free), *[count] * order))
        finite = np.flatnonzero(np.isfinite(near.values[self.columns]))
        for indices in combinations_with_replacement(finite, order):
            function: Any = gradient
            for index in indices:
                function = partial(differentiated, function, np.eye(1, count, int(index))[0])
            entry = -inverse @ np.asarray(function(np.zeros(count)))
            for place in permutations(indices):
                term[(self.free, *place)] = entry
        if not np.isfinite(term).all() or (order == 2 and not self._confirmed(term, inverse)):
            raise self._unreliable(order)
        return term

    def _confirmed(self, term: np.ndarray, inverse: np.ndarray) -> bool:
        """Whether differences bear out the second term, which a corner in a rule would spoil."""
        near, slope, term = self.near, self.shift.slope[self.free], term[self.free]
        heading, scale = heading_of(near, self.columns, slope), near.sizes[near.free]
        size = (np.abs(term) @ np.abs(heading) @ np.abs(heading) / scale).max() + SLIGHT
        tangent, weights = along(near, self.columns, slope, heading), np.array([2.0, -5, 4, -1])
        for step in (1e-3, 1e-4, 1e-2, 1e-5):
            steps = step * np.arange(4)
            if seen := gradients(near, tangent, steps) or gradients(near, -tangent, steps):
                miss = np.abs(inverse @ (weights @ seen[0]) / step**2 + term @ heading @ heading)
                noise = np.abs(inverse) @ (np.abs(weights) @ seen[1]) / step**2
                if (miss / scale <= 1e-3 * size + np.minimum(noise / scale, 2e-2 * size)).all():
                    return True
        return False

    def _unreliable(self, order: int) -> ConvergenceError:
        return ConvergenceError(
            f"The strategy at {self.where} has no reliable derivative of order {order}: a rule has "
            "a corner or a jump, or a bifurcation is near. Take differences of the first."
        )


class _Traced(Strategy):
    """A strategy whose numbers carry derivatives. None of them passes for a constant."""

    def __init__(self, plain: Strategy, traits: dict[str, Any], attractor: Attractor) -> None:
        self.__dict__.update(plain.__dict__, traits=traits, attractor=attractor)

    @property
    def model(self) -> Model:
        assert self.attractor._traced is not None
        return self.attractor._traced[0].model

    @property
    def gradient(self) -> dict[str, Estimate]:
        every = selection_gradient(self.attractor)
        return {name: every[name] for name in self.traits}

    @property
    def hessian(self) -> Any:
        space, found = self._space, self.attractor

        def smooth(setting: Setting, orbit: Orbit, level: int, _: Any) -> Array:
            matrix = jnp.zeros((len(space.order),) * 2)
            for (species, morph), entries in space.types.items():
                traits = setting.system.traits(setting.numbers, species)
                table = jnp.stack(list(traits.values()))
                for i, j in combinations_with_replacement(entries, 2):
                    wrt = tuple(list(traits).index(space.order[k][0]) for k in (i, j))
                    entry = smooth_rates(found, setting, orbit, level, table, species, wrt)[morph]
                    matrix = matrix.at[i, j].set(entry).at[j, i].set(entry)
            return matrix

        value = super().hessian
        return lift(found, value, smooth, lambda other, _: hessian_of(space, other, FULL)[0], {})

    @property
    def jacobian(self) -> Any:
        raise _not_differentiable("jacobian")

    @property
    def best_invader(self) -> None:
        if self._invader:
            raise _not_differentiable("best_invader")

    @property
    def best_invader_fitness(self) -> None:
        if self._invader:
            raise _not_differentiable("best_invader_fitness")


def _not_differentiable(field: str) -> ConvergenceError:
    return ConvergenceError(
        f"A strategy's {field} cannot be differentiated: only its traits, attractor, gradient and "
        "hessian can. Read it outside jax.grad, or take differences."
    )
