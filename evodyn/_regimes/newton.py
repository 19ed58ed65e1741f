"""The points at which selection stops in several traits, by Newton's method from a few starts."""

from typing import Any

import numpy as np

from evodyn._invasion.selection import Selection
from evodyn._model.community import Community
from evodyn._regimes.batching import Search, together
from evodyn._regimes.plane import Plane, Read
from evodyn._regimes.records import INSIDE, Margins, Plan, Root
from evodyn._regimes.scan import EXACT
from evodyn._strategies.broyden import WIDEST_RADIUS, least_squares
from evodyn._strategies.stability import Answer, all_of, negative_definite, stable
from evodyn._strategies.trait_space import Rest, Unviable

ITERATIONS, SETBACKS = 30, 4
SAME = 1e-6  # of each trait's scale


class Starts:
    """The searches at one place."""

    def __init__(self, plane: Plane, site: Community, plan: Plan) -> None:
        self.plane, self.site, self.plan = plane, site, plan

    def run(self) -> Search[tuple[list[Root], list[tuple[np.ndarray, Any]]]]:
        """The distinct points that were reached, and the readings at the starts."""
        starts, scale = self._starts(), self.plane.scale
        readings = yield from self._read(starts, None)
        found = yield from together(self._solve(r) for r in readings if isinstance(r, Selection))
        rests: list[Rest] = []
        for rest in filter(None, found):
            reach = np.maximum(SAME * scale, 10 * rest.within)
            alike = [one for one in rests if (one.held == rest.held).all()]
            if not any((np.abs(rest.reading.x - one.reading.x) <= reach).all() for one in alike):
                rests.append(rest)
        rests.sort(key=lambda one: tuple(np.round(one.reading.x / scale, 7)))
        roots = yield from together(map(self._root, rests))
        return roots, list(zip(starts, readings, strict=True))

    def _starts(self) -> np.ndarray:
        """The hints and random points. Those drawn beyond the bounds land on faces and corners."""
        plane, plan, (first, last) = self.plane, self.plan, self.plane.searched
        random = np.random.default_rng(int(plan.phase * 2**32))
        shares = random.uniform(-0.3, 1.3, (plan.tries // 2, len(first)))
        points = np.vstack([*plan.hints, plane.origin, first + shares * (last - first)])
        return np.unique(np.clip(points, plane.low, plane.high), axis=0)

    def _read(self, points: Any, near: Selection | None) -> Search[list[Any]]:
        points = np.clip(points, self.plane.low, self.plane.high)
        return (yield [Read(self.site, x, near, self.plan.fine) for x in points])

    def _moved(self, here: Selection, entries: np.ndarray, shares: Any) -> Search[list[Any]]:
        """The readings with each of these entries moved in turn, by a share of its scale."""
        if not entries.any():
            return []
        return (yield from self._read(here.x + np.diag(shares * self.plane.scale)[entries], here))

    def _held(self, here: Selection) -> Search[np.ndarray]:
        """The entries on a bound that selection does not move off it, or brings straight back."""
        inward = self.plane.inward(here.x)
        held, drawn = (inward != 0) & (here.sign != inward), (inward != 0) & (here.sign == inward)
        inside = yield from self._moved(here, drawn, INSIDE * inward)
        for entry, one in zip(np.flatnonzero(drawn), inside, strict=True):
            held[entry] = isinstance(one, Selection) and one.sign[entry] == -inward[entry]
        return held

    def _slopes(self, here: Selection, free: np.ndarray, shares: Any) -> Search[np.ndarray]:
        """The free entries' Jacobian per scale squared, and its noise. NaN if it cannot be read."""
        scale, columns = self.plane.scale, []
        others = yield from self._moved(here, free, shares)
        for entry, other in zip(np.flatnonzero(free), others, strict=True):
            if isinstance(other, Unviable) or other.x[entry] == here.x[entry]:
                return np.full((2, free.sum(), free.sum()), np.nan)
            run = (other.x - here.x)[entry] / scale[entry]
            change = (other.gradient - here.gradient) / run, (other.error + here.error) / abs(run)
            columns.append(np.multiply(change, scale)[:, free])
        return np.stack(columns, -1)

    def _shares(self, here: Selection) -> np.ndarray:
        """The steps of differences, towards the farther bound."""
        share = max(here.precision.step, 1e-5 if here.precision.cheap else 1e-4)
        return np.where(here.x - self.plane.low > self.plane.high - here.x, -share, share)

    def _solve(self, here: Selection) -> Search[Rest | None]:
        scale, last, setbacks = self.plane.scale, np.inf, 0
        for _ in range(ITERATIONS):
            free, step, within = ~(yield from self._held(here)), 0 * scale, 0 * scale
            if not free.any():
                return Rest(here, ~free, within)
            jacobian = (yield from self._slopes(here, free, self._shares(here)))[0]
            if not np.isfinite(jacobian).all():
                return None
            gradient, error = (here.gradient * scale)[free], (here.error * scale)[free]
            step[free] = least_squares(jacobian, -gradient)
            length = np.abs(step).max()
            if (np.abs(gradient) <= error + EXACT * np.abs(jacobian).sum(axis=1)).all():
                if length < EXACT or not here.sign[free].any():
                    # Along a continuum of strategies, any one of them stands for all.
                    sizes = np.linalg.svd(jacobian, compute_uv=False)
                    within[free] = (np.abs(gradient) + error).max() / max(sizes[-1], 1e-300)
                    continuum = sizes[-1] <= 1e-7 * sizes[0]
                    return Rest(here, ~free, np.where(continuum, 1, np.minimum(within, 1)) * scale)
            step *= WIDEST_RADIUS / max(length, WIDEST_RADIUS)
            setbacks, last = setbacks + (length > 0.9 * last), length
            while setbacks <= SETBACKS:
                (there,) = yield from self._read([here.x + step * scale], here)
                if isinstance(there, Selection):
                    break
                step, setbacks = step / 3, setbacks + (3 if there.cause == "unresolved" else 1)
            else:
                return None
            if (there.x == here.x).all():
                return None
            here = there
        return None

    def _root(self, rest: Rest) -> Search[Root]:
        """Whether it attracts under the default canonical equation."""
        plane, here, free = self.plane, rest.reading, ~rest.held
        margins: Margins = {}
        answers: list[Answer] = []
        inward, signs, slope = plane.inward(here.x), 0 * here.x, 0.0
        for share in INSIDE, 1e-4, 3e-2:
            unclear = rest.held & (signs == 0)
            inside = yield from self._moved(here, unclear, share * inward)
            for entry, one in zip(np.flatnonzero(unclear), inside, strict=True):
                signs[entry] = one.sign[entry] if isinstance(one, Selection) else 0
        for entry in np.flatnonzero(rest.held):
            sign = signs[entry] or here.sign[entry]
            answers.append(bool(sign == -inward[entry]) if sign else None)
            margins[f"pull {entry}"] = here.gradient.item(entry), here.error.item(entry)
        if free.any():
            shares = self._shares(here)
            ahead, behind = yield from together(
                self._slopes(here, free, s * shares) for s in (1, -1)
            )
            jacobian, error = np.where(np.isnan(behind), ahead, (ahead + behind) / 2)
            means = here.found.system.named(here.found.entries("means"))
            owners = [plane.base.structure.species[index].name for index in plane.species]
            density = np.array([means[name].sum() for name in owners])
            # In units of their scales, the traits mutate at different rates.
            rates = (density / plane.scale**2)[free, None]
            definite = negative_definite(jacobian, error)
            answers.append(definite or stable(rates * jacobian, rates * error))
            if np.isfinite(jacobian).all():
                growth = np.real(np.linalg.eigvals(rates / rates.max() * jacobian))
                margins["slope"] = growth[np.abs(growth).argmin()].item(), error.max().item()
                slope = np.abs(jacobian).max().item()
        return Root(rest, all_of(answers), slope, margins)
