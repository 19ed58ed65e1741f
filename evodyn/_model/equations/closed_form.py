"""A text that gives the invasion fitness itself."""

from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.guards import require_within
from evodyn._model.equations.indices import OWN
from evodyn._model.equations.rules import RESIDENT, Fitness
from evodyn._model.equations.scope import Scope
from evodyn._model.equations.settled import Settled
from evodyn._model.model import Model


def closed_form(expansion: Expansion) -> Model:
    declared = expansion.declared
    assert declared.fitness is not None
    _, left, statement = declared.fitness
    if left.called or [one.word for one in left.indices] not in ([], ["i", "j"]):
        raise left.place.error(
            "Write `fitness = …`, with x[i] for the mutant's trait and x[j] for the resident's."
        )
    dynamic = [one.name for one in declared.named("variable", "noise", "space").values()]
    dynamic += [one.left for one in (*declared.pulses, declared.period) if one]
    for one in dynamic:
        raise one.place.error(
            "A model that is given by its fitness has no dynamics. Remove this line, or declare a "
            "species and give its equation."
        )
    if not declared.named("trait"):
        raise left.place.error("This fitness has no trait. Add a line such as `trait x = 0.5`.")
    settled = Settled(expansion)
    params = settled.params()
    scope = Scope("population").binding({"i": OWN, "j": RESIDENT})
    fitness = expansion.graph.real(expansion.whole(statement.right, scope).rest)
    if expansion.time_used:
        raise expansion.time_used.error(
            "A fitness is a long-run growth rate, and cannot depend on the time. Write its mean, "
            "or declare a species and give its equation."
        )
    require_within([fitness])
    traits = {name: settled.trait(name) for name in declared.named("trait")}
    return Model.from_fitness(Fitness([fitness], [left.place.line]), traits, params)
