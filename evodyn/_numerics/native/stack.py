"""The budget for a kernel's stack, which holds its small buffers and what registers cannot."""

import re
from itertools import accumulate

from evodyn._numerics.native.assembly import Unsupported

# Half of the 512 kB that macOS gives a thread by default. Windows gives 1 MB.
BUDGET = 2**18  # bytes
_VALUE = re.compile(r"%v\d+\b(?!\.)")
_ALLOCATION = re.compile(r"alloca \[(\d+) x")


def require_small_stack(lines: list[str], width: int) -> None:
    """Raise unless a function of these lines, on vectors of this width, keeps to the budget."""
    room = BUDGET // (8 * width)
    room -= sum(map(int, _ALLOCATION.findall("\n".join(lines))))
    # A line defines one value at most, so a short function needs no count.
    if len(lines) > room and most_live_values(lines) > room:
        raise Unsupported("too large a stack")


def most_live_values(lines: list[str]) -> int:
    """The most values that have been computed and are still needed, at any one line."""
    born: dict[str, int] = {}
    last_needed: dict[str, int] = {}
    loops: list[tuple[int, set[str]]] = []  # where each open loop began, and what it reads
    for at, line in enumerate(lines):
        names = _VALUE.findall(line)
        if line.endswith(".test:"):
            loops.append((at, set()))
        elif line.endswith(".end:"):  # What a loop reads from outside is needed until it ends.
            began, read = loops.pop()
            names = [name for name in read if born[name] < began]
        for name in names:
            born.setdefault(name, at)
            last_needed[name] = at
        if loops:
            loops[-1][1].update(names)
    changes = [0] * (len(lines) + 1)
    for name, at in born.items():
        changes[at] += 1
        changes[last_needed[name] + 1] -= 1
    return max(accumulate(changes))
