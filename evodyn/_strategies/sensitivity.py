"""The derivatives of a singular strategy in all parameters at once."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._display import Displayed
from evodyn._errors import ModelError, unknown_name
from evodyn._invasion.estimate import Estimate
from evodyn._model.labels import dataset_of
from evodyn._model.vectors import entry_label, gathered, gathered_names, spread_names
from evodyn._numerics.progress import progress
from evodyn._numerics.tracing import plain
from evodyn._strategies.expansion import Matrix
from evodyn._strategies.implicit_function import Shift, shift_of_entries
from evodyn._strategies.perturbation import Perturbation
from evodyn._strategies.records import Rest
from evodyn._strategies.strategy import Strategy

if TYPE_CHECKING:
    from xarray import Dataset

ROWS = 20  # printed for each trait
ZERO = 1e-12  # of its scale: a trait so small has no relative change


class Sensitivity(Mapping[str, dict[str, Any]], Displayed):
    """Reads as `{trait: {parameter: derivative}}`, each of shape (*trait's, *parameter's).

    - `elasticity`: the same for the relative change in a trait per relative change in a parameter.
      It is NaN for a trait that is 0 and free to move.
    - `error`: the same for the error of each derivative; under chaos or noise, a 95% interval.
    - `strategy`: what it is the sensitivity of.
    """

    def __init__(
        self, strategy: Strategy, params: dict[str, Any], shift: Shift, random: bool
    ) -> None:
        self.strategy = strategy
        self._labels = entry_labels(params, strategy.model._structure.firsts)
        self._params = gathered(strategy.model._structure.vectors, params)
        self._shift = shift
        self._random = random
        self._values = np.concatenate([np.ravel(value) for value in params.values()])
        self._elasticities = _elasticities(strategy._rest, self._values, shift)
        self._derivative = self._nested(shift.slope)
        self.error = self._nested(shift.error)
        self.elasticity = self._nested(self._elasticities.value)

    def __getitem__(self, trait: str) -> dict[str, Any]:
        return self._derivative[trait]

    def __iter__(self) -> Iterator[str]:
        return iter(self._derivative)

    def __len__(self) -> int:
        return len(self._derivative)

    def __repr__(self) -> str:
        rest = self.strategy._rest
        lines = []
        for row, trait in enumerate(entry_labels(self.strategy._entries)):
            head = f"Sensitivity of {trait} = {rest.reading.x[row]:.7g}"
            if rest.held[row]:
                lines.append(f"{head}: none, since a bound holds it.")
            else:
                lines += [head, *self._table(row)]
        if self._random and not rest.held.all():
            lines.append(f"The orbit is {rest.reading.found.kind}, so errors are 95% intervals.")
        return "\n".join(lines)

    def _table(self, row: int) -> list[str]:
        """The lines for one entry of the strategy, with the largest elasticities first."""
        labels = self._labels
        width = max(map(len, [*labels, "parameter"]))
        effects = self._shift.slope[row] * np.nan_to_num(self._values, posinf=0, neginf=0)
        order = np.argsort(-np.abs(effects))
        lines = [f"  {'parameter':{width}}  {'elasticity':>10}  derivative"]
        for column in order[:ROWS]:
            slope = self._shift.slope[row, column]
            error = self._shift.error[row, column]
            elasticity = self._elasticities.value[row, column]
            if abs(slope) <= error and not self._random:  # Rounding must not pass for an effect.
                slope = 0.0
                elasticity = np.nan if np.isnan(elasticity) else 0.0
            estimate = Estimate(slope + 0.0, error)
            lines.append(f"  {labels[column]:{width}}  {elasticity:10.4g}  {estimate}")
        if len(order) > ROWS:
            lines.append(f"  and {len(order) - ROWS} smaller ones")
        return lines

    def _nested(self, matrix: np.ndarray) -> dict[str, dict[str, Any]]:
        """A matrix by trait and then by parameter, each part in their own shapes."""
        ends = np.cumsum([np.size(value) for value in self._params.values()])[:-1]
        nested: dict[str, dict[str, Any]] = {}
        space = self.strategy._space
        for trait, rows in space.gathered(space.split(np.arange(len(matrix)))).items():
            parts = np.split(matrix[rows], ends, axis=-1)
            nested[trait] = {}
            for (name, value), part in zip(self._params.items(), parts, strict=True):
                shape = rows.shape + np.shape(value)
                nested[trait][name] = plain(part.reshape(shape).copy())
        return nested

    def _dataset(self) -> "Dataset":
        rest = self.strategy._rest
        found = rest.reading.found
        own = self.strategy.model._structure.own_name
        rows = own("trait")
        columns = own("parameter")
        dims = rows, columns
        variables = {
            "derivative": (dims, self._shift.slope),
            "error": (dims, self._shift.error),
            "elasticity": (dims, self._elasticities.value),
            "elasticity_error": (dims, self._elasticities.error),
            "trait_value": (rows, rest.reading.x),
            "at_bound": (rows, rest.held),
            "parameter_value": (columns, self._values),
        }
        return dataset_of(
            "sensitivity",
            found.community,
            {own(name): variable for name, variable in variables.items()},
            {rows: entry_labels(self.strategy._entries), columns: self._labels},
            kind=found.kind,
            tol=found.tol,
            seed=found.seed,
        )


def _elasticities(rest: Rest, values: np.ndarray, shift: Shift) -> Matrix:
    """(p / x) dx/dp for the parameters p with these `values`."""
    x = rest.reading.x
    is_zero = ~(np.abs(x) > np.maximum(shift.trait_error, ZERO * rest.reading.scale))
    divisor = np.where(is_zero, np.nan, x)
    divisor[rest.held] = np.inf  # It does not move, even if its bound is 0.
    divisor = divisor[:, None]
    factor = np.where(np.isfinite(values), values, 0) / divisor
    from_trait = np.abs(shift.slope * shift.trait_error[:, None] / divisor)
    value = shift.slope * factor + 0.0  # Adding zero turns −0 into 0.
    return Matrix(value, np.abs(factor) * (shift.error + from_trait))


def entry_labels(
    values: Mapping[str, Any], firsts: Mapping[str, tuple[int, ...]] | None = None
) -> list[str]:
    """A label for each number: the name, and for an array the index, as in K[0] or M[0,1]."""
    return [
        entry_label(name, index, (firsts or {}).get(name, ()))
        for name, value in values.items()
        for index in np.ndindex(np.shape(value))
    ]


@progress("Sensitivity")
def sensitivity(strategy: Strategy, params: Iterable[str] | str | None = None) -> Sensitivity:
    """How a singular strategy moves with each parameter, by the implicit function theorem.

    `params` names some parameters, or traits that do not evolve. By default it is all parameters.
    A trait held at its bound has derivative 0, and so has any trait in an infinite parameter.
    Under chaos or noise the derivatives are differences on common random numbers, with error bars.
    At a fold, `ConvergenceError` says that there is no derivative.
    """
    if not isinstance(strategy, Strategy):
        raise ModelError(
            f"Expected a Strategy, not {type(strategy).__name__}. Call ed.singular_strategy(model, "
            "guess) first, and pass its result."
        )
    if strategy.attractor._traced:
        raise ModelError(
            "ed.sensitivity cannot itself be differentiated. Use jax.hessian on singular_strategy."
        )
    near = Perturbation(strategy)
    slots = {name: near.slots[name] for name in _names_to_vary(params, strategy, near)}
    shift = shift_of_entries(near, np.concatenate([slot.ravel() for slot in slots.values()]))
    values = {name: near.values[slot] for name, slot in slots.items()}
    return Sensitivity(strategy, values, shift, near.random)


def _names_to_vary(params: object, strategy: Strategy, near: Perturbation) -> list[str]:
    if params is None:
        names = list(strategy.model.params)
    elif isinstance(params, str):
        names = [params]
    elif isinstance(params, Iterable):
        names = list(params)
    else:
        raise ModelError(f'params must be a list of names such as ["r", "K"], not {params!r}.')
    vectors = strategy.model._structure.vectors
    known = [name for name in [*near.slots, *vectors] if name not in strategy.traits]
    for name in names:
        if isinstance(name, str) and set(spread_names(vectors, [name])) & set(near.space.names):
            raise ModelError(f"{name!r} is a trait that evolves in this strategy, not a parameter.")
        if name not in known:
            raise unknown_name("parameter", name, known)
    if not names:
        raise ModelError("There is no parameter to vary. Name at least one of the model's params.")
    # A vector's entries stay together and in order, however they were named.
    return spread_names(vectors, gathered_names(vectors, spread_names(vectors, names)))
