"""Names with indices: the densities, traits, parameters, variables and noises that a line reads."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

from evodyn._errors import ModelError
from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.graph import HIDDEN, SIZE, Graph, Guard, Node, Read, Summation
from evodyn._model.equations.indices import OWN, Index, Indices, Over
from evodyn._model.equations.layout import Layout
from evodyn._model.equations.linear import Forms, Linear
from evodyn._model.equations.owners import Owners
from evodyn._model.equations.scope import Scope
from evodyn._model.equations.sums import Sums
from evodyn._model.equations.syntax import Expression

Expand = Callable[[Expression, Scope], Linear]


class References:
    """`expand` gives the value of what stands in square brackets."""

    def __init__(
        self, declared: Declarations, layout: Layout, graph: Graph, owners: Owners, expand: Expand
    ) -> None:
        self._declared = declared
        self._layout = layout
        self._graph = graph
        self._owners = owners
        self._expand = expand
        self._forms = Forms(graph)
        self._sums = Sums(declared, layout, graph, owners)

    # Indices.

    def morph(self, use: Expression, index: Expression, scope: Scope) -> Index:
        """The morph that an index of `use` means."""
        if not index.word or self._declared.is_index(index.word) or index.word in scope.arguments:
            raise index.place.error(
                "An index is i here, for the type that grows, or j, inside a sum. For a class with "
                "a number, declare an index, as in `index k = 1..3` and `species N[k] = 1`. To "
                f"multiply, write {use.text} * (…)."
            )
        meant = scope.names.get(index.word)
        if isinstance(meant, Index):
            return meant
        if index.word == "i":
            raise use.place.error(
                f"{use.place} belongs to the type that grows, but it is used in a line with no [i] "
                "on its left. For a species, write dN[i]/dt or N[i](t+1). Otherwise use the total, "
                "N, or a sum over the morphs, as in sum(x[j] * N[j])."
            )
        declare = f" For classes, add `index {index.word} = 1..3`." if index.word != "j" else ""
        raise use.place.error(
            f"{use.place} stands outside any sum, and [{index.word}] runs over the resident morphs "
            "only inside sum(…). Put it in one, as in sum(a * N[j]), or write N for the total."
            + declare
        )

    def number(self, use: Expression, index: Expression, axis: Index, scope: Scope) -> Node:
        """The value of an index of `use`, which was declared with that `axis`."""
        for name in index.names():
            if name.word and not (self._is_known(name.word, scope) or name.word == "pi"):
                raise name.place.error(
                    f"Here {use.text!r} takes an index like {axis.name}, and {name.word!r} is not "
                    f"declared as one. Write {axis.name}, or add {name.word} to its line, as in "
                    f"`{self._declared.kind_of(axis.name)} {axis.name}, {name.word} …`."
                )
        form = self._expand(index, scope)
        node, span = self._graph.real(form.rest), axis.span
        if span is None and not form.own:
            return node
        if span is None or form.own or node.constant is None:
            raise index.place.error(
                "An index is fixed as the text is read, so it may hold only numbers, indices and "
                "the names that set their ranges. Write the number itself."
            )
        if (node.constant % 1 != 0).any():
            raise index.place.error(f"An index is a whole number. Write floor({index.place}).")
        if span.first <= node.constant.min() and node.constant.max() <= span.last:
            return node
        if not span.ring:
            return self._graph.node("guard", (node,), Guard(span, use.place))
        apply, number = self._graph.apply, self._graph.number
        beyond = apply("mod", apply("sub", node, number(span.first)), number(span.size))
        return apply("add", beyond, number(span.first))

    def entry(self, name: str, numbers: Sequence[Node], first: int = 0) -> Node:
        """The place of an entry in a flattened array, which follows `first` others."""
        apply, number = self._graph.apply, self._graph.number
        entry = number(0)
        for axis, value in zip(self._layout.axes(name), numbers, strict=True):
            if axis.span:
                along = apply("sub", value, number(axis.span.first))
                entry = apply("add", apply("mul", entry, number(axis.span.size)), along)
        return apply("add", entry, number(first))

    def _is_known(self, word: str, scope: Scope) -> bool:
        return word in scope.arguments or word in self._declared.symbols

    def _numbers(
        self, use: Expression, name: str, indices: Sequence[Expression], scope: Scope
    ) -> list[Node]:
        """The values of the indices of an array's own axes."""
        numbers = []
        for axis, index in zip(self._layout.axes(name), indices, strict=True):
            numbers.append(node := self.number(use, index, axis, scope))
            if axis.span is None and (node.operation != "index" or node.value.span):
                raise index.place.error(
                    f"{use.text!r} is read at a plain index of space, such as {axis.name}. For "
                    f"other places, write a kernel, as in sum(K({axis.name} - y) * {name}[y])."
                )
        return numbers

    def _read(
        self, kind: str, read: Read, name: str, numbers: list[Node], first: int | None
    ) -> Node:
        """An entry of the array `name`. Without a `first` place, a single number stands alone."""
        has_entry = first is not None or self._layout.shape(name)
        inputs = (self.entry(name, numbers, first or 0),) if has_entry else ()
        at = (numbers[-1].value,) if numbers and self._layout.in_space(name) else ()
        return self._graph.node(kind, inputs, read._replace(at=at))

    # Parameters, variables and noise.

    def array(self, use: Expression, kind: str, scope: Scope) -> Linear:
        name, layout = use.text, self._layout
        axes = layout.axes(name)
        if use.indices and not axes:
            raise no_index(use, self._declared.describe(name))
        if kind == "noise":
            noises = list(self._declared.named("noise"))
            first = sum(map(layout.size, noises[: noises.index(name)])) if noises[1:] else None
        else:
            first = None

        def of_entry(numbers: list[Node]) -> Linear:
            read = Read(name, spatial=layout.in_space(name))
            return Linear(self._read(kind, read, name, numbers, first))

        if kind == "variable" and not use.indices:
            return self._total(use, name, of_entry, scope)
        if len(use.indices) != len(axes):
            raise self._miscounted(use, [])
        return of_entry(self._numbers(use, name, use.indices, scope))

    def _total(
        self, use: Expression, name: str, of_entry: Callable[[list[Node]], Linear], scope: Scope
    ) -> Linear:
        axes = self._layout.axes(name, HIDDEN)
        form = of_entry([self._graph.index(axis) for axis in axes])
        return self._sums.over(use.place, form, axes, scope.species)

    def _miscounted(self, use: Expression, morphs: list[str]) -> ModelError:
        left = self._declared.symbols[use.text].name
        indices = [*morphs, *(one.text for one in left.indices)]
        if len(morphs) == len(indices) == 1:
            return use.place.error(
                f"{use.text!r} takes one index, [i] or [j]. For classes, declare it as in "
                f"{use.text}[k], with a line such as `index k = 1..3`."
            )
        return use.place.error(
            f"{use.text!r} is declared as {left.place} (line {left.place.line}), so write "
            f"{use.text}[{', '.join(indices)}], with an index in each place."
        )

    # Densities.

    def density(self, use: Expression, scope: Scope) -> Linear:
        declared = self._declared
        classes = declared.classes.get(use.text, [use.text])
        owners = declared.owners(use.text)
        widths = {len(self._layout.axes(name)) for name in classes}
        leading = self._leading_morphs(use, max(widths), scope)
        indices = use.indices[leading:]
        if leading not in (0, len(owners)) or indices and widths != {len(indices)}:
            if classes != [use.text] and len(widths) > 1:
                raise use.place.error(
                    f"The classes of {use.text!r} have different indices, so {use.place} has no "
                    f"meaning. Write them out: {', '.join(map(declared.left_side, classes))}."
                )
            raise self._miscounted(use._replace(text=classes[0]), ["i", "j"][: len(owners)])
        morphs = tuple(self.morph(use, index, scope) for index in use.indices[:leading])
        for morph, species in zip(morphs, owners, strict=False):
            self._check_species(use, morph, species, scope)

        def of_class(name: str) -> Linear:
            of_entry = partial(self._class, use, name, morphs, scope)
            if indices:
                return of_entry(self._numbers(use, name, indices, scope))
            return self._total(use, name, of_entry, scope)

        return reduce(partial(self._forms.apply, "add"), map(of_class, classes))

    def _leading_morphs(self, use: Expression, axes: int, scope: Scope) -> int:
        """How many indices are morphs. One that has a parameter's name must be needed as that."""
        words = [index.word for index in use.indices]
        is_morph = [word is not None and not self._is_known(word, scope) for word in words]
        count = max([*is_morph, False].index(False), len(words) - axes)
        most = len(self._declared.owners(use.text))
        # An index that was meant for a class, and not declared, gets the error of one.
        return most if count > most and len(words) == most + axes else count

    def _check_species(self, use: Expression, morph: Index, species: str, scope: Scope) -> None:
        known = {OWN: scope.species} | (dict([scope.partner]) if scope.partner else {})
        if known.get(morph, species) == species:
            return
        word = next(one.word for one in use.indices if scope.names.get(one.word or "") == morph)
        order = self._declared.shared.get(use.text)
        remedy = f"Write {use.text} for the total of that species, or sum(… * {use.text}[j])."
        if order:
            remedy = f"Its first index is of {order[0]!r}, and its second of {order[1]!r}."
        raise use.place.error(
            f"[{word}] is a type of {known[morph]!r} here, so {use.place} has no meaning. {remedy}"
        )

    def _class(
        self, use: Expression, name: str, morphs: Indices, scope: Scope, numbers: list[Node]
    ) -> Linear:
        """One entry of a class. `use` names it or its species."""
        owners = self._declared.owners(name)
        named = self._declared.owners(use.text)
        by_species = dict(zip(named, morphs, strict=False))
        if OWN in morphs and len(morphs) < len(owners):  # a type's total, over all its partners
            (other,) = set(owners) - set(named)
            by_species[other] = partner = Index(Over.MORPHS, other, HIDDEN)
            form = self._own(use, name, by_species, scope, numbers)
            return self._sums.over(use.place, form, (partner,), scope.species)
        if OWN in morphs:
            return self._own(use, name, by_species, scope, numbers)
        if len(morphs) == 2:
            return Linear(self._read("density", Read(name, morphs, owners), name, numbers, None))
        read = Read(named[0], morphs, named[: len(morphs)])
        return Linear(self._of_species(read, name, numbers))

    def _own(
        self,
        use: Expression,
        name: str,
        morphs: dict[str, Index],
        scope: Scope,
        numbers: list[Node],
    ) -> Linear:
        species = sorted(morphs, key=lambda one: one != scope.species)
        read = Read(species[0], tuple(morphs[one] for one in species), tuple(species))
        factor = self._of_species(read, name, numbers)
        # An `if` round the density acts on its coefficient, so that must bear its guards.
        guarded = any(node.operation == "guard" for node in numbers)
        unit = self._graph.node("one", factor.inputs) if guarded else None
        return self._forms.own(factor, use.place, unit)

    def _of_species(self, read: Read, name: str, numbers: list[Node]) -> Node:
        layout, species = self._layout, read.name
        first = None if layout.is_single(species) else layout.first(species, name)
        read = read._replace(spatial=layout.in_space(species))
        return self._read("density", read, name, numbers, first)

    # Traits and stages.

    def trait(self, use: Expression, scope: Scope) -> Linear:
        name, axes = use.text, self._layout.axes(use.text)
        if len(use.indices) <= len(axes) and not self._leading_morphs(use, len(axes), scope):
            entry = "".join(f", {axis.name}" for axis in axes)
            raise use.place.error(
                f"The trait {name!r} needs an index, since a mutant and the residents differ in "
                f"it. Write {name}[i{entry}] for the type that grows, or {name}[j{entry}] inside "
                f"sum(…) for the residents. Their mean is sum({name}[j{entry}] * N[j]) / N."
            )
        if len(use.indices) != 1 + len(axes):
            raise self._miscounted(use, ["i"])
        morph = self.morph(use, use.indices[0], scope)
        if morph == OWN:
            self._owners.claim(name, str(scope.species), use.place)
        elif scope.partner and morph == scope.partner.morph:
            self._owners.claim(name, scope.partner.species, use.place)
        numbers = self._numbers(use, name, use.indices[1:], scope)
        return Linear(self._read("trait", Read(name, (morph,)), name, numbers, None))

    def stage(self, use: Expression, scope: Scope) -> Linear:
        species, stage = self._declared.stage_of[use.text]
        morph = self._only_morph(use, scope)
        if morph == OWN:
            raise use.place.error(f"Write {use.text} for its total, or {use.text}[j] in a sum.")
        if morph:
            return Linear(
                self._graph.node("density", (), Read(species, (morph,), (species,), stage))
            )
        over = Summation(Index(Over.MORPHS, species, HIDDEN), species, stage)
        return Linear(self._graph.node("integral", (self._graph.number(1),), over))

    def size(self, use: Expression, scope: Scope) -> Linear:
        morph = None if use.called else self._only_morph(use, scope)
        if morph is None or morph == OWN and scope.species not in self._declared.stages:
            raise use.place.error("Write size[i] in the rates of a stage, or size[j] in a sum.")
        return Linear(self._graph.node("trait", (), Read(SIZE, (morph,))))

    def _only_morph(self, use: Expression, scope: Scope) -> Index | None:
        if use.indices[1:]:
            raise use.place.error(f"{use.text!r} takes one index, [i] or [j].")
        return self.morph(use, use.indices[0], scope) if use.indices else None


def no_index(use: Expression, what: str) -> ModelError:
    return use.place.error(
        f"{use.text!r} is {what}, and takes no index. Only densities and traits differ between "
        f"morphs, and an array is declared with its index, as in {use.text}[k]. To multiply, write "
        f"{use.text} * (…)."
    )
