"""A singular strategy as a function that JAX can differentiate."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.gradient import _component, with_response
from evodyn._invasion.selection import curvatures
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.vectors import gathered_traits
from evodyn._numerics.derivatives import Inputs, with_derivatives
from evodyn._numerics.tracing import concrete, is_staged, is_traced
from evodyn._strategies.batching import run
from evodyn._strategies.perturbation import Perturbation
from evodyn._strategies.series import Series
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
    if is_traced(start):
        strategy = solve(*_untraced((model, guess, start)))
    else:
        strategy = solve(*_untraced((model, guess)))
    near = Perturbation(strategy)
    given = Community.of(model, strategy.traits)
    origin = None
    origin_slots = None
    if near.conserved and is_traced(start):
        origin = given.start_entries(start)
        origin_slots = near.start_slots
    named = {**model.params, **given.traits}
    inputs = Inputs(([named[name] for name in near.slots], origin))
    columns = inputs.select((list(near.slots.values()), origin_slots)).astype(int)
    if not len(columns):  # Only the guess is traced, and the strategy does not depend on that.
        return strategy
    traits = strategy._entries
    if len(near.free):
        x = with_derivatives(near.rest.reading.x, inputs.traced, Series(near, columns))
        places = near.space.split(np.arange(len(x)))
        vectors = model._structure.vectors
        traits |= {name: x[places[name]] for name in near.names}
        for name, value in gathered_traits(vectors, traits).items():
            if name in vectors:  # Shares that are no coordinates follow those that are.
                traits |= vectors[name].split(value)
    following = Attractor(near.found, Community(model, {**given.traits, **traits}), origin)
    return _Traced(strategy, near.space.gathered(traits), following)


def _untraced(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return jax.tree.map(lambda leaf: concrete(leaf) if is_traced(leaf) else leaf, arguments)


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
        return {name: _component(self.attractor, name) for name in self.traits}

    @property
    def hessian(self) -> Any:
        entries, places = curvatures(self._found, self.order)
        first_places = [np.argmax(places == at) for at in range(len(entries))]
        cornered = np.isnan(super().hessian)
        whole = np.where(cornered, np.nan, run(self._local.expansion.hessian()).value)
        values = whole.ravel()[first_places]
        traced = with_response(self.attractor, entries, values)
        matrix = jnp.append(traced, 0)[places]  # The place −1 picks the zero.
        return self._space.simplices.along_simplices(matrix)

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
