"""Totals that the rules conserve, such as the hosts of an epidemic or a nutrient in a closed lake.

Each is a weighted sum of the entries' means over space. The weights are what cancels the changes
of some irregular states.
"""

from typing import NamedTuple

import numpy as np

from evodyn._numerics import jets
from evodyn._numerics.samples import irregular, spread_out
from evodyn._space.equations import Equations
from evodyn._space.setting import Setting
from evodyn._space.view import GROWTH

SPARE_STATES = 4  # beyond one for each entry
DECADES = 1.5  # either way from the usual sizes
# Of the changes that cancel: what is left of them by rounding, or by the quadrature of a kernel.
LEAK, KERNEL_LEAK = 1e-12, 1e-9


class Totals(NamedTuple):
    """The jets of the `weights` (totals, entries) and of the `values`, in states of some `sizes`.

    The entries of the origin are totals over some `extents`, or else multiply the profiles.
    """

    weights: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    extents: np.ndarray | None

    @property
    def number(self) -> int:
        return self.values.shape[1]

    def varied(self, equations: Equations, origin: np.ndarray, profiles: np.ndarray) -> "Totals":
        """As the numbers of these equations move, and the jets of the origin and the profiles."""
        means = jets.product(origin, profiles) if self.extents is None else origin / self.extents
        changes, norms = _changes(equations, self.sizes, len(means))
        inverse = np.linalg.pinv(changes[0] / norms, rtol=_leak(equations.setting)).T / norms  # pyright: ignore
        weights = jets.lengthened(self.weights, len(means)).copy()
        for _ in range(jets.order_of(means)):
            left = jets.product(weights, changes.swapaxes(1, 2), np.matmul)
            weights[1:] -= left[1:] @ inverse
        return self._replace(weights=weights, values=jets.product(weights, means, np.matmul))


def conserved(
    setting: Setting, means: np.ndarray, sizes: np.ndarray, extents: np.ndarray | None
) -> Totals:
    """Those among the entries whose `sizes` are not zero, at their values for these `means`."""
    there = sizes > 0
    weights = np.zeros((0, len(sizes)))
    if there.any():
        (changes,), norms = _changes(sampling_equations(setting, sizes), sizes, 1)
        sound = (changes / norms)[np.isfinite(changes).all(1)][:, there]
        if len(sound) > there.sum():
            _, values, vectors = np.linalg.svd(sound)
            kept = vectors[values < _leak(setting)]
            weights = np.zeros((len(kept), len(sizes)))
            weights[:, there] = kept / norms[there]
    return Totals(weights[None], (weights @ means)[None], sizes, extents)


def sampling_equations(setting: Setting, sizes: np.ndarray) -> Equations:
    """A kernel conserves only as well as its integral is taken, and so needs the finer mesh."""
    mesh = setting.mesh.halved() if setting.rules.has_kernel else setting.mesh
    return Equations(setting, mesh, sizes > 0)


def irregular_state(equations: Equations, sizes: np.ndarray, number: int) -> np.ndarray:
    """A positive one, whose entries are smooth and within some decades of these sizes."""
    count, packing = len(sizes), equations.packing
    powers, phases = irregular(
        2 * count, phase=1.3 * number + 1, power=1.7 + number % 5 / 50
    ).reshape(2, -1)
    waves = 1 + 0.5 * np.sin(2 * np.pi * equations.mesh.nodes[:, None] + np.pi * phases)
    return packing.packed(sizes * 10 ** (DECADES * powers) * waves)


def _leak(setting: Setting) -> float:
    return KERNEL_LEAK if setting.rules.has_kernel else LEAK


def _changes(equations: Equations, sizes: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The jet of the mean changes (states, entries), each against its terms, and their units."""
    setting, packing = equations.setting, equations.packing
    calendar, count = setting.calendar, len(sizes) + SPARE_STATES
    phases, rules = calendar.clock().phases[0], np.array(calendar.rules)
    # Each rule gets enough states by itself, and each leg of the period gets one.
    nodes = [x.nodes.start for x in calendar.legs]
    for rule in set(calendar.rules):
        own = np.flatnonzero(rules == rule)
        nodes += own[(len(own) * spread_out(np.arange(count))).astype(int)].tolist()
    weights = (
        jets.lengthened(np.diff(equations.motion.edges), parts)[..., None]
        * equations.mesh.element.weights
    )
    means, terms = [], []
    for number, node in enumerate(nodes):
        state = jets.lengthened(irregular_state(equations, sizes, number)[None], parts)
        change = equations.change(state, phases[[node]] * setting.period, rules.item(node))
        terms.append(equations.mesh.weights @ np.abs(packing.unpacked(change[0])))
        if setting.system.discrete or rules[node] != GROWTH:
            change = change - state
        means.append(jets.product(weights.reshape(parts, -1), packing.unpacked(change), np.matmul))
    terms = np.nan_to_num(terms, posinf=0)
    norms = np.median(terms, 0)
    norms = np.where(norms > 0, norms, np.where(terms.any(0), terms.max(0), 1))
    largest = np.maximum((terms / norms).max(1, keepdims=True), 1e-300)
    return np.stack(means, 1) / largest, norms
