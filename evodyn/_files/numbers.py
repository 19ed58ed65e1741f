"""The numbers of any result, as a Dataset."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.results import Attractor
from evodyn._ecology.solver import solver_of
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.labels import dataset_of, state_variables
from evodyn._strategies.strategy import Strategy

if TYPE_CHECKING:
    from xarray import Dataset

_MATRICES = "hessian", "hessian_error", "jacobian", "jacobian_error"
_VERDICTS = "uninvadable convergence_stable strongly_convergence_stable globally_uninvadable"


def as_dataset(result: Any) -> "Dataset":
    """`result` itself if it is a Dataset, and otherwise one whose variables are its fields."""
    from xarray import DataArray, Dataset

    if isinstance(result, Dataset):
        return result
    if isinstance(result, DataArray):
        return result.to_dataset(name="value" if result.name is None else result.name)
    if hasattr(result, "_dataset"):
        return result._dataset()
    if isinstance(result, Strategy):
        return _strategy(result)
    if isinstance(result, Attractor):
        return _attractor(result)
    for kind, name in (Strategy, "strategy"), (Attractor, "attractor"):
        if isinstance(result, list | tuple) and all(isinstance(one, kind) for one in result):
            return _several(result, name)
    raise ModelError(
        f"A {type(result).__name__} cannot be saved. Give a Dataset, a Strategy, an Attractor, a "
        "list of either, a Fit or a Sensitivity. The result comes first, and then the path."
    )


def _attractor(found: Attractor) -> "Dataset":
    community = found._community
    own, variables = community.structure.own_name, {}
    for name, value in found.traits.items():
        variables[name] = (own("morph"),) * np.ndim(value), _padded(found, value)
    variables |= state_variables(community, found.mean, ())
    for name, error in state_variables(community, found.mean_error, ()).items():
        variables[own(f"{name}_error")] = error
    fields = {"kind": found.kind, "period": float(found.period or np.nan)}
    fields |= {"lyapunov": found.lyapunov, "horizon": found.horizon}
    fields |= {"extinct": json.dumps(found.extinct), "reason": found.reason}
    variables |= {own(name): ((), value) for name, value in fields.items()}
    variables |= solver_of(community.system).saved_variables(found._resident)
    return dataset_of(
        "attractor", community, variables, {}, tol=found._resident.tol, seed=found._resident.seed
    )


def _padded(found: Attractor, value: Any) -> np.ndarray:
    """A value per morph, padded for the species that has most."""
    if not np.ndim(value):
        return np.asarray(value, float)
    return np.append(value, np.full(max(found._community.system.morphs) - len(value), np.nan))


def _strategy(strategy: Strategy) -> "Dataset":
    found = strategy.attractor
    own, data = found._community.structure.own_name, _attractor(found)
    row, column, fields = own("row"), own("column"), {}
    for name, gradient in strategy.gradient.items():
        for field, value in {
            f"{name}_error": strategy.trait_error[name],
            f"gradient_{name}": gradient.value,
            f"gradient_error_{name}": gradient.error,
        }.items():
            fields[field] = (own("morph"),) * np.ndim(value), _padded(found, value)
    fields |= {name: ((row, column), getattr(strategy, name)) for name in _MATRICES}
    fields["at_bound"] = row, np.array(strategy._rest.held, bool)
    try:
        verdicts = {name: getattr(strategy, name) for name in _VERDICTS.split()}
        invader, fitness = strategy.best_invader or {}, strategy.best_invader_fitness
    except ConvergenceError:  # The search for invaders failed; the local verdicts still stand.
        verdicts = {name: getattr(strategy, name) for name in _VERDICTS.split()[:-1]}
        verdicts["globally_uninvadable"], invader, fitness = None, {}, None
    for name, verdict in verdicts.items():
        fields[name] = (), np.array(None if verdict is None else bool(verdict))
    for name in strategy.traits:
        fields[f"best_invader_{name}"] = (), invader.get(name, np.nan)
    fields["best_invader_fitness"] = (), float(fitness.value) if fitness else np.nan
    fields["best_invader_fitness_error"] = (), float(fitness.error) if fitness else np.nan
    fields |= {"label": ((), strategy.label), "reason": ((), strategy.reason)}
    traits, morphs = zip(*strategy.order, strict=True)
    order = {own("row_trait"): (row, list(traits)), own("row_morph"): (row, list(morphs))}
    data = data.assign({own(name): field for name, field in fields.items()}).assign_coords(order)
    return data.assign_attrs(result="strategy", evolving=json.dumps(list(strategy.traits)))


def _several(results: Sequence[Any], name: str) -> "Dataset":
    """The results along a new dimension."""
    from xarray import Dataset, concat

    plural = {"strategy": "strategies", "attractor": "attractors"}[name]
    if not results:
        return Dataset(coords={name: np.zeros(0, int)}, attrs={"result": plural})
    parts = [as_dataset(one) for one in results]
    shapes = [{key: value.shape for key, value in part.variables.items()} for part in parts]
    if any(
        s != shapes[0] or p.attrs["params"] != parts[0].attrs["params"]
        for s, p in zip(shapes, parts, strict=True)
    ):
        raise ModelError(
            f"These {plural} differ in their parameters, traits or numbers of morphs. Save each "
            "in a file of its own."
        )
    found = results[0].attractor if name == "strategy" else results[0]
    dimension = found._community.structure.own_name(name)
    joined = concat(parts, dimension, "all", "different", "equals", join="exact")
    return joined.assign_attrs(result=plural)
