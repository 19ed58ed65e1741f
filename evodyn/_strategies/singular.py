"""The singular strategy nearest a guess."""

from collections.abc import Mapping
from typing import Any

from evodyn._ecology.resident import solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._model.community import Community, trait_dict
from evodyn._model.model import Model
from evodyn._numerics.progress import progress
from evodyn._numerics.tracing import is_traced
from evodyn._strategies.batching import run
from evodyn._strategies.search import find_rest
from evodyn._strategies.small_values import fitted
from evodyn._strategies.strategy import Strategy
from evodyn._strategies.taylor import traced_strategy
from evodyn._strategies.trait_space import FULL_SEARCH, SearchPlan, TraitSpace


def space_of_guess(
    model: Model, guess: Any, start: Any, tol: Any, seed: Any, plan: SearchPlan = FULL_SEARCH
) -> TraitSpace:
    """The space of the traits that a user's guess names, with the guess as its origin."""
    if not (guess := trait_dict(guess, "guess")):
        raise ModelError('guess must name the traits that evolve, as in {"x": 0.5}.')
    community = Community.of(model, guess)
    return fitted(TraitSpace(community, guess, start, *solver_options(tol, seed), plan))


@progress("Singular strategy")
def singular_strategy(
    model: Model,
    guess: Mapping[str, Any],
    *,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> Strategy:
    """The strategy nearest the guess at which selection stops, attracting or not.

    In each trait that `guess` names, the selection gradient vanishes or points out of a bound. A
    list is a coalition of morphs. One trait is bracketed, and several are solved by Broyden's
    method, each resident starting from the last. If there is no such strategy, or the morphs cannot
    coexist or merge, `ConvergenceError` says so.
    """

    def solve(model: Model, guess: Mapping[str, Any], start: Any = start) -> Strategy:
        space = space_of_guess(model, guess, start, tol, seed)
        return Strategy(space, run(find_rest(space)))

    if is_traced((model, guess, start)):
        return traced_strategy(model, guess, solve, start)
    return solve(model, guess)
