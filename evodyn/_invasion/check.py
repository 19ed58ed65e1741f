"""Finding the mistakes in a model before a long run."""

from evodyn._ecology.solver import solver_of
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics.progress import progress


class Findings(str):
    """The report of `check`. `notes` lists what is not wrong yet, but deserves a look."""

    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return str(self)


@progress("Checking")
def check(model: Model) -> Findings:
    """Raise `ModelError` for the first mistake in a model, or return a short report.

    The rules are tried for residents and mutants from all over the traits' bounds, at the start,
    at lower densities, through the forcing period, and along each resident's own orbit. A fault
    at densities that no orbit reached, as in a logistic map, is only noted in the report.
    """
    default = Community.of(model, None)
    solver = solver_of(default.system)
    default.structure.require_unchanged()
    tried, notes = solver.check(default)
    lines = [f"No mistake found in {model}.", tried, *(f"Note: {note}" for note in notes)]
    findings = Findings("\n".join(lines))
    findings.notes = notes
    return findings
