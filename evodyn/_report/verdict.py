"""Results in plain sentences."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.results import Attractor
from evodyn._files.record import Record
from evodyn._model.axes import Axis
from evodyn._model.community import Community
from evodyn._model.vectors import Vectors, briefly, gathered, gathered_names, written
from evodyn._strategies.strategy import Strategy

if TYPE_CHECKING:
    from xarray import Dataset

NAMES = {
    "css": "a continuously stable strategy (CSS)",
    "branching": "a branching point",
    "invadable": "an invadable attractor",
    "garden-of-eden": "a Garden of Eden",
    "repeller": "a repeller",
    "neutral": "a neutral strategy",
    "undecided": "a strategy whose type is undecided",
}
NO_SPLIT = (
    "Fitness has a minimum there, but no two nearby types can coexist, so the population does not "
    "split."
)
# A trait that is so many times its error is shown however small, down to this share of its scale.
RESOLVED, ROUNDING = 100, 1e-12
LISTED = 3  # branchings, before the rest are counted
_EVENTS = {
    "morph-lost": "a morph is lost",
    "species-lost": "a species dies out",
    "jump": "the population jumps to another attractor",
}


def joined(words: Iterable[str]) -> str:
    """Words as in "a, b and c"."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def paragraph(*sentences: str) -> str:
    """The sentences that are not empty."""
    return " ".join(filter(None, sentences))


def number(value: float, scale: float = np.inf, error: float = 0.0, digits: int = 4) -> str:
    """A value to a few digits, or more far from the origin, with its error if that reaches them.

    `scale` is the size of a substantial change. What is far below it is rounding, and shown as 0.
    """
    if abs(value) <= 10.0 ** (5 - 3 * digits) * scale < np.inf:
        value = 0.0
    digits += int(np.log10(abs(value) / scale)) if abs(value) > scale else 0
    if error > 0.5 * 10.0**-digits * (abs(value) or 0.1 * min(scale, 1e300)):
        return f"{value:.{digits}g} ± {error:.1g}"
    return f"{value:.{digits}g}"


def numbers(values: Any, scales: Any = np.inf, errors: Any = 0.0, digits: int = 4) -> str:
    """One number, or several in brackets."""
    return _of_morphs(_each_number(values, scales, errors, digits))


def _each_number(values: Any, scales: Any, errors: Any, digits: int = 4) -> list[str]:
    rows = zip(*np.broadcast_arrays(*map(np.ravel, (values, scales, errors))), strict=True)
    return [number(value, scale, error, digits) for value, scale, error in rows]


def _of_morphs(texts: list[str]) -> str:
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def morph_scales(community: Community, name: str) -> np.ndarray:
    """The size of a substantial change in each morph's value of a trait."""
    own = community.axis(name).scale(community.traits[name])
    return np.maximum(own, community.trait_scale(name))


def trait_text(strategy: Strategy, name: str) -> str:
    """The value of one of a strategy's traits, or of one entry."""
    community = strategy.attractor._community
    values = strategy._entries
    trait_errors = strategy._by_entry(strategy._trait_error)

    def texts(entry: str) -> list[str]:
        scales = morph_scales(community, entry)
        errors = np.nan_to_num(trait_errors[entry], posinf=0)
        sizes = np.abs(values[entry])
        resolved = (errors > 0) & (sizes > RESOLVED * errors) & (sizes > ROUNDING * scales)
        scales = np.where(resolved, np.minimum(scales, sizes), scales)
        return _each_number(values[entry], scales, errors)

    return _of_trait(community.structure.vectors, name, texts)


def _of_trait(vectors: Vectors, name: str, texts: Callable[[str], list[str]]) -> str:
    """A trait's value, from the `texts` of the morphs in each of its entries."""
    if name in vectors:
        return written(np.transpose([texts(entry) for entry in vectors[name].entries]))
    return _of_morphs(texts(name))


def values_text(
    vectors: Vectors, axis_of: Callable[[str], Axis], values: Mapping[str, Any], digits: int = 4
) -> str:
    """Values by entry that have no error, as in "x = 0.5, y = [1, 2]"."""

    def texts(entry: str) -> list[str]:
        return _each_number(values[entry], axis_of(entry).scale(values[entry]), 0.0, digits)

    names = gathered_names(vectors, values)
    return ", ".join(f"{name} = {_of_trait(vectors, name, texts)}" for name in names)


def value_text(axis: Axis, values: Any, digits: int = 4) -> str:
    """Values of a trait that have no error, each to the digits of its own scale."""
    return numbers(values, axis.scale(values), digits=digits)


def place(strategy: Strategy) -> str:
    """A strategy's traits, as in "x = 0.5, y = 2"."""
    return ", ".join(f"{name} = {trait_text(strategy, name)}" for name in strategy.traits)


def ecology(found: Attractor, there: str = "") -> str:
    """What the population does on an attractor."""
    there = f" {there}" if there else ""
    doing = {
        "equilibrium": f"rests{there} at a stable equilibrium",
        "cycle": f"cycles{there} with period {found.period or 0:.4g}",
        "quasiperiodic": f"oscillates{there} without ever repeating (a quasiperiodic orbit)",
        "chaotic": f"is chaotic{there}, with Lyapunov exponent {found.lyapunov:.2g}",
        "stochastic": f"fluctuates{there} with the random environment",
        "extinct": f"dies out{there}",
        "unbounded": f"grows without limit{there}",
    }.get(found.kind, f"did not settle{there}")
    lost = f", without {joined(found.extinct)}" if found.extinct and found.kind != "extinct" else ""
    return f"The population {doing}{lost}."


def densities(found: Attractor) -> str:
    """Each species' mean total."""
    if not found._resident.settled or found.kind == "extinct":
        return ""
    totals = [
        f"{one.name} = {number(found.mean[one.name].sum(), error=found.mean_error[one.name].sum())}"
        for one in found.model.species
    ]
    return f"{'Total' if found.kind == 'equilibrium' else 'Mean total'} density: {joined(totals)}."


def invasion(strategy: Strategy) -> str:
    """Which mutants can invade a strategy."""
    community = strategy.attractor._community
    traits, vectors = community.structure.traits, community.structure.vectors
    invader, fitness = strategy._invader, strategy.best_invader_fitness
    if invader and fitness:
        mutant = values_text(vectors, community.axis, invader.traits)
        height = f"with fitness {number(fitness.value, error=fitness.error)}"
        if invader.endless:
            return f"Mutants can invade, and do ever better out to {mutant}, {height}."
        if strategy.uninvadable:
            return f"No nearby mutant can invade, but a distant one can: {mutant}, {height}."
        return f"Mutants can invade. The best is {mutant}, {height}."
    bounds = [traits[name].bounds for name in strategy._entries]
    within = "that was tried"
    if np.isfinite(bounds).all() and vectors.keys() & strategy.traits:
        within = "within the bounds"
    elif np.isfinite(bounds).all():
        within = "in " + " × ".join(f"[{low:.10g}, {high:.10g}]" for low, high in bounds)
    if strategy.globally_uninvadable:
        return f"No mutant {within} can invade."
    if strategy.uninvadable is False:
        return "Nearby mutants can invade."
    if not strategy._rivals.complete:
        return "No invader was found, but the growth rule fails for some mutants."
    if strategy.label == "neutral":
        return f"No mutant {within} has an advantage, but some are neutral and may drift in."
    return "No mutant has an advantage beyond its error, but the error bars cannot rule one out."


def _held(strategy: Strategy) -> str:
    return joined(briefly(strategy.model._structure.vectors, strategy.at_bound))


def classified(strategy: Strategy) -> str:
    """A singular strategy's type, ecology and invaders."""
    name = NAMES.get(strategy.label, strategy.label)
    if strategy.label == "css" and strategy.globally_uninvadable is False:
        name = "a local CSS"
    bound = f", with {_held(strategy)} at a bound" if strategy.at_bound else ""
    return paragraph(
        f"{place(strategy)} is {name}{bound}. {strategy._attraction}.",
        NO_SPLIT if strategy.label == "invadable" else "",
        ecology(strategy.attractor, "there"),
        invasion(strategy),
    )


def arrival(strategy: Strategy, moved: Mapping[str, bool]) -> str:
    """Where the traits end up, what the population does there, and what can invade."""
    verbs = {name: "evolves to" if moved[name] else "stays at" for name in strategy.traits}
    ends = [f"{name} {verb} {trait_text(strategy, name)}" for name, verb in verbs.items()]
    bound = ""
    if strategy.at_bound:
        alone = len(strategy._entries) == 1
        bound = ", a bound" if alone else f", with {_held(strategy)} at a bound"
        if alone and len(strategy.order) > 1:
            bound = ", with a morph at a bound"
    unstable = "Any small change would lead away." if strategy.convergence_stable is False else ""
    return paragraph(
        f"{joined(ends)}{bound}.",
        unstable,
        NO_SPLIT if strategy.label == "invadable" else "",
        ecology(strategy.attractor, "there"),
        invasion(strategy),
    )


def first_split(strategy: Strategy) -> str:
    """Where a trajectory first gains a morph."""
    what = "a branching point, where the population splits in two"
    if strategy.label == "invadable":
        what = f"{NAMES['invadable']}, where only types that differ enough can coexist"
    there = ecology(strategy.attractor, "there")
    return f"Evolution leads to {place(strategy)}, {what}. {there}"


def coalition(strategy: Strategy, source: Strategy | None = None) -> str:
    """Where large mutations lead, from `source` or from the strategy that was named last."""
    origin = f"From {place(source)}, large" if source else "Large"
    several = any(np.size(value) > 1 for value in strategy._entries.values())
    end = f"the coalition {place(strategy)}" if several else place(strategy)
    return paragraph(
        f"{origin} mutations lead on to {end}.",
        ecology(strategy.attractor, "there"),
        invasion(strategy),
    )


def traits_at(result: "Dataset", row: int) -> dict[str, Any]:
    """The morphs in one row of a trajectory, as a resident."""
    values = gathered(Record(result).vectors, entries_at(result, row))
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def entries_at(result: "Dataset", row: int) -> dict[str, Any]:
    """The same, with each entry of a vector as a trait."""
    record = Record(result)
    rows = {name: record.by_morph(name, "time")[row] for name in record.entries(*record.evolving)}
    morphs = {name: values[np.isfinite(values)].tolist() for name, values in rows.items()}
    return {name: values[0] if len(values) == 1 else values for name, values in morphs.items()}


def branching_rows(result: "Dataset") -> list[int]:
    """The rows of a trajectory after which there is a morph more."""
    record = Record(result)
    tables = [record.by_morph(name, "time") for name in record.entries(*record.evolving)]
    counts = np.sum([np.isfinite(table).sum(axis=1) for table in tables], axis=0)
    return np.flatnonzero(np.diff(counts) > 0).tolist()


def branchings(result: "Dataset", skip: int = 0) -> str:
    """Where a trajectory branches, after the first `skip` times."""
    rows = branching_rows(result)[skip:]
    places = []
    for row in rows[:LISTED]:
        record = Record(result)
        # Sorting the entries of a vector one by one would mix up its morphs.
        traits = {
            name: value if record.vectors else np.sort(np.ravel(value))
            for name, value in entries_at(result, row).items()
        }
        # A trajectory splits a little before it arrives, so the last digits mean nothing.
        places.append(f"near {values_text(record.vectors, record.axis, traits, digits=3)}")
    if len(rows) > LISTED:
        places.append(f"at {len(rows) - LISTED} more")
    verb = "branches again" if skip else "branches"
    return f"It {verb} {joined(places)}." if rows else ""


def events(result: "Dataset") -> str:
    """What happened along a trajectory, besides branching and its end."""
    counts = Counter(name for name, _ in Record(result).events() if name in _EVENTS)
    times = {1: "", 2: " twice"}
    told = [_EVENTS[name] + times.get(count, f" {count} times") for name, count in counts.items()]
    return f"On the way, {joined(told)}." if told else ""


def residents(result: "Dataset") -> str:
    """What the residents of an invasibility plot do."""
    record = Record(result)
    values, kinds = record["resident"].values, record["kind"].values
    axis = record.axis(result.attrs["trait"])
    parts = [f"{kind} {_stretches(axis, values, kinds == kind)}" for kind in dict.fromkeys(kinds)]
    several = record["attractors"].values > 1 if "attractors" in record else np.zeros(1, bool)
    return paragraph(
        f"The resident's attractor along {result.attrs['trait']}: {'; '.join(parts)}.",
        f"There are several attractors {_stretches(axis, values, several)}, and the plot shows one."
        if several.any()
        else "",
    )


def _stretches(axis: Axis, values: np.ndarray, chosen: Sequence[bool] | np.ndarray) -> str:
    turns = np.flatnonzero(np.diff(np.concatenate([[0], np.array(chosen, int), [0]])))
    scales = np.minimum(axis.scale(values), np.ptp(values) or np.inf)
    texts = []
    for first, end in turns.reshape(-1, 2):
        low, high = (number(values.item(at), scales.item(at)) for at in (first, end - 1))
        texts.append(f"at {low}" if low == high else f"from {low} to {high}")
    return joined(texts if len(texts) <= 4 else [*texts[:3], f"in {len(texts) - 3} more places"])
