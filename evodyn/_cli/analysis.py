"""The whole analysis of a model, in parts that may fail without losing one another."""

import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

import evodyn as ed
from evodyn._cli.common import defaults_of, write_file
from evodyn._cli.lookups import is_near, only_equilibria, strategy_at
from evodyn._cli.summaries import attractor_data, strategy_data, trajectory_data
from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError, EvodynError, FitnessJumps
from evodyn._files.record import Record
from evodyn._grids.invasibility import invasibility
from evodyn._invasion.budget import Budget
from evodyn._invasion.report_budget import ReportBudget
from evodyn._invasion.spans import close_up, trait_span
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.vectors import completed, gathered_names, spread_names
from evodyn._numerics.atomic import replacing
from evodyn._report import verdict
from evodyn._report.page import Findings, Picture
from evodyn._strategies.strategy import Strategy

if TYPE_CHECKING:
    from xarray import Dataset

WIDTH = 100
SECTIONS = (
    "Verdict",
    "At the start",
    "Singular strategies",
    "Invasibility",
    "Cautions",
    "Not done",
)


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
        thorough: bool,
    ) -> None:
        self.model = model
        self.names = names
        self.vectors = model._structure.vectors
        self.entries = spread_names(self.vectors, names)
        self.folder = folder
        self.solver = solver
        self.points = points
        self.max_morphs = max_morphs
        self.thorough = thorough
        self.said: dict[str, list[str]] = {section: [] for section in SECTIONS}
        self.data: dict[str, Any] = {"attractor": None, "trajectory": None, "strategies": None}
        self.data |= {"end": None, "coalition": None, "failures": []}
        self.files: list[Path] = []
        self.pictures: list[Picture] = []
        self.errors: list[Exception] = []
        self.interrupted = False
        self.strategies: list[Strategy] = []
        self.path: Dataset | None = None
        self.end: Strategy | None = None
        self.assembled: Strategy | None = None

    def run(self) -> None:
        """A mistake that shows at the start is raised. Any later failure is only recorded."""
        self.start = ed.attractor(self.model, **self.solver)
        self.budget = self._budget_at(self.start)
        self._briefly(self.start)
        self._part("the attractor", self._attractor)
        self._part("other attractors", self._alternatives)
        if self.names:
            self._part("the trajectory", self._trajectory)
            self._part("the singular strategies", self._census)
            self._part("the end of the trajectory", self._ending)
            if self.end is None:
                self._without_an_end()
            self._part("large mutations", self._coalition)
        else:
            ecology = verdict.ecology(self.start)
            self.said["Verdict"].append(f"The model has no traits, so nothing evolves. {ecology}")
        for name in self.names:
            if plotted := self._plotted_entry(name):
                self._part(f"the invasibility plot of {plotted}", self._invasibility, plotted)
            else:
                self.said["Invasibility"].append(
                    f"{name} is a vector, so no one plot shows it. For a plot along one entry, use "
                    f"evodyn pip with {self.vectors[name].entries[0]}, or any other."
                )
        self.data["cautions"] = self.said["Cautions"]
        self.data["verdict"] = verdict.paragraph(*self.said["Verdict"])

    def text(self) -> str:
        blocks = []
        for section, paragraphs in self.said.items():
            bullet = "- " if section != "Verdict" and len(paragraphs) > 1 else ""
            style: dict[str, Any] = {
                "initial_indent": f"  {bullet}",
                "subsequent_indent": "  " + " " * len(bullet),
            }
            # Only a terminal is wrapped, so that a file can be searched for a sentence.
            width = WIDTH if sys.__stdout__ and sys.__stdout__.isatty() else sys.maxsize
            lines = [fill(one, width, break_on_hyphens=False, **style) for one in paragraphs]
            if lines:
                blocks.append("\n".join([section, *lines]))
        return "\n\n".join(blocks)

    def write_report(self, page: Callable[[Findings], str]) -> None:
        """Write report.html from what was finished, so that it starts no computing."""
        path = self.folder / "report.html"
        listed = self.strategies if self.data["strategies"] else []
        others = {"Where evolution ends": self.end, "Where large mutations lead": self.assembled}
        others = {k: one for k, one in others.items() if one and one not in listed}
        try:
            content = page(Findings(self.said, self.start, listed, others, self.pictures))
            with replacing(path) as file:
                file.write(content.encode(errors="replace"))
            self.files.append(path)
        except Exception as error:
            self._failed(path.name, error)

    def _part(self, what: str, work: Callable[..., Any], *arguments: Any) -> None:
        if self.interrupted:
            return
        print(f"Working on {what} ...", file=sys.stderr, flush=True)
        try:
            with warnings.catch_warnings(record=True) as caught:
                work(*arguments)
            cautions = (one for one in caught if one.category in (UserWarning, RuntimeWarning))
            self.said["Cautions"] += dict.fromkeys(f"In {what}: {one.message}" for one in cautions)
        except KeyboardInterrupt:
            self.interrupted = True
            self._failed(what, ConvergenceError("It was interrupted, and the rest was left out."))
        except FitnessJumps as jump:  # That there is no gradient is a finding.
            self._conclude(str(jump))
        except Exception as error:
            self._failed(what, error)

    def _conclude(self, *sentences: str) -> None:
        """Add to the verdict whatever it does not say already."""
        said = self.said["Verdict"]
        said += [one for one in dict.fromkeys(map(_for_the_shell, sentences)) if one not in said]

    def _without_an_end(self) -> None:
        """Say why the trajectory stopped; and if there is no strategy either, what there is."""
        if self.path is not None:
            self._conclude(self.path.attrs["reason"])
        if not self.strategies:
            self._conclude(*self.data.get("notes", ()))

    def _failed(self, what: str, error: Exception) -> None:
        expected = isinstance(error, EvodynError | OSError)
        message = str(error) if expected else f"{type(error).__name__}: {error}"
        self.errors.append(error)
        self.data["failures"].append({"part": what, "message": message})
        self.said["Not done"].append(f"The work on {what} failed. {message}")

    def _write(
        self,
        result: Any,
        stem: str,
        *suffixes: str,
        kind: str = "",
        trait: str = "",
        **options: Any,
    ) -> None:
        """A figure also goes into the report, with the caption of its `kind`, or of its stem."""
        for suffix in suffixes:
            path = self.folder / f"{stem}{suffix}"
            try:
                self.files += write_file(result, path, **options)
                if suffix == ".png":
                    self.pictures.append(Picture(kind or stem, path.read_bytes(), trait))
            except Exception as error:
                self._failed(path.name, error)

    def _attractor(self) -> None:
        found = self.start
        self.data["attractor"] = attractor_data(found)
        where = f"The traits start at {found._community.describe()}." if self.model.traits else ""
        facts = where, verdict.ecology(found), verdict.densities(found), found.reason
        self.said["At the start"].append(verdict.paragraph(*facts))
        self._write(found, "attractor", ".png", kind=_kind_of_figure(found))

    def _alternatives(self) -> None:
        if self.model._structure.closed_form:
            return
        options = {} if self.budget.starts is None else {"starts": self.budget.starts}
        # The first is the start's own, whose means are known already.
        found = [self.start, *ed.attractors(self.model, **options, **self.solver)[1:]]
        self.data["attractors"] = [attractor_data(self._briefly(one)) for one in found]
        if len(found) > 1:
            kinds = verdict.joined(one.kind for one in found)
            self.said["At the start"].append(
                f"Other starting densities lead elsewhere: {len(found)} attractors were found "
                f"({kinds}). This analysis follows the model's own starting densities."
            )
            self._write(found, "attractors", ".png")

    def _census(self) -> None:
        tried = self.budget.residents_at_rest if len(self.entries) > 1 else 0
        if tried and not only_equilibria(self.model, self.entries, tried, self.solver):
            return self.said["Singular strategies"].append(
                "Only the end of the trajectory was classified. A search of several traits at "
                "once can take many minutes where the population fluctuates: add --thorough for "
                "it, or name one trait."
            )
        options: dict[str, Any] = {**self.solver, **self.budget.search_options(len(self.entries))}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # They are notes.
            found = ed.singular_strategies(self.model, self.names, **options)
        self.strategies = list(found)
        self.data["notes"] = list(found.notes)
        said = [verdict.classified(one) for one in self.strategies]
        self.said["Singular strategies"] += [*said, *found.notes] or ["None was found."]
        self.data["strategies"] = [self._summary(one) for one in self.strategies]
        if self.strategies:
            self._write(self.strategies, "strategies", ".png")

    def _trajectory(self) -> None:
        resident = defaults_of(self.model, self.names)
        options = {"branching": True, "max_morphs": self.max_morphs, **self.solver}
        options["tol"] = max(options["tol"], self.budget.finest_tol)
        path = self.path = ed.evolve(self.model, resident, **options)
        self.data["trajectory"] = trajectory_data(path)
        if not (rows := verdict.branching_rows(path)):
            return self._write(path, "trajectory", ".png", ".nc", ".csv")
        trunk = path.isel(
            {Record(path).own("time"): slice(rows[0] + 1), Record(path).own("event"): []}
        )
        self._write(trunk.assign_attrs(outcome="converged"), "trajectory", ".png", kind="trunk")
        self._write(path, "trajectory", ".nc", ".csv")
        self._write(path, "branching_tree", ".png")

    def _ending(self) -> None:
        if (path := self.path) is None:
            return
        said = self.said["Verdict"]
        if rows := verdict.branching_rows(path):
            fork = strategy_at(self.model, path, rows[0], self.strategies, self.solver)
            said.append(verdict.first_split(fork))
        said += filter(None, [verdict.paragraph(verdict.branchings(path, 1), verdict.events(path))])
        # A trajectory that tried in vain to split has come to its end too.
        last = verdict.entries_at(path, -1)
        stuck = any(one.label == "invadable" and is_near(one, last) for one in self.strategies)
        if path.attrs["outcome"] not in ("converged", "boundary") and not stuck:
            return
        end = strategy_at(self.model, path, -1, self.strategies, self.solver)
        first = verdict.entries_at(path, 0)
        moved = {
            name: not is_near(end, {x: first[x] for x in spread_names(self.vectors, [name])})
            for name in self.names
        }
        said.append(verdict.arrival(end, moved))
        self.end = end
        self.data["end"] = self._summary(end)
        if not any(end is one for one in self.strategies):
            self.said["Singular strategies"].insert(0, verdict.classified(end))
            self._write(end, "end", ".png")

    def _coalition(self) -> None:
        attracting = [one for one in self.strategies if one.convergence_stable]
        stranded = self.path is None or Record(self.path)["time"].size == 1
        source = self.end or next(iter(attracting if stranded else ()), None)
        if source is None or source.best_invader is None or self.model._structure.closed_form:
            return
        options = {"start": source.attractor, "max_morphs": self.max_morphs, **self.solver}
        most_solves = self._budget_at(source.attractor).joint_solves
        if len(self.entries) > 1 and most_solves:
            if self.path is not None and self.path.attrs["solves"] > most_solves:
                return self.said["Verdict"].append(
                    "Large mutations were not followed, since that may take minutes here: add "
                    "--thorough for it."
                )
            options["max_solves"] = most_solves
        try:
            found = ed.assemble(self.model, source.traits, **options)
        except ConvergenceError as error:  # That there is no such coalition is a finding.
            reason = _for_the_shell(str(error))
            if "max_solves" in options:
                reason = re.sub(r"[Rr]aise max_solves.*", "--thorough goes further.", reason)
            return self.said["Verdict"].append(f"Large mutations were followed too. {reason}")
        self.said["Verdict"].append(verdict.coalition(found, None if self.end else source))
        self.assembled = found
        self.data["coalition"] = self._summary(found)
        self._write(found, "coalition", ".png")

    def _plotted_entry(self, name: str) -> str | None:
        """The one number that a trait comes to, if it does: a pair of shares does too."""
        vector = self.vectors.get(name)
        if vector is None:
            return name
        return vector.entries[0] if vector.size == 1 + vector.simplex else None

    def _invasibility(self, name: str) -> None:
        # The other traits are held where evolution ends, so that the plot passes through that end.
        single = [one for one in (self.end, *self.strategies) if one and _is_single(one)]
        own = completed(self.vectors, {name: 0.0}, self.model._defaults)
        held = {k: v for k, v in single[0]._entries.items() if k not in own} if single else {}
        marks = [one for one in self.strategies if is_near(one, held)]
        marks = marks or single[:1]
        marks += [self.assembled] if self.assembled and not held else []
        places = [value for one in marks for value in np.ravel(one._entries[name])]
        low, high = trait_span(self.start._community, name, places)
        axis = self.start._community.axis(name)
        points = self.points or self.budget.plot_points
        values = axis.spaced(low, high, points)
        if detail := close_up(axis, places, low, high):
            outside = values[(values < detail[0]) | (values > detail[1])]
            values = np.union1d(outside, axis.spaced(*detail, points * 2 // 3 + 1))
        community = Community.of(self.model.with_traits(**held), None)
        brief = self.budget.brief_plot and not self.points
        result = invasibility(
            community, name, values, values, None, **self.solver, brief=brief
        ).data
        names = gathered_names(self.vectors, held)
        others = ", ".join(f"{k} = {verdict.trait_text(single[0], k)}" for k in names)
        fixed = f"The plot holds {others}." if held else ""
        self.said["Invasibility"].append(verdict.paragraph(verdict.residents(result), fixed))
        stem = self._stem(name)
        self._write(result, stem, ".png", ".nc", ".csv", kind="pip", trait=name, strategies=marks)
        if detail:
            close = result.sel(
                {Record(result).own(dim): slice(*detail) for dim in ("resident", "mutant")}
            )
            self._write(
                close, f"{stem}_detail", ".png", kind="detail", trait=name, strategies=marks
            )

    def _budget_at(self, found: Attractor) -> ReportBudget:
        return Budget.of(found._resident.precision, thorough=self.thorough).report

    def _briefly(self, found: Attractor) -> Attractor:
        if self.budget.doublings is not None:
            found._doublings = self.budget.doublings
        return found

    def _summary(self, strategy: Strategy) -> dict[str, Any]:
        self._briefly(strategy.attractor)
        return strategy_data(strategy)

    def _stem(self, name: str) -> str:
        """A file name for a trait that no other shares, even where case is ignored."""
        safe = [re.sub(r"\W", "_", one)[:60] for one in self.entries]
        index = self.entries.index(name)
        shared = sum(one.lower() == safe[index].lower() for one in safe) > 1
        return f"pip_{safe[index]}_{index + 1}" if shared else f"pip_{safe[index]}"


def _for_the_shell(message: str) -> str:
    return message.replace("max_morphs = ", "--max-morphs ")


def _is_single(strategy: Strategy) -> bool:
    return all(np.ndim(value) == 0 for value in strategy._entries.values())


def _kind_of_figure(found: Attractor) -> str:
    from evodyn._figures.patches import has_patches
    from evodyn._figures.places import has_places

    if has_places(found) or has_patches(found):
        return "places"
    return "equilibrium" if found.kind == "equilibrium" else "attractor"
