"""A `Model` from its equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from evodyn._model.equations.changes import Change, Changes, Sides, needs_index
from evodyn._model.equations.closed_form import closed_form
from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.formulas import Formulas, Given
from evodyn._model.equations.graph import Node
from evodyn._model.equations.noise import noise_of
from evodyn._model.equations.parts import Parts
from evodyn._model.equations.rules import given_by
from evodyn._model.equations.settled import Settled
from evodyn._model.equations.slots import with_options
from evodyn._model.equations.stages import life_history
from evodyn._model.equations.syntax import Expression, parse
from evodyn._model.equations.white_noise import refuse_noise, without_white_noise
from evodyn._model.model import Model
from evodyn._model.noise import WhiteNoise
from evodyn._model.parts import Pulse, Trait
from evodyn._model.stages import StructuredSpecies


def read(text: str, options: Mapping[str, Any]) -> Model:
    """The model that the text describes. Its first mistake is raised, with the line."""
    text = with_options(text, options) if options else text
    declared = Declarations(parse(text))
    expansion = Expansion(declared)
    with np.errstate(all="ignore"):
        model = closed_form(expansion) if declared.fitness else _Reader(expansion).model()
    model._structure = replace(
        model._structure,
        equations=text,
        options=tuple(declared.named("option")),
        groups=expansion.layout.groups(),
    )
    return model


class _Reader:
    def __init__(self, expansion: Expansion) -> None:
        self.declared = expansion.declared
        self.expansion = expansion
        self.graph = self.expansion.graph
        self.settled = Settled(self.expansion)
        self.changes = Changes(self.expansion)
        self.params = self.settled.params()
        self.parts = Parts(self.expansion, self.settled, self.params)
        self.noise = noise_of(self.expansion, self.settled, self.params)

    def model(self) -> Model:
        declared, parts = self.declared, self.parts
        lines = {name: [one[:2] for one in group] for name, group in declared.equations.items()}
        changes = self.changes_by_part(lines, pulse=False)
        lives = {
            name: life_history(name, stages, self.expansion)
            for name, stages in declared.stages.items()
        }
        period = declared.period and self.settled.fixed(declared.period.right, "The period")
        pulses = self.pulses(period)
        self.check_time(period)
        traits = self.traits()
        sigmas = self.take_white_noise(changes) if isinstance(self.noise, WhiteNoise) else {}
        species = []
        for name in declared.classes:
            if name in lives:
                with declared.stages[name][0][0].left.place.blamed():
                    start = self.settled.start(name)
                    species.append(StructuredSpecies(name, *lives[name], start, traits[name]))
            else:
                species.append(parts.species(name, changes[name], sigmas.get(name), traits[name]))
        return Model(
            species,
            time=declared.time,
            variables=[parts.variable(name, changes[name]) for name in declared.named("variable")],
            params=self.params,
            period=period and given_by(period),
            noise=self.noise,
            pulses=pulses,
            shared=[parts.shared_class(name) for name in declared.shared],
        )

    def value(self, node: Node) -> float:
        return Formulas([node]).values(Given(self.params, numpy=np))[0]

    def changes_by_part(
        self, lines: Mapping[str, Sequence[Sides]], pulse: bool
    ) -> dict[str, list[Change]]:
        """Those of each species and variable that these lines change."""
        declared = self.declared
        changes: dict[str, list[Change]] = {}
        for name, sides in lines.items():
            for species in declared.owners(name) if name in declared.species_of else [None]:
                found = self.changes.of(name, species, sides, pulse)
                changes.setdefault(species or name, []).extend(found)
        for species in changes.keys() & declared.classes.keys():
            for name in declared.classes[species]:
                if name not in lines:
                    changes[species] += self.changes.of(name, species, [], pulse)
        return changes

    def take_white_noise(self, changes: dict[str, list[Change]]) -> dict[str, list[Change]]:
        """Each species' rows of σ, which are taken out of those of G."""
        sigmas = {}
        for name, own in changes.items():
            for change in own:
                refuse_noise([change.value] if change.value else [], change.place)
            pairs = [without_white_noise(self.graph, change) for change in own]
            changes[name] = [drift for drift, _ in pairs]
            if any(sigma.terms for _, sigma in pairs):
                sigmas[name] = [sigma for _, sigma in pairs]
        if not sigmas:
            symbol = next(iter(self.declared.named("noise").values()))
            raise symbol.name.place.error(
                f"No equation has this noise. Add a term such as sigma * N[i] * "
                f"{symbol.name.place}."
            )
        return sigmas

    def traits(self) -> dict[str, dict[str, Trait]]:
        """The traits of each species."""
        declared = self.declared
        traits: dict[str, dict[str, Trait]] = {name: {} for name in declared.classes}
        for name in declared.named("trait"):
            traits[self.expansion.owners.of(name)][name] = self.settled.trait(name)
        for target in self.changes.unindexed:
            if traits[declared.species_of[target.text]]:
                raise needs_index(target, "a trait", declared.left_side(target.text))
        return traits

    def pulses(self, period: Node | None) -> list[Pulse]:
        times: dict[Node, dict[str, list[Sides]]] = {}
        for _, left, right, heading, *_ in self.declared.pulses:
            assert heading is not None
            lines = times.setdefault(self.pulse_time(heading, period), {})
            if left.kind != "name" or left.called:
                raise left.place.error("A pulse sets a density or a variable, as in N[i] = ….")
            self.declared.require_state(left)
            lines.setdefault(left.text, []).append((left, right))
        pulses = []
        for time, lines in times.items():
            changes = self.changes_by_part(lines, pulse=True)
            if isinstance(self.noise, WhiteNoise):
                for change in (one for own in changes.values() for one in own):
                    refuse_noise(change.nodes(), change.place)
            jumps = {name: self.parts.rule(name, own) for name, own in changes.items()}
            pulses.append(Pulse(given_by(time), jumps))
        return pulses

    def pulse_time(self, when: Expression, period: Node | None) -> Node:
        if self.declared.time == "discrete":
            raise when.place.error(
                "A pulse needs a flow. In a map, put the jump into the equation, as in "
                "if(mod(t, 10) == 3, 0.5, 1) * N[i]."
            )
        if period is None:
            raise when.place.error("A pulse recurs in every period. Add a line such as `period 1`.")
        time = self.settled.fixed(when, "The time of a pulse")
        if not 0 <= self.value(time) <= self.value(period) and self.value(period) > 0:
            raise when.place.error(
                f"The pulse at {self.value(time):g} is outside the period. Give a time from 0 to "
                f"{self.value(period):g}."
            )
        return self.graph.number(0) if time is period else time  # Both end the period.

    def check_time(self, period: Node | None) -> None:
        statement, place = self.declared.period, self.expansion.time_used
        if statement and period and not 0 < (value := self.value(period)) < np.inf:
            raise statement.right.place.error(
                f"The period is {value:g}. It must be a finite number above 0."
            )
        named = self.declared.symbols.get("period")
        if named and place and not period:
            raise named.name.place.error(
                f"Line {place.line} uses t, but this line only defines a name, and does not "
                "give the model a period. Write it without =, as in `period 365`, or keep it "
                "and add the line `period period`."
            )
