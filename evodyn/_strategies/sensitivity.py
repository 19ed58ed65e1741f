"""The derivatives of a singular strategy in all parameters at once."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._display import Displayed
from evodyn._errors import ModelError, unknown_name
from evodyn._invasion.estimate import Estimate
from evodyn._model.labels import dataset_of
from evodyn._numerics.progress import progress
from evodyn._numerics.tracing import plain
from evodyn._strategies.implicit_function import Shift, shift_of
from evodyn._strategies.perturbation import Perturbation
from evodyn._strategies.strategy import Strategy

if TYPE_CHECKING:
    from xarray import Dataset

ROWS = 20  # printed for each trait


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
        self.strategy, self._params, self._shift = strategy, params, shift
        self._random, self._values = random, np.concatenate([*map(np.ravel, params.values())])
        x, held = strategy._rest.reading.x, strategy._rest.held
        doubt = np.maximum(shift.trait_error, 1e-12 * strategy._rest.reading.scale)
        divisor = np.where(held, np.inf, np.where(np.abs(x) > doubt, x, np.nan))[:, None]
        factor = np.where(np.isfinite(self._values), self._values, 0) / divisor
        self._elasticity = shift.slope * factor + 0.0
        self._elasticity_error = np.abs(factor) * (
            shift.error + np.abs(shift.slope * shift.trait_error[:, None] / divisor)
        )
        self._derivative, self.error = self._nested(shift.slope), self._nested(shift.error)
        self.elasticity = self._nested(self._elasticity)

    def __getitem__(self, trait: str) -> dict[str, Any]:
        return self._derivative[trait]

    def __iter__(self) -> Iterator[str]:
        return iter(self._derivative)

    def __len__(self) -> int:
        return len(self._derivative)

    def __repr__(self) -> str:
        rest, labels = self.strategy._rest, entry_labels(self._params)
        width, lines = max(map(len, [*labels, "parameter"])), []
        for row, trait in enumerate(entry_labels(self.strategy.traits)):
            head = f"Sensitivity of {trait} = {rest.reading.x[row]:.7g}"
            if rest.held[row]:
                lines.append(f"{head}: none, since a bound holds it.")
                continue
            lines += [head, f"  {'parameter':{width}}  {'elasticity':>10}  derivative"]
            slope, error = self._shift.slope[row], self._shift.error[row]
            order = np.argsort(-np.abs(slope * np.nan_to_num(self._values, posinf=0, neginf=0)))
            for i in order[:ROWS]:
                # Rounding would otherwise pass for a tiny effect.
                shown = float(self._random or not abs(slope[i]) <= error[i])
                estimate = Estimate(shown * slope[i] + 0.0, error[i])
                elasticity = shown * self._elasticity[row, i] + 0.0
                lines.append(f"  {labels[i]:{width}}  {elasticity:10.4g}  {estimate}")
            if len(order) > ROWS:
                lines.append(f"  and {len(order) - ROWS} smaller ones")
        if self._random and not rest.held.all():
            lines.append(f"The orbit is {rest.reading.found.kind}, so errors are 95% intervals.")
        return "\n".join(lines)

    def _nested(self, matrix: np.ndarray) -> dict[str, dict[str, Any]]:
        ends = np.cumsum([np.size(value) for value in self._params.values()])[:-1]
        nested = {}
        for trait, rows in self.strategy._space.split(np.arange(len(matrix))).items():
            parts = zip(self._params.items(), np.split(matrix[rows], ends, axis=-1), strict=True)
            nested[trait] = {
                name: plain(part.reshape(rows.shape + np.shape(value)).copy())
                for (name, value), part in parts
            }
        return nested

    def _dataset(self) -> "Dataset":
        rest = self.strategy._rest
        found, own = rest.reading.found, self.strategy.model._structure.own_name
        dims = own("trait"), own("parameter")
        variables = {
            "derivative": (dims, self._shift.slope),
            "error": (dims, self._shift.error),
            "elasticity": (dims, self._elasticity),
            "elasticity_error": (dims, self._elasticity_error),
            "trait_value": (dims[0], rest.reading.x),
            "at_bound": (dims[0], rest.held),
            "parameter_value": (dims[1], self._values),
        }
        return dataset_of(
            "sensitivity",
            found.community,
            {own(name): variable for name, variable in variables.items()},
            {dims[0]: entry_labels(self.strategy.traits), dims[1]: entry_labels(self._params)},
            kind=found.kind,
            tol=found.tol,
            seed=found.seed,
        )


def entry_labels(values: Mapping[str, Any]) -> list[str]:
    """A label for each number: the name, and for an array the index, as in K[0] or M[0,1]."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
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
    if not isinstance(params, Iterable | None):
        raise ModelError(f'params must be a list of names such as ["r", "K"], not {params!r}.')
    near = Perturbation(strategy)
    names = [params] if isinstance(params, str) else params
    names = list(strategy.model.params if names is None else names)
    known = [name for name in near.slots if name not in strategy.traits]
    for name in names:
        if isinstance(name, str) and name in strategy.traits:
            raise ModelError(f"{name!r} is a trait that evolves in this strategy, not a parameter.")
        if name not in known:
            raise unknown_name("parameter", name, known)
    if not names:
        raise ModelError("There is no parameter to vary. Name at least one of the model's params.")
    slots = {name: near.slots[name] for name in names}
    shift = shift_of(near, np.concatenate([slot.ravel() for slot in slots.values()]))
    values = {name: near.values[slot] for name, slot in slots.items()}
    return Sensitivity(strategy, values, shift, near.random)
