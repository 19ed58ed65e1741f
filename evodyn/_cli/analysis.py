"""The whole analysis of a model, in parts that may fail without losing one another."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

import evodyn as ed
from evodyn._cli.common import write_file
from evodyn._cli.summaries import attractor_data, strategy_data, trajectory_data
from evodyn._errors import ConvergenceError, EvodynError
from evodyn._evolution.strategy import Strategy
from evodyn._invasion.spans import trait_span
from evodyn._model.model import Model
from evodyn._output import verdict
from evodyn._output.record import Record

if TYPE_CHECKING:
    from xarray import Dataset

WIDTH = 100
POINTS, SAMPLED_POINTS = 101, 41
CROWDED = 0.3  # strategies within this share of a trait's span get a closer look
SECTIONS = ("Verdict", "At the start", "Singular strategies", "Invasibility", "Not done")


class Analysis:
    """After `run`: the `text()`, the same as `data`, the `files` written, and any `errors`."""

    def __init__(
        self,
        model: Model,
        names: list[str],
        folder: Path,
        solver: dict[str, Any],
        points: int | None,
        max_morphs: int,
    ) -> None:
        self.model, self.names, self.folder, self.solver = model, names, folder, solver
        self.points, self.max_morphs = points, max_morphs
        self.said: dict[str, list[str]] = {section: [] for section in SECTIONS}
        self.data: dict[str, Any] = {"attractor": None, "trajectory": None, "strategies": None}
        self.data |= {"end": None, "coalition": None, "failures": []}
        self.files: list[Path] = []
        self.errors: list[Exception] = []
        self.strategies: list[Strategy] = []
        self.path: Dataset | None = None
        self.end: Strategy | None = None
        self.assembled: Strategy | None = None

    def run(self) -> None:
        """A mistake that shows at the start is raised. Any later failure is only recorded."""
        self.start = ed.attractor(self.model, **self.solver)
        self._part("the attractor", self._attractor)
        self._part("other attractors", self._alternatives)
        if self.names:
            self._part("the singular strategies", self._census)
            self._part("the trajectory", self._trajectory)
            self._part("the end of the trajectory", self._ending)
            self._part("large mutations", self._coalition)
        else:
            ecology = verdict.ecology(self.start)
            self.said["Verdict"].append(f"The model has no traits, so nothing evolves. {ecology}")
        for name in self.names:
            self._part(f"the invasibility plot of {name}", self._invasibility, name)
        self.data["verdict"] = verdict.paragraph(*self.said["Verdict"])

    def text(self) -> str:
        blocks = []
        for section, paragraphs in self.said.items():
            bullet = "- " if section != "Verdict" and len(paragraphs) > 1 else ""
            style = {"initial_indent": f"  {bullet}", "subsequent_indent": "  " + " " * len(bullet)}
            # Only a terminal is wrapped, so that a file can be searched for a sentence.
            width = WIDTH if sys.__stdout__ and sys.__stdout__.isatty() else sys.maxsize
            lines = [fill(one, width, break_on_hyphens=False, **style) for one in paragraphs]
            blocks += ["\n".join([section, *lines])] * bool(lines)
        return "\n\n".join(blocks)

    def _part(self, what: str, work: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        if work is not _keep:
            print(f"Working on {what} ...", file=sys.stderr, flush=True)
        try:
            work(*arguments, **options)
        except Exception as error:
            expected = isinstance(error, EvodynError | OSError)
            message = str(error) if expected else f"{type(error).__name__}: {error}"
            self.errors.append(error)
            self.data["failures"].append({"part": what, "message": message})
            self.said["Not done"].append(f"The work on {what} failed. {message}")

    def _write(self, result: Any, stem: str, *suffixes: str, **options: Any) -> None:
        for suffix in suffixes:
            path = self.folder / f"{stem}{suffix}"
            self._part(path.name, _keep, self.files, result, path, **options)

    def _attractor(self) -> None:
        found = self.start
        self.data["attractor"] = attractor_data(found)
        where = f"The traits start at {found._community.describe()}." * bool(self.model.traits)
        facts = where, verdict.ecology(found), verdict.densities(found), found.reason
        self.said["At the start"].append(verdict.paragraph(*facts))
        self._write(found, "attractor", ".png")

    def _alternatives(self) -> None:
        if self.model._structure.closed_form:
            return
        found = ed.attractors(self.model, **self.solver)
        self.data["attractors"] = [attractor_data(one) for one in found]
        if len(found) > 1:
            kinds = verdict.joined(one.kind for one in found)
            self.said["At the start"].append(
                f"Other starting densities lead elsewhere: {len(found)} attractors were found "
                f"({kinds}). This analysis follows the model's own starting densities."
            )
            self._write(found, "attractors", ".png")

    def _census(self) -> None:
        self.strategies = list(ed.singular_strategies(self.model, self.names, **self.solver))
        said = [verdict.classified(one) for one in self.strategies]
        self.said["Singular strategies"] += said or ["None was found where the resident persists."]
        self.data["strategies"] = [strategy_data(one) for one in self.strategies]
        if self.strategies:
            self._write(self.strategies, "strategies", ".png")

    def _trajectory(self) -> None:
        resident = {name: self.model.traits[name].default for name in self.names}
        options = {"branching": True, "max_morphs": self.max_morphs, **self.solver}
        path = self.path = ed.evolve(self.model, resident, **options)
        self.data["trajectory"] = trajectory_data(path)
        if (row := _first_branching(path)) is None:
            return self._write(path, "trajectory", ".png", ".nc", ".csv")
        trunk = path.isel({Record(path).own("time"): slice(row + 1), Record(path).own("event"): []})
        self._write(trunk.assign_attrs(outcome="converged"), "trajectory", ".png")
        self._write(path, "trajectory", ".nc", ".csv")
        self._write(path, "branching_tree", ".png")

    def _ending(self) -> None:
        if (path := self.path) is None:
            return
        said, outcome = self.said["Verdict"], path.attrs["outcome"]
        if (row := _first_branching(path)) is not None:
            fork = self._strategy_at(path, row)
            said.append(
                f"Evolution leads to {verdict.place(fork)}, a branching point, where the "
                f"population splits in two. {verdict.ecology(fork.attractor, 'there')}"
            )
        said += filter(None, [verdict.events(path, after_first_branching=True)])
        if outcome not in ("converged", "boundary"):
            return said.append(path.attrs["reason"].replace("max_morphs = ", "--max-morphs "))
        try:
            end = self._strategy_at(path, -1)
        except ConvergenceError:
            said.append(path.attrs["reason"])
            raise
        first = verdict.traits_at(path, 0)
        moved = {name: not self._near(end, {name: first[name]}) for name in self.names}
        said.append(verdict.arrival(end, moved))
        self.end, self.data["end"] = end, strategy_data(end)
        if not any(end is one for one in self.strategies):
            self._write(end, "end", ".png")

    def _near(self, strategy: Strategy, traits: dict[str, Any]) -> bool:
        return all(
            np.shape(value) == np.shape(strategy.traits[name])
            and np.all(
                np.abs(strategy.traits[name] - np.array(value))
                <= 3e-4 * self.start._community.trait_scale(name) + 3 * strategy.trait_error[name]
            )
            for name, value in traits.items()
        )

    def _strategy_at(self, path: "Dataset", row: int) -> Strategy:
        """The strategy at a row of the trajectory, on the attractor that the population is on."""
        record, traits = Record(path), verdict.traits_at(path, row)
        kind, here = record["kind"].values[row], path.isel({record.own("time"): row})
        totals = {name: float(here[name].sum()) for name in record.species}

        def same_attractor(one: Strategy) -> bool:
            means = [one.attractor.mean[name].sum() for name in totals]
            return one.attractor.kind == kind and np.allclose(means, [*totals.values()], 0.05, 0)

        for one in self.strategies:
            if self._near(one, traits) and same_attractor(one):
                return one
        means = {name: here[name].values for name in record.variables}
        for name in record.species:
            values = here[name].values
            means[name] = values[np.isfinite(values.reshape(len(values), -1)).all(axis=1)]
        for start in (means, None):
            one = ed.singular_strategy(self.model, traits, start=start, **self.solver)
            if same_attractor(one):
                return one
        raise ConvergenceError("The attractor on which it ends could not be found again.")

    def _coalition(self) -> None:
        attracting = [one for one in self.strategies if one.convergence_stable]
        stranded = self.path is None or Record(self.path)["time"].size == 1
        source = self.end or next(iter(attracting if stranded else ()), None)
        if source is None or source.best_invader is None or self.model._structure.closed_form:
            return
        options = {"start": source.attractor, "max_morphs": self.max_morphs, **self.solver}
        try:
            found = ed.assemble(self.model, source.traits, **options)
        except ConvergenceError as error:  # That there is no such coalition is a finding.
            reason = str(error).replace("max_morphs = ", "--max-morphs ")
            return self.said["Verdict"].append(f"Large mutations led to no final state. {reason}")
        self.said["Verdict"].append(verdict.coalition(found, None if self.end else source))
        self.assembled, self.data["coalition"] = found, strategy_data(found)
        self._write(found, "coalition", ".png")

    def _invasibility(self, name: str) -> None:
        # The other traits are held where evolution ends, so that the plot passes through that end.
        single = [one for one in (self.end, *self.strategies) if one and _is_single(one)]
        held = {k: v for k, v in single[0].traits.items() if k != name} if single else {}
        marks = [one for one in self.strategies if self._near(one, held)]
        marks = marks or single[:1]
        marks += [self.assembled] if self.assembled and not held else []
        places = [value for one in marks for value in np.ravel(one.traits[name])]
        low, high = trait_span(self.start._community, name, places)
        sampled = self.start.kind in ("chaotic", "stochastic")
        points = self.points or (SAMPLED_POINTS if sampled else POINTS)
        values, detail = np.linspace(low, high, points), None
        if places and 1e-4 < (width := np.ptp(places) / (high - low)) < CROWDED / 2:
            margin = 1.5 * width * (high - low)
            detail = slice(max(min(places) - margin, low), min(max(places) + margin, high))
            outside = values[(values < detail.start) | (values > detail.stop)]
            values = np.union1d(
                outside, np.linspace(detail.start, detail.stop, points * 2 // 3 + 1)
            )
        result = ed.pairwise_invasibility(
            self.model.with_traits(**held), name, values, **self.solver
        )
        others = ", ".join(f"{k} = {verdict.trait_text(single[0], k)}" for k in held)
        fixed = f"The plot holds {others}." * bool(held)
        self.said["Invasibility"].append(verdict.paragraph(verdict.residents(result), fixed))
        stem = self._stem(name)
        self._write(result, stem, ".png", ".nc", ".csv", strategies=marks)
        if detail:
            close = result.sel({Record(result).own(dim): detail for dim in ("resident", "mutant")})
            self._write(close, f"{stem}_detail", ".png", strategies=marks)

    def _stem(self, name: str) -> str:
        """A file name for a trait that no other shares, even where case is ignored."""
        safe = [re.sub(r"\W", "_", one)[:60] for one in self.names]
        index = self.names.index(name)
        shared = sum(one.lower() == safe[index].lower() for one in safe) > 1
        return f"pip_{safe[index]}" + f"_{index + 1}" * shared


def _keep(files: list[Path], result: Any, path: Path, **options: Any) -> None:
    files += write_file(result, path, **options)


def _is_single(strategy: Strategy) -> bool:
    return all(np.ndim(value) == 0 for value in strategy.traits.values())


def _first_branching(path: "Dataset") -> int | None:
    """The last row before a trajectory first branches."""
    record = Record(path)
    tables = [record.by_morph(name, "time") for name in record.parsed("evolving", [])]
    split = np.flatnonzero(np.max([np.isfinite(one).sum(axis=1) for one in tables], axis=0) > 1)
    return int(split[0]) - 1 if len(split) else None
