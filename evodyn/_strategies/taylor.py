"""A singular strategy as a function that JAX can differentiate."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.gradient import selection_gradient, with_response
from evodyn._invasion.selection import curvatures
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics import jets
from evodyn._numerics.derivatives import Inputs, symmetric_tensor, with_derivatives
from evodyn._numerics.differences import confirmed
from evodyn._numerics.tracing import concrete, is_staged, is_traced
from evodyn._strategies.implicit_function import (
    SLIGHT,
    gradient_along,
    heading_of,
    inverse_of,
    shift_of,
    tangent_of,
)
from evodyn._strategies.perturbation import Perturbation
from evodyn._strategies.strategy import Strategy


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
    near, given = Perturbation(strategy), Community.of(model, strategy.traits)
    origin = given.start_entries(start) if near.conserved and is_traced(start) else None
    inputs = Inputs(([{**model.params, **given.traits}[name] for name in near.slots], origin))
    entries = None if origin is None else np.arange(near.ends[1], len(near.values))
    columns = inputs.select((list(near.slots.values()), entries)).astype(int)
    if not len(columns):
        return strategy
    traits = dict(strategy.traits)
    if len(near.free):
        series = _Series(near, columns)
        x = with_derivatives(near.rest.reading.x, inputs.traced, series)
        places = near.space.split(np.arange(len(x)))
        traits |= {name: x[places[name]] for name in near.names}
    following = Attractor(near.found, Community(model, {**given.traits, **traits}), origin)
    return _Traced(strategy, traits, following)


class _Series:
    """The Taylor series of a strategy. Each term is computed when it is first needed."""

    def __init__(self, near: Perturbation, columns: np.ndarray) -> None:
        where = near.space.describe(near.rest.reading.x)
        if near.random:
            raise ConvergenceError(
                f"There is no derivative through a {near.found.kind} orbit, as at {where}. Use "
                "ed.sensitivity, which gives error bars."
            )
        self.near, self.columns, self.shift = near, columns, shift_of(near, columns)
        self.free, self.where = ~near.rest.held, where
        self.terms = [self.shift.slope]
        slight = SLIGHT * near.rest.reading.scale[:, None] / near.sizes[columns]
        if not (self.shift.error <= 1e-2 * (np.abs(self.shift.slope).max(axis=0) + slight)).all():
            raise ConvergenceError(
                f"The strategy at {where} has no reliable derivative. It may be next to a fold, or "
                "a rule may have a corner at these very parameters. Move them a little, or use "
                "ed.sensitivity, which gives error bars."
            )

    def __call__(self, order: int) -> np.ndarray:
        while len(self.terms) < order:
            self.terms.append(self._next_term())
        return self.terms[order - 1]

    def _next_term(self) -> np.ndarray:
        """The term that cancels what the lower ones leave of the gradient."""
        near, count, order = self.near, len(self.columns), len(self.terms) + 1
        if not self.shift.level or self.shift.jacobian is None:
            raise self._unreliable(order)
        inverse, sizes = inverse_of(self.shift.jacobian[0]), near.sizes[self.columns]
        sizes = np.where(np.isfinite(near.values[self.columns]), sizes, 0)

        def entries(indices: np.ndarray) -> np.ndarray:
            units = np.arange(len(near.values))[:, None] == self.columns[indices][:, None]
            numbers = jets.seeded(near.values[:, None], list(units * sizes[indices][:, None]))
            for part in range(1, len(numbers) - 1):
                chosen = indices[[bit for bit in range(order) if part >> bit & 1]]
                lower = self.terms[len(chosen) - 1][self.free][(slice(None), *chosen)]
                numbers[part, near.free] = lower * sizes[chosen].prod(0)
            left = near.automatic(numbers, self.shift.level)
            return -inverse @ left / np.where(sizes > 0, sizes, 1)[indices].prod(0)

        term = np.zeros((len(self.free), *[count] * order))
        term[self.free] = symmetric_tensor(entries, count, order)
        if not np.isfinite(term).all() or (order == 2 and not self._confirmed(term, inverse)):
            raise self._unreliable(order)
        return term

    def _confirmed(self, term: np.ndarray, inverse: np.ndarray) -> bool:
        """Whether differences bear out the second term, which a corner in a rule would spoil."""
        near, slope, term = self.near, self.shift.slope[self.free], term[self.free]
        heading, scale = heading_of(near, self.columns, slope), near.sizes[near.free]
        size = (np.abs(term) @ np.abs(heading) @ np.abs(heading) / scale).max() + SLIGHT
        tangent, expected = (
            tangent_of(near, self.columns, slope, heading),
            -term @ heading @ heading / 2,
        )

        def read(step: float) -> tuple[Any, Any]:
            """The gradient over the step, whose slope at 0 is half of its second derivative."""
            value, error = gradient_along(near, tangent, inverse, 1, step)
            return (
                ((value - centre) / step, (error + doubt) / abs(step))
                if step
                else (0 * value, 0 * error)
            )

        centre, doubt = gradient_along(near, tangent, inverse, 1, 0)
        steps = [side * step for step in (1e-3, 1e-4, 1e-2, 1e-5) for side in (1, -1)]
        return confirmed(read, expected, 5e-4 * size * scale, steps, 1e-2 * size * scale)[0]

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
        entries, places = curvatures(self._found, self.order)
        value = super().hessian.ravel()[[np.argmax(places == at) for at in range(len(entries))]]
        return jnp.append(with_response(self.attractor, entries, value), 0)[places]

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
