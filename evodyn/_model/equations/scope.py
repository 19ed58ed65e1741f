"""Where an expression stands: what its indices and arguments mean there."""

from collections.abc import Mapping
from typing import NamedTuple

from evodyn._model.equations.graph import Node
from evodyn._model.equations.indices import OWN, Index
from evodyn._model.equations.linear import Linear
from evodyn._model.equations.syntax import Expression

Meaning = Index | Node  # an index over morphs, or the number that any other stands for


class Partner(NamedTuple):
    """In the equation of a shared class, the index of the `morph` of the other `species`."""

    morph: Index
    species: str


class Scope(NamedTuple):
    """The type that grows is of `species`, if the left side has one.

    - `names`: what each index means.
    - `held`: the indices that a sum here does not run over.
    - `by_sums`: the innermost binding of each index by a sum, also in the callers.
    - `sides`: the indices of left sides, which make a definition's sum over them doubtful.
    - `arguments`: those of the definition that is being put in, which shadow other names.
    """

    species: str | None = None
    partner: Partner | None = None
    names: Mapping[str, Meaning] = {}
    held: frozenset[str] = frozenset("i")
    by_sums: Mapping[str, Index] = {}
    sides: frozenset[str] = frozenset()
    arguments: Mapping[str, "Linear | Deferred"] = {}
    depth: int = 0

    @staticmethod
    def of(species: str) -> "Scope":
        return Scope(species, names={"i": OWN})

    def binding(self, meanings: Mapping[str, Meaning]) -> "Scope":
        return self._replace(names={**self.names, **meanings}, held=self.held | {*meanings})

    def key(self) -> tuple[object, ...]:
        """All that the value of a definition depends on."""
        given = (
            one.key() if isinstance(one, Linear) else object() for one in self.arguments.values()
        )
        indices = frozenset(self.names.items()), frozenset(self.by_sums.values()), self.sides
        return self.species, self.partner, *indices, *given


class Deferred(NamedTuple):
    """An argument with `unbound` indices, which a sum of the definition may yet run over.

    Some of those are `standing`, outside any sum of its own. So with mean(y) = sum(y * N[j]) / N,
    the argument of mean(x[j]) is read where y stands.
    """

    expression: Expression
    scope: Scope
    unbound: frozenset[str]
    standing: frozenset[str]
