"""The stages of a species that is structured by size or age."""

from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.graph import SIZE, Node, reachable
from evodyn._model.equations.guards import require_within
from evodyn._model.equations.mistakes import FORMS
from evodyn._model.equations.rules import Rate, Threshold
from evodyn._model.equations.scope import Scope
from evodyn._model.equations.syntax import Expression, Statement
from evodyn._model.stages import RATES, Stage


def life_history(
    species: str, lines: list[list[Statement]], expansion: Expansion
) -> tuple[list[Stage], Threshold | float]:
    """The stages, in the order of their lines, and the size at birth."""
    starts = [_start(line[0].right, species, expansion) for line in lines]
    stages = []
    for (stage, *statements), end in zip(lines, [*starts[1:], None], strict=True):
        rates = {}
        for _, left, right, *_ in statements:
            if left.word not in RATES or left.word in rates:
                raise left.place.error(f"A stage gives each of {', '.join(RATES)} at most once.")
            form = expansion.whole(right, Scope.of(species))
            if form.own:
                raise form.own.error(
                    f"A stage's rates are those of one individual, so leave out {form.own}. What "
                    f"it meets is the total, {species}, or a sum, as in sum(a * {species}[j])."
                )
            require_within([form.rest])
            rates[left.word] = Rate([expansion.graph.real(form.rest)], [left.place.line])
        for name in RATES[:2]:
            if name not in rates:
                raise stage.left.place.error(f"This stage has no {name}. Write {FORMS['stage']}.")
        stages.append(Stage(**rates, until=end))
    return stages, starts[0]


def _start(size: Expression, species: str, expansion: Expansion) -> Threshold | float:
    form = expansion.whole(size, Scope.of(species))
    require_within([form.rest])
    inherited = all(map(_is_inherited, reachable([form.rest])))
    if form.own or not inherited:
        raise size.place.error(
            "The size at which a stage starts may depend only on parameters and traits."
        )
    if form.rest.constant is not None:
        return float(form.rest.constant)
    return Threshold([form.rest], [size.place.line])


def _is_inherited(node: Node) -> bool:
    """Whether it adds nothing to its inputs but numbers, parameters and traits."""
    if node.operation == "trait":
        return node.value.name != SIZE
    return node.operation not in ("time", "noise", "variable", "density", "integral")
