"""What each name of a text model stands for."""

from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from evodyn._errors import ModelError
from evodyn._model.equations.functions import CONSTANTS, FUNCTIONS, NOISES, SUMS, TRANSPORTS
from evodyn._model.equations.mistakes import FORMS
from evodyn._model.equations.source import MAX_COUNTS
from evodyn._model.equations.spelling import factors_of, nearest
from evodyn._model.equations.syntax import Expression, Statement

RESERVED = {"t": "the time", "sum": "a sum over morphs", "if": "a choice"}
RESERVED |= {"i": "the type that grows", "j": "the morphs of a sum"}


class Symbol(NamedTuple):
    """A name. `kind` is its line's keyword, or "class", "parameter", "option" or "definition"."""

    kind: str
    name: Expression
    statement: Statement


class Equation(NamedTuple):
    """The change of the density or variable `target`, in `time` "continuous" or "discrete"."""

    target: Expression
    right: Expression
    time: str


class Declarations:
    """The statements of a model, sorted by what they do. Every name is defined exactly once."""

    def __init__(self, lines: list[list[Statement]]) -> None:
        self.symbols: dict[str, Symbol] = {}
        self.classes: dict[str, list[str]] = {}  # A species without classes is its own one class.
        self.equations: dict[str, list[Equation]] = {}  # Those of single classes are lines apart.
        self.shared: dict[str, tuple[str, str]] = {}  # the two species of a class
        self.repeated: dict[str, Statement] = {}  # and the second one's declaration of it
        self.pulses: list[Statement] = []
        self.period: Statement | None = None
        self.stages: dict[str, list[list[Statement]]] = {}  # the lines of each species' stages
        self.stage_of: dict[str, tuple[str, int]] = {}
        for line in lines:
            if line[0].keyword == "species":
                self._species(line)
            for statement in line:
                self._sort(statement)
        for line in lines:
            if line[0].keyword == "stage":
                self._stage(line)
        self.time = next((first.time for first, *_ in self.equations.values()), "continuous")
        self.species_of = {one: name for name, classes in self.classes.items() for one in classes}
        self._find_parameters()
        self._find_options()
        self._check_counts()
        self._check_equations()
        self._check_names([statement for line in lines for statement in line])
        self._check_circles()

    def named(self, *kinds: str) -> dict[str, Symbol]:
        return {name: one for name, one in self.symbols.items() if one.kind in kinds}

    def describe(self, name: str) -> str:
        kind, left, _ = self.symbols[name]
        article = {"noise": "", "index": "an ", "option": "an "}.get(kind, "a ")
        return f"{article}{kind} (line {left.place.line})"

    def kind_of(self, name: str | None) -> str | None:
        symbol = self.symbols.get(name or "")
        return symbol.kind if symbol else None

    def is_index(self, name: str | None) -> bool:
        """Whether it is declared as one. Any other index runs over morphs."""
        return self.kind_of(name) in ("index", "space")

    def owners(self, name: str) -> tuple[str, ...]:
        """The species of a class or a species."""
        return self.shared.get(name) or (self.species_of.get(name, name),)

    def shares(self, species: str) -> bool:
        return any(species in pair for pair in self.shared.values())

    @property
    def fitness(self) -> Symbol | None:
        """The line that a model in closed form has in place of species."""
        symbol = self.symbols.get("fitness")
        return None if self.classes or not symbol or symbol.kind != "definition" else symbol

    def _find_parameters(self) -> None:
        for name, (_, left, statement) in self.named("definition").items():
            uses = {one.text for one in statement.right.names()}
            constant = not uses & {*self.symbols, "t", "size"}
            is_array = statement.right.kind == "list" and not left.called
            is_array &= all(self.kind_of(one.word) == "index" for one in left.indices)
            if constant and (left.word or is_array):
                self.symbols[name] = Symbol("parameter", left, statement)

    def _find_options(self) -> None:
        """The parameters that set the range of an index, also through definitions."""
        waiting = [end for one in self.named("index").values() for end in one.statement.bounds]
        seen: set[str] = set()
        while waiting:
            for use in waiting.pop().names():
                symbol = self.symbols.get(use.text)
                if use.text in seen or not (symbol or use.text == "t"):
                    continue
                seen.add(use.text)
                if symbol and symbol.kind == "parameter" and symbol.name.word:
                    self.symbols[use.text] = symbol._replace(kind="option")
                elif symbol and symbol.kind == "definition" and not symbol.name.indices:
                    waiting.append(symbol.statement.right)
                else:
                    raise use.place.error(
                        f"The range of an index cannot depend on {use.text!r}. Write a number, or "
                        "a name that has a line such as `n = 30`."
                    )

    def _species(self, line: list[Statement]) -> None:
        first = line[0]
        if first.heading is None and line[1:]:
            raise line[1].left.place.error(
                "This could be a second species or a second class. Give each species its own "
                "line, or list classes as in `species prey: N1 = 100, N2 = 40`."
            )
        if first.heading is not None:
            self._define("species", first.heading, first)
        self.classes[(first.heading or first.left).text] = [one.left.text for one in line]

    def _stage(self, line: list[Statement]) -> None:
        stage, species = line[0].left, line[0].heading
        if species is None or self.classes.get(species.text) != [species.text]:
            raise (species or stage).place.error(
                "Stages belong to a species without classes, declared as in `species N = 1`."
            )
        earlier = self.stages.setdefault(species.text, [])
        self.stage_of[stage.text] = species.text, len(earlier)
        earlier.append(line)

    def _sort(self, statement: Statement) -> None:
        keyword, left = statement.keyword, statement.left
        if keyword == "at":
            self.pulses.append(statement)
        elif keyword == "period":
            if self.period:
                line = self.period.left.place.line
                raise left.place.error(f"The period is given twice: line {line} has it too.")
            self.period = statement
        elif keyword == "rate":
            pass  # It stays with its stage.
        elif keyword:
            if left.kind != "name" or left.called:
                raise left.place.error(f"Declare a plain name, as in {FORMS[keyword]}.")
            if keyword == "species" and statement.heading:
                self._class(statement, statement.heading.text)
            else:
                self._define(keyword, left, statement)
        elif equation := equation_of(statement):
            self.equations.setdefault(equation.target.text, []).append(equation)
        else:
            _check_definition(left)
            self._define("definition", left, statement)

    def _class(self, statement: Statement, species: str) -> None:
        left = statement.left
        first = self.symbols.get(left.text)
        other = first.statement.heading if first and first.kind == "class" else None
        if other is None or other.text == species:
            return self._define("class", left, statement)
        if left.text in self.shared:
            raise left.place.error(
                f"{left.text!r} is in a third species, but a class belongs to two at most. Give "
                "each pair of species a class of its own."
            )
        assert first is not None
        if [one.text for one in left.indices] != [one.text for one in first.name.indices]:
            raise left.place.error(
                f"Declare this class as line {first.name.place.line} does: {first.name.place}."
            )
        self.shared[left.text] = other.text, species
        self.repeated[left.text] = statement

    def _define(self, kind: str, name: Expression, statement: Statement) -> None:
        if name.text in RESERVED:
            raise name.place.error(
                f"{name.text!r} is reserved for {RESERVED[name.text]}. Choose another name."
            )
        if first := self.symbols.get(name.text):
            remedy = "Remove one, or rename it."
            if "definition" in (kind, first.kind) and {kind, first.kind} & {"species", "variable"}:
                remedy += " The declaration has its start, and its equation needs d/dt or (t+1)."
            raise name.place.error(
                f"{name.text!r} is defined twice: here and on line {first.name.place.line}. "
                + remedy
            )
        self.symbols[name.text] = Symbol(kind, name, statement)

    def _check_counts(self) -> None:
        states = [*self.species_of, *self.named("variable")]
        counted = {
            "species": [self.symbols[name].name for name in self.classes],
            "classes and variables": [self.symbols[name].name for name in states],
            "pulses": list(
                {str(x.heading.place): x.heading for x in self.pulses if x.heading}.values()
            ),
        }
        for what, most in MAX_COUNTS.items():
            for extra in counted[what][most:]:
                raise extra.place.error(
                    f"There are too many {what}: the limit is {most}. Write this model in Python."
                )

    def _check_equations(self) -> None:
        states = [*self.species_of, *self.named("variable")]
        equations = [one for group in self.equations.values() for one in group]
        first = next(iter(equations), None)
        for target, _, time in equations:
            self.require_state(target)
            if first and time != first.time:
                raise target.place.error(
                    "A model is a flow, with d/dt, or a map, with (t+1), but line "
                    f"{first.target.place.line} has the other kind. For jumps within a flow, write "
                    f"a pulse such as {FORMS['at']}."
                )
        for stage, *_ in (lines[0] for lines in self.stages.values()):
            if self.time == "discrete" or self.named("noise"):
                raise stage.left.place.error("Stages need a flow, with no noise.")
        for name in states:
            if name not in self.equations and name not in self.stages:
                own = self.left_side(name)
                raise self.symbols[name].name.place.error(
                    f"{name!r} has no equation. Add a line `d{own}/dt = …` or `{own}(t+1) = …`."
                )
        if not self.classes and not self.fitness:
            raise ModelError(
                "The equations have no species. Declare one, as in `species N = 0.5`, and give "
                "its equation, as in `dN[i]/dt = r * N[i] * (1 - N)`. Or give the invasion fitness "
                "itself, as in `fitness = (x[i] - x[j]) * (1 - x[i])`."
            )

    def morphs_of(self, name: str) -> list[str]:
        """The indices over morphs that a class has on a left side."""
        if name not in self.species_of:
            return []
        return ["i", "j"] if name in self.shared else ["i"]

    def left_side(self, name: str) -> str:
        """A class or a variable with all its indices, for a message."""
        indices = [*self.morphs_of(name), *(one.text for one in self.symbols[name].name.indices)]
        return f"{name}[{', '.join(indices)}]" if indices else name

    def require_state(self, target: Expression) -> None:
        """Raise unless this is a density or a variable, which an equation or a pulse may change."""
        name, states = target.text, [*self.species_of, *self.named("variable")]
        if name in self.stages or name in self.stage_of:
            raise target.place.error(f"{name!r} changes only through the rates of the stages.")
        if name in states:
            return
        if name in self.classes:
            raise target.place.error(
                f"{name!r} has classes. Write a line for each: {', '.join(self.classes[name])}."
            )
        if name not in self.symbols and (remedy := self._index_remedy(name)):
            raise target.place.error(f"{name!r} is not declared. {remedy}")
        known = f"is {self.describe(name)}" if name in self.symbols else "is not declared"
        raise target.place.error(
            f"{name!r} {known}, and only a density or a variable can change.{nearest(name, states)}"
            f" Declare it as `species {name} = 1`, or as `variable {name} = 1` if it does not "
            "reproduce."
        )

    def _check_names(self, statements: list[Statement]) -> None:
        known = {*self.symbols, *FUNCTIONS, *CONSTANTS, *SUMS, "t", *TRANSPORTS}
        known |= {"size"} if self.stages else set()
        for statement in statements:
            used = [statement.right, *statement.bounds]
            used += [statement.heading] if statement.heading else []
            if statement.keyword == "noise":
                used = list(statement.right.parts)
            arguments = set() if statement.keyword else {one.text for one in statement.left.parts}
            for name in (name for one in used for name in one.names()):
                if name.text not in known and name.text not in arguments:
                    raise name.place.error(self.unknown(name, [*arguments, *self.symbols]))

    def unknown(self, use: Expression, names: list[str]) -> str:
        """What to do about a name that is not defined, and is none of these `names`."""
        name, start = use.text, f"{use.text!r} is not defined."
        if name in ("i", "j"):
            return (
                f"{name!r} is an index over morphs, and stands only in square brackets, as in "
                f"N[{name}]."
            )
        if name in NOISES and use.called:
            return f"Give noise its own line, as in `noise e = {use.place}`."
        if name == "e":
            return f"{start} For the exponential, write exp(x). Or add a line such as `e = 1`."
        if remedy := self._index_remedy(name):
            return f"{start} {remedy}"
        if name.lower() in FUNCTIONS:
            return f"{start} Did you mean {name.lower()!r}? Write it with round brackets."
        if factors := factors_of(name, {*names, "t", "pi", "π"}):
            return f"{start} If it is a product, write {' * '.join(factors)}."
        example = f"{name}(x) = …" if use.called else f"{name} = 1"
        hint = nearest(name, [*names, *(FUNCTIONS.keys() | {"sum"} if use.called else CONSTANTS)])
        return f"{start}{hint} To define it, add a line such as `{example}`."

    def _index_remedy(self, name: str) -> str | None:
        if name[-1] in "ij" and (stem := name[:-1].rstrip("_")) in self.symbols:
            return f"An index goes in square brackets: write {stem}[{name[-1]}]."
        return None

    def _check_circles(self) -> None:
        needs = {}
        for name, (_, left, statement) in self.named("definition").items():
            arguments = {one.text for one in left.parts}
            needs[name] = [x.text for x in statement.right.names() if x.text not in arguments]
        try:
            TopologicalSorter(needs).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            shown = circle if len(circle) < 12 else [*circle[:10], "…", circle[-1]]
            raise self.symbols[circle[0]].name.place.error(
                f"{circle[0]!r} is defined in a circle, in terms of itself: {' → '.join(shown)}. "
                "Give one of these a value of its own."
            ) from None


def equation_of(statement: Statement) -> Equation | None:
    """The flow or the map that a plain statement is, if it is one."""
    left = statement.left
    if left.kind == "factors" and left.signs == ("/",) and left.parts[1].word == "dt":
        target = left.parts[0]
        if target.text == "d" and len(target.parts) == 1:  # d(N[i])/dt
            target = target.parts[0]._replace(text=f"d{target.parts[0].text}")
        now = [one.word for one in target.parts] in ([], ["t"])
        if target.kind == "name" and target.text[0] == "d" and target.text[1:] and now:
            return Equation(target._replace(text=target.text[1:]), statement.right, "continuous")
    if left.kind == "name" and len(left.parts) == 1 and left.parts[0].kind == "terms":
        when = left.parts[0]
        if when.signs == ("+",) and when.parts[0].word == "t" and when.parts[1].text == "1":
            return Equation(left, statement.right, "discrete")
    return None


def _check_definition(left: Expression) -> None:
    arguments, indices = [one.word for one in left.parts], [one.word for one in left.indices]
    if left.kind != "name":
        raise left.place.error(f"This cannot stand before =. Write {FORMS['name']}.")
    if None in indices or len(set(indices)) < len(indices):
        raise left.place.error(
            "This cannot stand before =. The indices of a definition are plain names that differ, "
            "as in K[k] = [100, 40, 20], or K[k] = if(k == 1, 100, 40)."
        )
    if [one.text for one in left.parts] == ["0"]:
        raise left.place.error(
            f"A starting value goes in the declaration, as in `species {left.text} = 1`."
        )
    for at, one in enumerate(left.parts):
        if not one.word or one.word in arguments[:at] or one.word in RESERVED.keys() - {"t"}:
            raise one.place.error(
                "The arguments of a definition are plain names that differ: define K(x) = …, and "
                "use it as K(x[i]). A map steps by one, as in N[i](t+1) = …."
            )
