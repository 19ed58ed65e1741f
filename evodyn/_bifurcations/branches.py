"""Whether the residents at two neighbouring parameters are on one branch of attractors."""

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._model.community import Community

DOUBLED = 0.4  # a change in the log of a flow's period that is no drift
JUMP = 0.2  # the largest relative change of mean density in one step
FELT = 0.01  # the relative change in the others by which a newcomer shows that it has jumped


def has_doubled(period: float, other: float) -> bool:
    return bool(abs(np.log(period / other)) > DOUBLED)


def differs(one: Resident, other: Resident) -> bool:
    """Whether two attractors are of different kinds, populations or multiples of a period."""
    if (one.kind, one.lost) != (other.kind, other.lost):
        return True
    if one.kind != "cycle":
        return False
    return (
        one.period != other.period if one.system.discrete else has_doubled(one.period, other.period)
    )


class Branch:
    """What a walk has met: the `largest` mean of each entry, and those that were `absent`."""

    def __init__(self, community: Community) -> None:
        self.system = community.system
        self.usual = np.abs(community.start_entries(None))
        self.largest = np.zeros(self.system.n_entries)
        self.absent = np.zeros(self.system.n_entries, bool)

    def note(self, found: Resident) -> None:
        self.largest = np.maximum(self.largest, np.abs(found.entries("means")))
        self.absent = self.absent | _absent(found)

    def is_left(self, one: Resident, other: Resident) -> bool:
        return differs(one, other) or self.jumps(one, other)

    def jumps(self, one: Resident, other: Resident) -> bool:
        """Whether densities, or their swings, differ by too much for neighbours on one branch."""
        before, after = _moments(one), _moments(other)
        if one.precision.random or other.precision.random:  # A sample's swings are too noisy.
            before, after = before[:1], after[:1]
        size = np.maximum(self.largest, np.maximum(np.abs(before), np.abs(after)).max(axis=0))
        noise = 2 * (one.entries("mean_error") + other.entries("mean_error"))
        change = np.abs(after - before).max(axis=0) - noise
        absent = self.absent | _absent(one) | _absent(other)
        settled, newcomers = [0.0], [0.0]
        for index, part in enumerate(self.system.entry_slices):
            new = absent[part].any()
            scale = size[part].max()
            # A variable may pass through zero, and a population may only just have appeared.
            if new or index >= len(self.system.morphs):
                scale = max(scale, self.usual[part].max())
            if scale > 0:
                (newcomers if new else settled).append(change[part].max() / scale)
        # Near its threshold a population multiplies in any step. It jumps only if that is felt.
        return max(settled) > JUMP or (max(newcomers) > JUMP and max(settled) > FELT)


def _moments(found: Resident) -> np.ndarray:
    """The mean and standard deviation of each entry."""
    return np.array([found.entries("means"), np.sqrt(np.maximum(found.entries("variances"), 0))])


def _absent(found: Resident) -> np.ndarray:
    """The entries of the populations that have died out."""
    absent = found.block.vanished[:, found.row].copy()
    for part, lost in zip(found.system.entry_slices, found.block.lost[:, found.row], strict=False):
        absent[part] = lost
    return absent
