"""What is settled as a text is read: ranges, parameters, starts, defaults and bounds."""

import numpy as np

from evodyn._model.equations.declarations import Symbol
from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.graph import Node, reachable
from evodyn._model.equations.guards import require_within
from evodyn._model.equations.indices import Indices, Span, counted, joined, spread
from evodyn._model.equations.scope import Scope
from evodyn._model.equations.syntax import Expression
from evodyn._model.parts import Trait
from evodyn._model.system import MAX_ENTRIES


class Settled:
    """Making it gives the expansion the range of each index."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion = expansion
        self._declared = expansion.declared
        self._layout = expansion.layout
        for name, symbol in self._declared.named("index").items():
            self._layout.spans[name] = self._span(symbol)
        self._layout.check()

    def _span(self, symbol: Symbol) -> Span:
        name, ends = symbol.name.text, symbol.statement.bounds
        first, last = (float(self.array(end, (), f"An end of {name!r}")) for end in ends)
        whole = ends[0].place.to(ends[1].place)
        if not (first.is_integer() and last.is_integer() and first <= last):
            raise whole.error(
                f"{name!r} would run from {first:g} to {last:g}. Give two whole numbers, the lower "
                "one first."
            )
        if last - first >= MAX_ENTRIES:
            raise whole.error(
                f"{name!r} has {last - first + 1:,.0f} values, and the limit is {MAX_ENTRIES:,}. "
                "Shorten its range."
            )
        return Span(int(first), int(last - first) + 1, symbol.statement.manner == "ring")

    def scope(self, axes: Indices) -> Scope:
        return Scope().binding({axis.name: self._expansion.meaning(axis) for axis in axes})

    def array(self, right: Expression, axes: Indices, what: str) -> np.ndarray:
        """A value for each entry: from a formula in the indices, or from lists."""
        if right.kind == "list" and axes:
            items = self._expansion.items(right, axes[0])
            return np.array([self._item(item, axes[1:], what) for item in items])
        node = self.formula(right, axes, what)
        value = spread(node.constant, node.indices, joined([axes]))
        meant = any(name.text == "inf" for name in right.names())
        if np.isnan(value).any() or np.isinf(value).any() and not meant:
            raise right.place.error(
                f"{what} comes out as {value[~np.isfinite(value)][0]}. Look for a division by "
                "zero, an overflow, or the root or logarithm of a negative number."
            )
        return value.transpose([sorted(axes).index(axis) for axis in axes]).astype(float)

    def _item(self, item: Expression, axes: Indices, what: str) -> np.ndarray:
        if axes:
            self._expansion.items(item, axes[0])
        return self.array(item, axes, what)

    def formula(self, right: Expression, axes: Indices, what: str) -> Node:
        """One that reads nothing but its indices."""
        for name in right.names():
            kind = self._declared.kind_of(name.text)
            if (
                kind not in (None, "index", "space", "option", "definition")
                or name.text == "size"
                and not kind
            ):
                raise _not_a_number(name, what)
        node = self._expansion.whole(right, self.scope(axes)).rest
        if not node.fixed or any(one.operation == "parameter" for one in reachable([node])):
            culprits = (
                x for x in right.names() if x.text in (*self._declared.named("definition"), "t")
            )
            raise _not_a_number(next(culprits, right), what)
        require_within([node])
        return self._expansion.graph.real(node)

    def fixed(self, right: Expression, what: str, axes: Indices = ()) -> Node:
        """A value that only the parameters may change."""
        if not (node := self._expansion.whole(right, self.scope(axes)).rest).fixed:
            raise right.place.error(f"{what} may depend only on numbers and parameters.")
        require_within([node])
        return self._expansion.graph.real(node)

    def params(self) -> dict[str, np.ndarray]:
        return {
            name: self.array(
                one.statement.right, self._layout.axes(name), f"The parameter {name!r}"
            )[()]
            for name, one in self._declared.named("parameter").items()
        }

    def profile(self, name: str) -> Node | None:
        """The start of a class or a variable, if it differs from place to place."""
        right, axes = self._declared.symbols[name].statement.right, self._layout.axes(name)
        if right.kind == "list" or counted(axes) == axes:
            return None
        node = self.formula(right, axes, f"The starting value of {name!r}")
        return node if node.constant is None else None

    def start(self, name: str, right: Expression | None = None) -> np.ndarray:
        """It is 1 for what has a profile."""
        right = right or self._declared.symbols[name].statement.right
        if self.profile(name):
            return np.ones(self._layout.shape(name))
        value = self.array(
            right, counted(self._layout.axes(name)), f"The starting value of {name!r}"
        )
        wrong = np.isinf(value) | (value < 0) & (name in self._declared.species_of)
        if wrong.any():
            raise right.place.error(
                f"{name!r} cannot start at {value[wrong][0]:g}. A start is finite, and a density 0 "
                "or more."
            )
        return value

    def trait(self, name: str) -> Trait:
        statement, axes = self._declared.symbols[name].statement, self._layout.axes(name)
        place = statement.right.place
        if axes[1:]:
            raise statement.left.place.error(
                "A trait takes one index at most. Give each row a trait of its own."
            )
        default = self.array(statement.right, axes, f"The default of {name!r}")
        bounds = [self.array(one, axes, f"A bound of {name!r}") for one in statement.bounds]
        low, high = bounds or np.multiply.outer([-np.inf, np.inf], np.ones(default.shape))
        if not (low < high).all():
            raise statement.bounds[0].place.error("The lower bound must be below the upper one.")
        outside = ~((low <= default) & (default <= high) & np.isfinite(default))
        if outside.any():
            value, low, high = (x[outside][0] for x in (default, low, high))
            raise place.error(
                f"Trait {name!r} is {value:g}, out of its bounds [{low:g}, {high:g}]. Give a "
                "finite value within them, or widen the bounds."
            )
        simplex = statement.manner == "simplex"
        if not (axes or simplex):
            return Trait(default, (low[()], high[()]))
        if not axes:
            raise place.error(
                f"Shares need an index, as in `trait {name}[k] = [0.2, 0.8] in simplex`."
            )
        (axis,) = axes
        assert axis.span is not None
        with place.blamed():
            if simplex:
                return Trait(default, simplex=True, index=axis.name, first=axis.span.first)
            return Trait(default, (low, high), index=axis.name, first=axis.span.first)


def _not_a_number(name: Expression, what: str) -> Exception:
    return name.place.error(
        f"{what} must be a number. It is set once, and would not follow {name.text!r}: write the "
        "value itself."
    )
