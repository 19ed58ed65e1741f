"""A `Model` from its equations."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.graph import Graph, Node, reachable
from evodyn._model.equations.noise import noise_of, without_white_noise
from evodyn._model.equations.rules import Dynamics, Formulas, Matrix, OfParameters
from evodyn._model.equations.source import Place
from evodyn._model.equations.spelling import nearest
from evodyn._model.equations.stages import life_history
from evodyn._model.equations.syntax import Expression, Statement, parse
from evodyn._model.model import Model
from evodyn._model.noise import WhiteNoise
from evodyn._model.parts import Pulse, Species, Trait, Variable
from evodyn._model.stages import StructuredSpecies

Change = Mapping[int, Node] | Node  # a row of a species' matrix, or a variable's right side


def read(text: str) -> Model:
    """The model that the text describes. Its first mistake is raised, with the line."""
    with np.errstate(all="ignore"):
        model = _Reader(Declarations(parse(text))).model()
    model._structure = replace(model._structure, equations=text)
    return model


class _Reader:
    def __init__(self, declared: Declarations) -> None:
        self.declared, self.graph = declared, Graph()
        self.expansion = Expansion(declared, self.graph)
        self.time = declared.time
        self.params = {
            name: np.float64(self.number(one.statement.right, f"The parameter {name!r}"))
            for name, one in declared.named("parameter").items()
        }
        self.unindexed: list[Expression] = []  # densities that change with no [i]
        calls = [one.statement.right for one in declared.named("noise").values()]
        self.noise = noise_of(calls, self.fixed, self.params, self.time)

    def model(self) -> Model:
        declared = self.declared
        self.declare_owners()
        changes = {
            name: (self.change(one.target, one.right), one.target.place.line)
            for name, one in declared.equations.items()
        }
        self.lives = {
            name: life_history(name, lines, self.expansion, self.graph)
            for name, lines in declared.stages.items()
        }
        period = declared.period and self.fixed(declared.period.right, "The period")
        pulses = self.pulses(period)
        self.check_time(period)
        traits = self.traits()
        sigmas = self.take_white_noise(changes) if isinstance(self.noise, WhiteNoise) else {}
        return Model(
            [self.species(name, changes, sigmas, traits[name]) for name in declared.classes],
            time=self.time,
            variables=[
                Variable(name, self.rule(name, changes), self.start(name))
                for name in declared.named("variable")
            ],
            params=self.params,
            period=period and _given(period),
            noise=self.noise,
            pulses=pulses,
        )

    def number(self, expression: Expression, what: str) -> float:
        """A value that is settled when the text is read."""
        for name in expression.names():
            if name.text in self.declared.symbols or name.text in ("t", "size"):
                raise name.place.error(
                    f"{what} must be a number. It is set once, and would not follow "
                    f"{name.text!r}: write the value itself."
                )
        value = self.expansion.whole(expression).rest.value
        meant = any(name.text == "inf" for name in expression.names())
        if np.isnan(value) or np.isinf(value) and not meant:
            raise expression.place.error(
                f"{what} comes out as {value}. Look for a division by zero, an overflow, or the "
                "root or logarithm of a negative number."
            )
        return value

    def fixed(self, expression: Expression, what: str) -> Node:
        """A value that only the parameters may change."""
        if not (node := self.expansion.whole(expression).rest).fixed:
            raise expression.place.error(f"{what} may depend only on numbers and parameters.")
        return self.graph.real(node)

    def value(self, node: Node) -> float:
        return Formulas([node]).values(self.params, numpy=np)[0]

    def start(self, name: str) -> float:
        right = self.declared.symbols[name].statement.right
        value = self.number(right, f"The starting value of {name!r}")
        if np.isinf(value) or value < 0 and name in self.declared.species_of:
            raise right.place.error(
                f"{name!r} cannot start at {value:g}. A start is finite, and a density 0 or more."
            )
        return value

    def change(self, target: Expression, right: Expression) -> Change:
        """What an equation or a pulse does to one density or variable."""
        name, indices = target.text, [one.word for one in target.indices]
        species = self.declared.species_of.get(name)
        if indices not in ([], ["i"]) or indices and species is None:
            raise target.place.error(
                f"On the left, a density takes [i], as in {name}[i]."
                if species
                else f"{name!r} is a variable, and takes no index. If it has morphs that "
                "reproduce, declare it as a species."
            )
        if species and not indices and self.declared.classes[species][1:]:
            raise _needs_index(target, "classes")
        form = self.expansion.whole(right, species if indices else None)
        if indices:
            return form.row(name)
        if species is None:
            return self.graph.real(form.rest)
        self.unindexed.append(target)
        density = self.expansion.whole(target._replace(parts=(), called=False)).rest
        with right.place.blamed():
            if not self.start(name) and not self.graph.vanishes(form.rest, density):
                raise right.place.error(
                    f"{name!r} gains individuals from outside, but a species that starts at 0 "
                    "stays absent. Give it a small starting density, or make it a variable."
                )
            return {0: self.graph.over(form.rest, density)}

    def rule(self, name: str, changes: Mapping[str, tuple[Any, int]]) -> Matrix | Dynamics:
        """The rule of a species or a variable. A class that `changes` leaves out stays as it is."""
        if name not in self.declared.classes:
            return Dynamics([changes[name][0]], [changes[name][1]])
        classes, one = self.declared.classes[name], self.graph.number(1)
        rows = [changes[x][0] if x in changes else {at: one} for at, x in enumerate(classes)]
        return Matrix(rows, len(rows), [changes[x][1] for x in classes if x in changes])

    def species(self, name: str, changes: Any, sigmas: Any, traits: dict[str, Trait]) -> Species:
        if name in self.lives:
            with self.declared.stages[name][0][0].left.place.blamed():
                return StructuredSpecies(name, *self.lives[name], self.start(name), traits)
        classes = self.declared.classes[name]
        for target in self.unindexed:
            if traits and target.text in classes:
                raise _needs_index(target, "a trait")
        density = self.start(name) if classes == [name] else list(map(self.start, classes))
        rows, volatility = [sigmas.get(one, {}) for one in classes], None
        if any(rows):
            count = len(self.declared.named("noise"))
            volatility = Matrix(rows, count, [changes[one][1] for one in classes])
        return Species(name, self.rule(name, changes), density, traits, volatility=volatility)

    def take_white_noise(self, changes: dict[str, Any]) -> dict[str, Mapping[int, Node]]:
        """Each class's row of σ, which is taken out of its row of G."""
        declared, sigmas = self.declared, {}
        for name, (change, line) in changes.items():
            place, nodes = declared.equations[name].right.place, _entries(change)
            species = declared.species_of.get(name)
            own = declared.classes[species].index(name) if species else None
            _refuse_noise([node for at, node in nodes.items() if at != own], place)
            if own is not None and own in nodes:
                with place.blamed():
                    drift, sigmas[name] = without_white_noise(self.graph, nodes[own])
                changes[name] = {**nodes, own: drift}, line
        if not any(sigmas.values()):
            name, symbol = next(iter(declared.named("noise").items()))
            raise symbol.name.place.error(
                f"No equation has this noise. Add a term such as sigma * N[i] * {name}."
            )
        return sigmas

    def declare_owners(self) -> None:
        declared = self.declared
        for name, (_, left, statement) in declared.named("trait").items():
            if of := statement.heading:
                species = declared.species_of.get(of.text, of.text)
                if species not in declared.classes:
                    hint = nearest(species, declared.classes)
                    raise of.place.error(f"{species!r} is not a species.{hint}")
                self.expansion.claim(name, species, left.place)

    def traits(self) -> dict[str, dict[str, Trait]]:
        """The traits of each species."""
        traits: dict[str, dict[str, Trait]] = {name: {} for name in self.declared.classes}
        for name, (_, left, statement) in self.declared.named("trait").items():
            owners = self.expansion.owners
            if name not in owners and len(traits) > 1:
                raise left.place.error(
                    f"No equation shows whose trait {name!r} is. Name its species, as in "
                    f"`trait {name} of {next(iter(traits))} = …`."
                )
            traits[owners[name][0] if name in owners else next(iter(traits))][name] = self.trait(
                statement
            )
        return traits

    def trait(self, statement: Statement) -> Trait:
        name, place = statement.left.text, statement.right.place
        default = self.number(statement.right, f"The default of {name!r}")
        bounds = [self.number(one, f"A bound of {name!r}") for one in statement.bounds]
        low, high = bounds or (-np.inf, np.inf)
        if not low < high:
            raise statement.bounds[0].place.error("The lower bound must be below the upper one.")
        if not (low <= default <= high and np.isfinite(default)):
            raise place.error(
                f"Trait {name!r} is {default:g}, out of its bounds [{low:g}, {high:g}]. Give a "
                "finite value within them, or widen the bounds."
            )
        return Trait(default, (low, high))

    def pulses(self, period: Node | None) -> list[Pulse]:
        times: dict[Node, dict[str, tuple[Change, int]]] = {}
        for _, left, right, heading, _ in self.declared.pulses:
            assert heading is not None
            changes = times.setdefault(self.pulse_time(heading, period), {})
            if left.kind != "name" or left.called:
                raise left.place.error("A pulse sets a density or a variable, as in N[i] = ….")
            self.declared.require_state(left)
            if left.text in changes:
                raise left.place.error(
                    f"{left.text!r} is set twice at this time: line {changes[left.text][1]} sets "
                    "it too. Lines with one time act at once, so join them into one."
                )
            changes[left.text] = self.change(left, right), left.place.line
            if isinstance(self.noise, WhiteNoise):
                _refuse_noise(_entries(changes[left.text][0]).values(), right.place)
        pulses = []
        for time, changes in times.items():
            names = dict.fromkeys(self.declared.species_of.get(name, name) for name in changes)
            pulses.append(Pulse(_given(time), {name: self.rule(name, changes) for name in names}))
        return pulses

    def pulse_time(self, when: Expression, period: Node | None) -> Node:
        if self.time == "discrete":
            raise when.place.error(
                "A pulse needs a flow. In a map, put the jump into the equation, as in "
                "if(mod(t, 10) == 3, 0.5, 1) * N[i]."
            )
        if period is None:
            raise when.place.error("A pulse recurs in every period. Add a line such as `period 1`.")
        time = self.fixed(when, "The time of a pulse")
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


def _given(node: Node) -> Any:
    """A number, or a function of the parameters."""
    return node.value if node.operation == "number" else OfParameters([node], [node.line])


def _entries(change: Change) -> Mapping[int, Node]:
    return {0: change} if isinstance(change, Node) else change


def _refuse_noise(nodes: Iterable[Node], place: Place) -> None:
    if any(node.operation == "noise" for node in reachable(nodes)):
        raise place.error(
            "White noise may only multiply the [i] density of the equation's own class, as in "
            "dA[i]/dt = … + sigma * A[i] * W. Elsewhere, use coloured(correlation_time)."
        )


def _needs_index(target: Expression, reason: str) -> Exception:
    return target.place.error(
        f"This species has {reason}, so its equations must say which densities are those of the "
        f"type that grows. Write {target.text}[i] on the left and once in each term, and keep "
        f"{target.text} for the total that it meets."
    )
