"""An analysis as one HTML file, which has no script and fetches nothing."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from markupsafe import Markup

from evodyn._ecology.results import Attractor
from evodyn._model.model import Model
from evodyn._report import models, results, verdict
from evodyn._report.captions import CAPTIONS
from evodyn._report.markup import folded, join, paragraphs, tag
from evodyn._strategies.strategy import Strategy

_PAGE = Markup("""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
""")
_STYLE = Markup("""
body { max-width: 52rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a; background: white;
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: break-word }
h1 { font-size: 1.7rem }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d9d9d9; break-after: avoid }
h3 { font-size: 1rem; margin: 1.6rem 0 0; break-after: avoid }
#verdict p { font-size: 1.1rem }
#not-done, #cautions { border-left: 4px solid #d55e00; padding-left: 1rem }
table { display: inline-block; vertical-align: top; max-width: 100%; overflow-x: auto;
  margin: 0.5rem 2rem 0.5rem 0; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 1.2rem 0.15rem 0; vertical-align: top }
thead th { border-bottom: 1px solid #7f7f7f }
tbody th { font-weight: normal; white-space: nowrap }
figure { margin: 1.5rem 0; break-inside: avoid }
img { display: block; margin: auto; max-width: 100% }
figcaption { font-size: 0.9rem; color: #444; margin-top: 0.4rem }
pre { background: #f5f5f5; padding: 0.8rem; font-size: 0.85rem; white-space: pre-wrap }
math { font-size: 1.15rem; padding: 0.15rem 0 }
summary { cursor: pointer }
""")
_ERRORS = (
    "The truth lies within each value ± its error; under chaos or noise, 95 times in 100. The "
    "selection gradient is the slope of a mutant's fitness in its own trait, and the curvature is "
    "the next derivative: below zero, nearby mutants fail. The slope is the gradient's change with "
    "the resident's trait: below zero, a single trait evolves towards the strategy. A trait "
    "that its gradient presses against a bound stays there, whatever these two are."
)
_SCALE = 0.5  # from the dots of a figure to the pixels of a page


class Picture(NamedTuple):
    """`kind` is a key of `CAPTIONS`."""

    kind: str
    png: bytes
    trait: str = ""


@dataclass
class Findings:
    """What an analysis has to show, all of it computed already. `said` is by section."""

    said: Mapping[str, Sequence[str]]
    start: Attractor
    strategies: Sequence[Strategy] = ()
    others: dict[str, Strategy] = field(default_factory=dict)  # by heading
    pictures: Sequence[Picture] = ()


def page(name: str, model: Model, source: str, findings: Findings, command: str, by: str) -> str:
    """The report on the model in the file `name`, whose text is `source`."""
    said = findings.said
    numbers = count(1)

    def figures(*kinds: str) -> Markup:
        chosen = (one for one in findings.pictures if one.kind in kinds)
        return join(_figure(one, next(numbers)) for one in chosen)

    def words(section: str) -> Markup:
        return paragraphs(said[section])

    # Each strategy's sentence goes with its own numbers.
    detailed = {f"Strategy {at}": one for at, one in enumerate(findings.strategies, 1)}
    detailed |= findings.others
    details = [tag("h3", title) + results.strategy(one) for title, one in detailed.items()]
    told = {verdict.classified(one) for one in detailed.values()}
    sections = {
        "Verdict": [words("Verdict")],
        "Not done": [words("Not done")],
        "Cautions": [words("Cautions")],
        "Model": [paragraphs([models.summary(model)]), _rules(name, model, source)],
        "At the start": [
            words("At the start"),
            results.means(findings.start),
            figures("equilibrium", "attractor", "attractors"),
        ],
        "Evolution": [figures("trajectory", "trunk", "branching_tree")],
        "Invasibility": [words("Invasibility"), figures("pip", "detail")],
        "Singular strategies": [
            results.strategies(findings.strategies) if len(findings.strategies) > 1 else "",
            paragraphs(one for one in said["Singular strategies"] if one not in told),
            figures("strategies", "end", "coalition"),
            *details,
            paragraphs([_ERRORS] if details else []),
        ],
        "How this was made": [tag("pre", command), paragraphs([by])],
    }
    body = join(
        tag("section", tag("h2", title), content, id=title.lower().replace(" ", "-"))
        for title, parts in sections.items()
        if (content := join(parts))
    )
    return _PAGE.format(title=f"Analysis of {name}", style=_STYLE, body=body)


def _rules(name: str, model: Model, source: str) -> Markup:
    typeset = models.equations(model)
    typed = tag("pre", source)
    used = paragraphs(["These values were used, whatever the file gives as defaults."])
    if typeset:
        return join([typeset, models.values(model), folded(f"{name} as it was typed", typed)])
    return join([typed, used, models.values(model)])


def _figure(picture: Picture, number: int) -> Markup:
    title, reading = CAPTIONS[picture.kind]
    title = title.format(trait=picture.trait)
    width = int.from_bytes(picture.png[16:20])
    image = Markup('<img alt="{}" width="{}" src="data:image/png;base64,{}">').format(
        title, round(_SCALE * width), Markup(b64encode(picture.png).decode())
    )
    return tag(
        "figure", image, tag("figcaption", tag("b", f"Figure {number}. {title}"), " ", reading)
    )
