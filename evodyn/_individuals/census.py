"""The counts of a run at its reported times, and the Dataset made from them."""

import json
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._individuals.process import Process
from evodyn._model.community import Community
from evodyn._model.labels import (
    Labelled,
    dataset_of,
    evolving_text,
    state_variables,
    trait_variables,
)
from evodyn._model.model import Structure

if TYPE_CHECKING:
    from xarray import Dataset

MAX_BINS = 1000
OFF_HALVES = 1e-6  # sites


class Census:
    """For each time: the entries of the state, and each named trait's values with their counts."""

    def __init__(self, run: Process) -> None:
        self.run, self.settings = run, (settings := run.settings)
        self.times, self.entries = list[float](), list[np.ndarray]()
        self.values: dict[str, list[tuple[Any, Any]]] = {name: [] for name in settings.deviations}

    def take(self) -> None:
        run, structure = self.run, self.settings.community.structure
        densities = [one.counts.sum(0) / self.settings.size for one in run.populations]
        self.times.append(run.t)
        self.entries.append(np.concatenate([*densities, run.variables]))
        for name, rows in self.values.items():
            one = run.populations[species := structure.owner(name)]
            column = list(structure.species[species].traits).index(name)
            values, index = np.unique(one.traits[one.living, column], return_inverse=True)
            rows.append((values, np.bincount(index, one.counts[one.living].sum(1))))

    def dataset(self, path: "Dataset | None", **attrs: Any) -> "Dataset":
        settings, community = self.settings, self.settings.community
        own, pooled = community.structure.own_name, Community.of(community.model, None)
        time, times = own("time"), np.array(self.times)
        variables: dict[str, Any] = {}
        coords: dict[str, Any] = {time: times}
        structure = community.structure
        paths = {} if path is None else _by_entry(path, structure)
        by_entry: dict[str, dict[str, Labelled]] = defaultdict(dict)
        for name, rows in self.values.items():
            bins, counts, width = self._binned(name)
            coords[name] = (name, bins, {"width": width})
            variables[own(f"count_{name}")] = ((time, name), counts)
            means, deviations = np.transpose([_moments(*row) for row in rows])
            by_entry["mean_{}"][name] = (time,), means
            by_entry["sd_{}"][name] = (time,), deviations
            if path is not None:
                each = _interpolated(times, path[time].values, paths[name])
                by_entry["canonical_{}"][name] = (time, own("morph")), each
        for title, labelled in by_entry.items():
            variables |= trait_variables(structure, labelled, title)
        variables |= state_variables(pooled, pooled.system.named(np.array(self.entries)), (time,))
        rates = dict(zip(community.system.names, settings.mutation_rates.tolist(), strict=False))
        attrs |= {
            "evolving": evolving_text(structure, self.values),
            "size": settings.size,
            "turnover": settings.turnover,
            "mutation_rate": json.dumps(rates),
            "mutation_sd": json.dumps(settings.deviations),
            "births": json.dumps(
                {k: (1 * x).tolist() for k, x in zip(rates, settings.births, strict=True)}
            ),
            "seed": settings.seed,
        }
        return dataset_of("individuals", community, variables, coords, **attrs)

    def _binned(self, name: str) -> tuple[np.ndarray, np.ndarray, float]:
        """Bins, their counts and their width: the lattice's sites, or as few together as will do.

        A trait that does not mutate has a bin of no width for each of its values.
        """
        rows, mutation = self.values[name], self.settings.mutations.get(name)
        values, numbers = map(np.concatenate, zip(*rows, strict=True))
        if mutation is None:
            (bins, index), width = np.unique(values, return_inverse=True), 0.0
        else:
            population = self.run.populations[self.settings.community.structure.owner(name)]
            sites = population.steps(mutation, values)
            if any(mutation.column in group for group in population.simplices):
                sites += OFF_HALVES  # Shares also lie between sites, and halves must round one way.
            sites = sites.round()
            together = int(np.ptp(sites) // MAX_BINS + 1) | 1  # An odd number has a middle site.
            places = np.round(sites / together)
            width = together * mutation.deviation / population.fineness
            index = (places - places.min()).astype(int)
            bins = mutation.origin + width * np.arange(places.min(), places.max() + 1)
            bins = np.clip(bins, *mutation.bounds)
        counts = np.zeros((len(rows), len(bins)), np.int64)
        times = np.repeat(np.arange(len(rows)), [len(row[0]) for row in rows])
        np.add.at(counts, (times, index), numbers.astype(np.int64))
        return bins, counts, width


def _by_entry(path: "Dataset", structure: Structure) -> dict[str, np.ndarray]:
    """The traits of a trajectory, each over times and morphs."""
    tables = {}
    for name in json.loads(path.attrs["evolving"]):
        values = path[name].values
        tables |= structure.vectors[name].split(values) if values.ndim > 2 else {name: values}
    return tables


def _moments(values: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    if not len(values):
        return np.nan, np.nan
    shift = np.average(values - values[0], weights=counts)
    return values[0] + shift, np.sqrt(np.average((values - values[0] - shift) ** 2, weights=counts))


def _interpolated(times: np.ndarray, known: np.ndarray, paths: np.ndarray) -> np.ndarray:
    return np.transpose([np.interp(times, known, one, right=np.nan) for one in paths.T])
