"""The stages of a species that is structured by size or age."""

from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.graph import SIZE, Graph, reachable
from evodyn._model.equations.mistakes import FORMS
from evodyn._model.equations.rules import Rate, Threshold
from evodyn._model.equations.syntax import Expression, Statement
from evodyn._model.stages import RATES, Stage


def life_history(
    species: str, lines: list[list[Statement]], expansion: Expansion, graph: Graph
) -> tuple[list[Stage], Threshold | float]:
    """The stages, in the order of their lines, and the size at birth."""
    starts = [_start(line[0].right, species, expansion) for line in lines]
    stages = []
    for (stage, *statements), end in zip(lines, [*starts[1:], None], strict=True):
        rates = {}
        for _, left, right, *_ in statements:
            if left.word not in RATES or left.word in rates:
                raise left.place.error(f"A stage gives each of {', '.join(RATES)} at most once.")
            form = expansion.whole(right, species)
            if form.own:
                raise form.own.error(
                    f"A stage's rates are those of one individual, so leave out {form.own}. What "
                    f"it meets is the total, {species}, or a sum, as in sum(a * {species}[j])."
                )
            rates[left.word] = Rate([graph.real(form.rest)], [left.place.line])
        for name in RATES[:2]:
            if name not in rates:
                raise stage.left.place.error(f"This stage has no {name}. Write {FORMS['stage']}.")
        stages.append(Stage(**rates, until=end))
    return stages, starts[0]


def _start(size: Expression, species: str, expansion: Expansion) -> Threshold | float:
    form = expansion.whole(size, species)
    leaves = [node for node in reachable([form.rest]) if node.value is not None]
    inherited = all(x.fixed or x.operation == "trait" and x.value != SIZE for x in leaves)
    if form.own or not inherited:
        raise size.place.error(
            "The size at which a stage starts may depend only on parameters and traits."
        )
    if form.rest.operation == "number":
        return form.rest.value
    return Threshold([form.rest], [size.place.line])
