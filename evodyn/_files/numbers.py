"""The numbers of any result, as a Dataset."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.results import Attractor
from evodyn._ecology.solver import solver_of
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.labels import dataset_of, state_variables, trait_variables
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
    own = community.structure.own_name
    variables = _by_trait(found, community.entry_values())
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


def _by_trait(found: Attractor, values: dict[str, Any], title: str = "{}") -> dict[str, Any]:
    """Variables from a value for each entry, or for each of its morphs."""
    structure = found._community.structure
    morph = structure.own_name("morph")
    by_entry = {k: ((morph,) * np.ndim(x), _padded(found, x)) for k, x in values.items()}
    return trait_variables(structure, by_entry, title)


def _padded(found: Attractor, value: Any) -> np.ndarray:
    """A value per morph, padded for the species that has most."""
    if not np.ndim(value):
        return np.asarray(value, float)
    return np.append(value, np.full(max(found._community.system.morphs) - len(value), np.nan))


def _strategy(strategy: Strategy) -> "Dataset":
    found = strategy.attractor
    own, data = found._community.structure.own_name, _attractor(found)
    row, column, fields = own("row"), own("column"), {}
    reading = strategy._rest.reading
    for title, vector in {
        "{}_error": strategy._trait_error,
        "gradient_{}": reading.gradient,
        "gradient_error_{}": reading.error,
    }.items():
        fields |= _by_trait(found, strategy._by_entry(vector), title)
    fields |= {name: ((row, column), getattr(strategy, name)) for name in _MATRICES}
    fields["at_bound"] = row, np.array(strategy._rest.held, bool)
    try:
        verdicts = {name: getattr(strategy, name) for name in _VERDICTS.split()}
        invader = strategy._invader.traits if strategy._invader else {}
        fitness = strategy.best_invader_fitness
    except ConvergenceError:  # The search for invaders failed; the local verdicts still stand.
        verdicts = {name: getattr(strategy, name) for name in _VERDICTS.split()[:-1]}
        verdicts["globally_uninvadable"], invader, fitness = None, {}, None
    for name, verdict in verdicts.items():
        fields[name] = (), np.array(None if verdict is None else bool(verdict))
    mutant = {name: invader.get(name, np.nan) for name in strategy._entries}
    fields |= _by_trait(found, mutant, "best_invader_{}")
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
