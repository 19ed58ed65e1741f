"""The command `individuals`."""

from typing import Annotated, Any

import numpy as np
import typer

import evodyn as ed
from evodyn._cli.common import (
    FAILURE,
    AsJson,
    ModelName,
    Outputs,
    Report,
    Settings,
    assigned,
    check_outputs,
    contents,
    load,
    resident_of,
    value_of,
    write_file,
)
from evodyn._files.record import Record
from evodyn._model.vectors import written
from evodyn._report import verdict


def individuals(
    model: ModelName,
    traits: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[TRAIT=VALUE]...",
            help="Where each evolving trait starts. A bare name starts at its default, and "
            "x=-0.4,0.4 is two morphs. By default, all traits evolve.",
        ),
    ] = None,
    *,
    until: Annotated[float, typer.Option(help="The time to stop.")],
    size: Annotated[float, typer.Option(help="The individuals for each unit of density.")],
    mutation_rate: Annotated[float, typer.Option(help="The chance of a mutation at each birth.")],
    mutation_sd: Annotated[
        str,
        typer.Option(help="The standard deviation of a mutation: a number, or x=0.1,y=0.02."),
    ],
    out: Outputs = None,
    turnover: Annotated[
        float, typer.Option(help="The rate of births and of deaths at zero growth, in a flow.")
    ] = 1.0,
    births: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SPECIES=MATRIX", help="The entries of G that are births: N=[[0,1],[0,0]]."
        ),
    ] = None,
    samples: Annotated[int, typer.Option(help="The number of times to report.")] = 501,
    canonical: Annotated[
        bool, typer.Option(help="Whether to add the path of the canonical equation.")
    ] = True,
    settings: Settings = None,
    seed: Annotated[int, typer.Option(help="The seed, which repeats a run.")] = 0,
    as_json: AsJson = False,
) -> Report:
    """Simulate births, deaths and mutations in a finite population."""
    loaded = load(model, settings)
    resident = resident_of(loaded, traits or list(loaded.traits))
    by_trait = "=" in mutation_sd
    sd: Any = assigned(mutation_sd.split(","), "TRAIT=SD") if by_trait else value_of(mutation_sd)
    paths = check_outputs(out)
    result = ed.individuals(
        loaded,
        resident,
        until=until,
        size=size,
        mutation_rate=mutation_rate,
        mutation_sd=sd,
        turnover=turnover,
        births=assigned(births, "SPECIES=MATRIX"),
        samples=samples,
        canonical=canonical,
        seed=seed,
    )
    files = [file for path in paths for file in write_file(result, path)]
    record = Record(result)
    outcome = result.attrs["outcome"]
    reason = result.attrs["reason"]
    ends = {
        label: {name: record[f"{label}_{name}"].values[-1] for name in record.evolving}
        for label in ("mean", "sd")
    }
    numbers = {name: round(size * float(result[name][-1].sum())) for name in record.species}
    sentences = [f"{name} ends with {count:,} individuals." for name, count in numbers.items()]
    sentences += [
        f"{name} has the mean {_text(mean, 4)} and the standard deviation "
        f"{_text(ends['sd'][name], 3)}."
        for name, mean in ends["mean"].items()
        if not np.isnan(mean).any()
    ]
    if "canonical_rate" not in result.attrs and "canonical_reason" in result.attrs:
        sentences.append(result.attrs["canonical_reason"])
    lines = [f"Wrote {file}" for file in files] or ["To see the run, add --out individuals.png."]
    data = {"outcome": outcome, "reason": reason, "time": record["time"].values[-1], **ends}
    data |= {"individuals": numbers, "files": files, "data": contents(result)}
    text = "\n".join([verdict.paragraph(reason, *sentences), *lines])
    return Report(text, data, FAILURE if outcome == "unresolved" else 0)


def _text(value: Any, digits: int) -> str:
    texts = [f"{one:.{digits}g}" for one in np.ravel(value)]
    return written(texts) if np.ndim(value) else texts[0]
