"""The ways in which a trajectory ends."""

from typing import Literal, NamedTuple

Outcome = Literal[
    "converged", "boundary", "cycle", "extinct", "unbounded", "fitness-jump", "unresolved", "time"
]
AT_REST: tuple[Outcome, ...] = ("converged", "boundary")
UNFINISHED: tuple[Outcome, ...] = ("fitness-jump", "unresolved")  # The traits would have gone on.


class Ending(NamedTuple):
    """An outcome at the present traits, and what else to say of it.

    At a `corner` of fitness, selection changes sign without passing through zero.
    """

    outcome: Outcome
    remark: str = ""
    corner: bool = False

    def with_remark(self, remark: str) -> "Ending":
        return self._replace(remark=f"{self.remark} {remark}".strip())


class Ended(Exception):
    """The run is over."""

    def __init__(self, outcome: Outcome, reason: str) -> None:
        super().__init__(outcome, reason)
        self.outcome: Outcome = outcome
        self.reason = reason.strip()


class Stuck(Exception):
    """The trajectory cannot be followed any further, for the reason given."""
