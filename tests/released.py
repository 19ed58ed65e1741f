"""What a release promises, in a form that can be frozen: python tests/released.py FOLDER.

Of the results and stores, keep those whose kind or format is new in that release.
"""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
import typer
from survey_models import ageing, ideal_free, parasitism
from zoo import predation, shipped

import evodyn as ed
from evodyn._cli.app import app


def signature(function):
    return {
        name: [one.kind.name, None if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
    }


def calls():
    """The arguments of every public function, of the classes that users build, and of methods."""
    built = ed.Model, ed.Species, ed.Trait, ed.Variable, ed.FixedHorizon, ed.Estimate
    built += ed.Pulse, ed.Stage, ed.StructuredSpecies, ed.Switching, ed.ColouredNoise, ed.WhiteNoise
    found = {name: getattr(ed, name) for name in ed.__all__}
    found = {k: v for k, v in found.items() if inspect.isfunction(v) or v in built}
    for name in "from_fitness", "from_equations", "with_params", "with_traits":
        found[f"Model.{name}"] = getattr(ed.Model, name)
    return {name: signature(one) for name, one in found.items()}


def flags():
    """The default of each command's arguments and options, by every spelling."""
    group = typer.main.get_command(app)
    return {
        name: {flag: repr(one.default) for one in command.params for flag in one.opts}
        for name, command in {"": group, **group.commands}.items()
    }


def results():
    """One result of every kind."""
    model, values = shipped("gaussian_competition"), np.linspace(-1, 1, 5)
    pair = ed.singular_strategy(model, {"x": [-0.4, 0.5]})
    data = {"sigma_K": [1, 1], "x": [[-0.44, 0.44], [-0.45, 0.45]]}
    return {
        "simulation": ed.simulate(model, until=2, samples=5),
        "attractor": ed.attractor(predation),
        "attractors": ed.attractors(predation, starts=2),
        "pairwise_invasibility": ed.pairwise_invasibility(model, "x", values),
        "mutual_invasibility": ed.mutual_invasibility(model, "x", values),
        "trait_evolution": ed.trait_evolution(model, "x", values),
        "strategy": pair,
        "strategies": ed.singular_strategies(model, "x", points=5),
        "track": ed.track(model, {"x": 0.1}, {"sigma_C": (1.4, 0.7)}, steps=3),
        "evolve": ed.evolve(model, {"x": 0.01}, branching=True, max_morphs=2),
        "substitutions": ed.substitutions(model, {"x": 1}, steps=5, mutation_sd=0.05),
        "survey": ed.survey(parasitism, {"r": [1, 2], "c": [0.5, 2]}),
        "horizon": ed.survey(parasitism, {"r": [1, 2]}, ed.FixedHorizon()),
        "sensitivity": ed.sensitivity(pair),
        "fit": ed.fit(model, data, {"sigma_C": 0.5}),
        "regimes": _regimes(),
        "individuals": ed.individuals(
            model, {"x": 0.5}, until=2, size=50, mutation_rate=0.1, mutation_sd=0.05, samples=5
        ),
        "genetics": ed.simulate(ed.quantitative_genetics(model, {"x": 0.1}), until=2, samples=5),
        "sizes": ed.attractor(ageing()),
    }


def attributes(result):
    """What a program can read from a result without an underscore."""
    if hasattr(result, "data_vars"):
        return sorted([*map(str, result.variables), *(f"attrs.{name}" for name in result.attrs)])
    return [name for name in dir(result) if name[0] != "_" and name not in dir(list)]


def fields(made):
    more = {"model": predation, "estimate": ed.Estimate(0, 0), "check": ed.check(predation)}
    found = {name: attributes(one) for name, one in (made | more).items()}
    return found | {"check": sorted(set(found["check"]) - set(dir(str)))}


def contents(dataset):
    """A Dataset as plain lists."""
    variables = {k: [v.dims, v.values.tolist()] for k, v in dataset.variables.items()}
    return json.loads(json.dumps([variables, dataset.attrs], default=lambda x: x.tolist()))


def _attack(model):
    return {"attack": model.params["c"] / model.params["r"]}


def _regimes(**more):
    return ed.regimes(shipped("gaussian_competition"), "x", WIDTHS, points=3, **more)


WIDTHS = {"sigma_C": (0.3, 2), "sigma_K": (0.5, 1.5)}
GRID = {"r": np.linspace(-0.2, 2.9, 6), "c": np.linspace(0.5, 4, 4)}
_RIGID = {"lambda_H": np.linspace(2, 10, 4), "n": np.linspace(2, 12, 4)}
STORED = {
    "maps": lambda **more: ed.survey(parasitism, GRID, **more),
    "flows": lambda **more: ed.survey(predation, {"K": np.linspace(0.5, 8, 12)}, **more),
    "noise": lambda **more: ed.survey(shipped("seed_bank"), {"Y": np.arange(5, 13)}, **more),
    "noisy-horizon": lambda **more: ed.survey(
        shipped("seed_bank"), {"Y": np.arange(5, 13)}, ed.FixedHorizon(), **more
    ),
    "horizon": lambda **more: ed.survey(
        shipped("van_baalen_rigid"), _RIGID, ed.FixedHorizon(), derive=ideal_free, **more
    ),
    "custom": lambda **more: ed.survey(parasitism, GRID, _attack, **more),
    "sizes": lambda **more: ed.survey(ageing(32), {"b": np.linspace(1, 3, 8)}, **more),
    "regimes": lambda chunk_size=None, **more: _regimes(**more),
}


def freeze(folder):
    made = results()
    frozen = {"names": ed.__all__, "calls": calls(), "flags": flags(), "fields": fields(made)}
    (folder / "interface.json").write_text(json.dumps(frozen, indent=1) + "\n")
    for name, result in made.items():
        ed.save(result, folder / f"{name}.nc")
    read = {name: contents(ed.load(folder / f"{name}.nc")) for name in made}
    (folder / "contents.json").write_text(json.dumps(read) + "\n")
    for name, call in STORED.items():
        store = folder / "stores" / name
        ed.save(call(store=store, chunk_size=4), store.with_suffix(".nc"))
        for chunk in sorted(store.glob("*.chunk"))[::2]:
            chunk.unlink()


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
