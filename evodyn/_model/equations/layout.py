"""The shape of each array of a text model, and where each class lies within its species."""

from math import prod

from evodyn._model.classes import Group
from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.indices import Index, Indices, Over, Span, shape_of
from evodyn._model.equations.syntax import Expression
from evodyn._model.system import MAX_ENTRIES

_ARRAYS = "species", "class", "variable", "trait", "noise", "parameter"


class Layout:
    """`spans` has the range of each declared index, once the reader has worked it out."""

    def __init__(self, declared: Declarations) -> None:
        self._declared = declared
        self.spans: dict[str, Span] = {}

    def index(self, name: str, level: int) -> Index:
        over = {"index": Over.NUMBERS, "space": Over.SPACE}.get(self._declared.kind_of(name) or "")
        return Index(over or Over.MORPHS, name, level, self.spans.get(name))

    def axes(self, name: str, level: int = 0) -> Indices:
        """The indices with which it was declared, in that order."""
        return tuple(
            self.index(one.text, level) for one in self._declared.symbols[name].name.indices
        )

    def shape(self, name: str) -> tuple[int, ...]:
        """That of its entries, apart from space."""
        return shape_of(self.axes(name))

    def size(self, name: str) -> int:
        return prod(self.shape(name))

    def in_space(self, name: str) -> bool:
        """Whether a variable or a class is in space, or any class of a species."""
        parts = self._declared.classes.get(name, [name])
        return any(index.over == Over.SPACE for part in parts for index in self.axes(part))

    def first(self, species: str, name: str) -> int:
        """The number of a class's first entry among all those of its species."""
        classes = self._declared.classes[species]
        return sum(map(self.size, classes[: classes.index(name)]))

    def classes(self, species: str) -> int:
        return sum(map(self.size, self._declared.classes[species]))

    def is_single(self, species: str) -> bool:
        """Whether its density is one number, and no list of classes."""
        return self._declared.classes[species] == [species] and not self.shape(species)

    def groups(self) -> dict[str, tuple[Group, ...]]:
        """The classes of each species that has an index, and the entries of each other array."""
        arrays = self._declared.named("variable", "parameter")
        parts = self._declared.classes | {name: [name] for name in arrays}
        indexed = (name for name, own in parts.items() if any(map(self.shape, own)))
        return {name: tuple(map(self._group, parts[name])) for name in indexed}

    def _group(self, name: str) -> Group:
        spans = {axis.name: axis.span for axis in self.axes(name) if axis.span}
        return Group(name, {index: range(one.first, one.last + 1) for index, one in spans.items()})

    def check(self) -> None:
        """Raise for an array that is declared wrongly, or a state that is too large."""
        declared = self._declared
        for name, (kind, left, _) in declared.named(*_ARRAYS).items():
            for at, index in enumerate(left.indices):
                self._check_index(kind, left, at, index)
            if left.indices and name in declared.stages:
                raise left.place.error(
                    "A species with stages takes no index. Give each patch a species of its own, "
                    "or write the stages as classes."
                )
        count = 0
        for name in (*declared.species_of, *declared.named("variable")):
            count += self.size(name) * len(declared.owners(name))
            if count > MAX_ENTRIES:
                raise declared.symbols[name].name.place.error(
                    f"With {name!r} there are {count:,} classes and variables, and the limit is "
                    f"{MAX_ENTRIES:,}. Shorten the range of an index."
                )

    def _check_index(self, kind: str, left: Expression, at: int, index: Expression) -> None:
        if not self._declared.is_index(index.word):
            if index.word in ("i", "j"):
                raise index.place.error(
                    f"Declare a plain name, without [{index.word}]: a declaration has only the "
                    "indices of classes or entries."
                )
            raise index.place.error(
                f"A declaration takes only declared indices, as in {left.text}[k] with a line such "
                "as `index k = 1..3`. To give entries different values, write a list after the =."
            )
        if index.word in [one.word for one in left.indices[:at]]:
            raise index.place.error("Give each axis its own index, as in `index k, l = 1..3`.")
        if self._declared.kind_of(index.word) != "space":
            return
        if kind in ("trait", "noise"):
            raise index.place.error(
                f"A {kind} cannot be a function of space. Give it an index such as `index k = "
                "1..5`, and sum its entries with functions of the place."
            )
        if index is not left.indices[-1]:
            raise index.place.error("Space is one axis, and its index comes last, as in N[k, z].")
