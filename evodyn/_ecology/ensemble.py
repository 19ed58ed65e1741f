"""Following many independent orbits until their statistics stop changing."""

import jax
import numpy as np

from evodyn._ecology.kernels import SMOOTH, Stretch, advance, advance_all
from evodyn._ecology.orbits import Verdict, Window
from evodyn._ecology.run import FALLEN, PROBE_SLACK, Run, fetch, levels, without
from evodyn._model.system import FAINT, GONE
from evodyn._numerics.march import DONE
from evodyn._numerics.parallel import map_on_cores

SIGNIFICANT = 2.3  # times the 95% margin: about 4.5 standard errors


def margin(samples: np.ndarray) -> np.ndarray:
    """Half the width of the 95% interval for the mean over the first axis."""
    from scipy.special import stdtrit

    count = len(samples)
    return stdtrit(count - 1, 0.975) * np.std(samples, axis=0, ddof=1) / np.sqrt(count)


def member_keys(seed: int, stream: int, count: int) -> np.ndarray:
    """Independent random keys. The same seed gives every resident the same draws."""
    return np.random.default_rng([seed, stream]).integers(2**32, size=(count, 2), dtype="uint32")


class Ensemble:
    """Members that started from the states `z`."""

    def __init__(self, run: Run, z: np.ndarray) -> None:
        self.run, self.z, self.clock = run, z, run.clock
        self.keys, self.probes = member_keys(run.seed, 0, len(z)), run.direction(z)
        self.faded = np.zeros(run.system.n_entries, bool)
        self.support = run.peak > -np.inf
        self.elapsed = 0.0

    def _stretch(self, z: np.ndarray, span: float) -> Stretch:
        run = self.run
        control = run.control(self.clock, self.clock + span)
        packed = control._replace(budget=20 * span / run.pace + 1000).packed()
        options = np.array([SMOOTH, PROBE_SLACK])
        if run.system.discrete:
            return fetch(advance_all(run.setting, z, self.probes, packed, options, self.keys))

        # The members of a flow take different steps, so each goes fastest on its own.
        def member(index: int) -> Stretch:
            stretch = advance(run.setting, z[index], self.probes[index], packed, options)
            return fetch(stretch._replace(log=0))

        members = map_on_cores(member, range(len(z)), "Ensemble")
        return Stretch(*map(np.array, zip(*members, strict=True)))

    def advance(self, span: float) -> Stretch:
        run, stretch = self.run, self._stretch(self.z, span)
        lost = ~np.abs(stretch.tangents).any(axis=(1, 2), keepdims=True)
        self.z, self.probes = stretch.z, np.where(lost, run.direction(stretch.z), stretch.tangents)
        # Only a map needs the true time: for its draws, or a forcing that never repeats.
        self.clock += span * run.system.discrete
        self.elapsed += float(run.timing.time(span))
        return stretch

    def failed(self, stretch: Stretch) -> int | None:
        """A member that overflowed or met a NaN."""
        failures = np.flatnonzero(stretch.status != DONE)
        return int(failures[0]) if len(failures) else None

    def fallen(self, depth: float = FALLEN) -> np.ndarray:
        """For each member, which morphs are far below their peak."""
        system = self.run.system
        peak = np.full(system.n_morphs, -np.inf)
        np.maximum.at(peak, system.owner, self.run.peak[: system.n_densities])
        return self.z[:, : system.n_morphs] < peak - depth

    def drop_losers(self, span: float) -> bool:
        """Remove what has fallen in most members and cannot grow when rare. True if any was."""
        system = self.run.system
        gone = self.z[:, : system.n_morphs] < GONE / 2
        suspects = (self.fallen().mean(axis=0) >= 0.75) & ~self.faded_morphs()
        if suspects.any():
            rare = self.z.copy()
            rare[:, : system.n_morphs][:, suspects] = np.where(gone, GONE, -1e6)[:, suspects]
            change = (self._stretch(rare, span).z - rare)[:, : system.n_morphs]
            change = np.where(gone | (change < GONE / 2), -1e6, change)
            suspects &= change.mean(axis=0) + 1.5 * margin(change) < 0
        sizes = np.abs(self.z[:, system.n_morphs :])
        reference = np.append(np.zeros(system.n_densities), self.run.peak[system.n_densities :])
        faded = np.logical_and((sizes < np.exp(reference - 8 * FALLEN)).all(0), sizes.any(0))
        faded[: system.n_densities] |= suspects[system.owner]
        news = (faded & ~self.faded).any()
        self.faded |= faded
        self.z = without(system, self.z, self.faded)
        return bool(news)

    def faded_morphs(self) -> np.ndarray:
        system = self.run.system
        left = self.support[: system.n_densities] & ~self.faded[: system.n_densities]
        return np.bincount(system.owner, left) == 0

    def steady(self, first: Stretch, second: Stretch) -> bool:
        """Whether two successive windows agree, in every entry and in the morphs' shares."""
        system, count = self.run.system, self.run.system.n_entries
        kept = (levels(system, self.z) > -np.inf).any(axis=0) & ~self.faded
        logs = [0.5 * np.log(np.maximum(s.squares[:, :count], 1e-300)) for s in (first, second)]
        shift = logs[1] - logs[0]
        living = ~self.faded_morphs()
        ends = (second.z - first.z)[:, : system.n_morphs]
        shares = []
        for part in system.morph_slices:
            moves = ends[:, part][:, living[part]]
            shares.append(moves[:, 1:] - moves[:, :1])
        changes = np.concatenate([shift[:, kept], *shares], axis=1)
        drifting = np.abs(changes.mean(axis=0)) > SIGNIFICANT * margin(changes) + 1e-9
        unseen = (np.median(logs[1], axis=0) < FAINT + 50)[kept]
        split = (self.z[:, : system.n_morphs] < GONE / 2)[:, living].any()
        return not (drifting.any() or unseen.any() or split)

    def verdict(self, kind: str, windows: list[Stretch], span: float) -> Verdict:
        run = self.run
        means, squares, growth = jax.tree.map(
            lambda *values: np.mean(values, axis=0),
            *[(w.means, w.squares, w.growth) for w in windows],
        )
        duration = float(run.timing.time(span))
        start = 0.0 if run.timing.strobe or not run.system.discrete else self.clock
        clocks = np.array([start, span, windows[-1].widest.max()])
        support = self.faded | (levels(run.system, self.z) > -np.inf).any(axis=0)
        run.elapsed += self.elapsed
        return Verdict(
            kind,
            run.setting,
            Window(self.z, member_keys(run.seed, 1, len(self.z)), support, *clocks),
            means.mean(axis=0),
            squares.mean(axis=0),
            mean_error=margin(means),
            lyapunov=float(growth.mean()) / duration,
            timescale=20 * duration / float(windows[-1].steps.mean()),
        )
