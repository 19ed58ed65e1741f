"""The iteration of a map.

Each morph's density is held as y × 2^power, with the total of y between 1 and 2. That has the range
of a logarithm, at the cost of a few bit operations and no rounding.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._ecology.kernels.entries import (
    entries_in,
    floored,
    has_overflowed,
    is_alive,
    is_below,
    is_density,
)
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.motion import (
    BELOW_LIMIT,
    DONE,
    INVALID,
    OVERFLOW,
    RUNNING,
    is_multiple,
    select,
)
from evodyn._ecology.kernels.mutants import Growth, Invasion, grown, in_groups, multiplied
from evodyn._ecology.kernels.noise import Noise, NoiseState, piece_of
from evodyn._ecology.kernels.observers import Averager, Extremes, Sums
from evodyn._ecology.kernels.returns import Returns, relative_weights
from evodyn._ecology.kernels.twins import closing_gaps
from evodyn._model.rule import Surroundings
from evodyn._model.system import FAINT, GONE, Numbers, System
from evodyn._numerics.elementary import exponent, power_of_two
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.staging import staged

LN2 = np.log(2)
# The exponents of a float. The `exponent` of what is negative or NaN lies beyond them.
LEAST_POWER = -1022
MOST_POWER = 1023
FAINT_POWER = round(FAINT / LN2)
# Steps that share one weight if `strides` is watched, so that a mutant needs one log for them all.
# That suits a random sample, whose weight is flat.
STRIDE = 32
LEAST_SIZE = 1e-100  # against which the tangent of a variable at zero is measured


class MapState(NamedTuple):
    """An observer that is not wanted is None."""

    clock: Array
    status: Array
    power: Array
    y: Array  # a jet
    extremes: Extremes
    sums: Sums | None
    returns: Returns | None
    growth: Array | None  # the log growth of the tangent
    invasion: Invasion | None
    noise: NoiseState | None


class Map:
    """A `Motion`."""

    def __init__(self, lane: Lane) -> None:
        self.lane = lane
        self.system = lane.system
        self.first_power = jnp.floor(lane.logs / LN2)
        remainder = jnp.where(is_alive(lane.logs), lane.logs - self.first_power * LN2, 0)
        self.first_y = lane.y * self.system.per_entry(jnp.exp(remainder), 1.0)
        self.first_entries = self._entries(self.first_power, self.first_y[0])
        self.averager = Averager(lane, self.first_entries)
        self.noise = Noise.of(lane)
        if lane.returns:
            self.return_weights = relative_weights(lane, lane.returns, self.first_y[0])

    def init(self) -> MapState:
        lane = self.lane
        sums = self.averager.init()
        return MapState(
            clock=lane.clock,
            status=lane.first_status(),
            power=self.first_power,
            y=self.first_y,
            extremes=Extremes.init(lane, self.first_entries),
            sums=sums,
            returns=Returns.init(lane.returns) if lane.returns else None,
            growth=jnp.zeros(()) if lane.has_tangent else None,
            invasion=Invasion.init(lane),
            noise=self.noise.init(sums) if self.noise else None,
        )

    def is_running(self, state: MapState) -> Array:
        return state.status == RUNNING

    def step(self, state: MapState) -> MapState:
        weight = self.lane.weight(state.clock + 0.5)
        if state.invasion is None:
            return self._iterated(state, weight)
        return self._stride(state._replace(invasion=None), state.invasion, weight)

    def results(self, state: MapState) -> Arrays:
        totals = self.system.per_morph(state.y[0])
        totals = jnp.where(totals > 0, totals, 1)
        results = {
            "clock": state.clock,
            "status": state.status,
            "steps": state.clock - self.lane.clock,
            "logs": state.power * LN2 + jnp.log(totals),
            "y": state.y / self.system.per_entry(totals, 1.0),
        }
        results |= state.extremes.results()
        results |= self.averager.results(state.sums)
        if state.returns:
            results |= state.returns._asdict()
        if state.growth is not None:
            results["growth"] = state.growth
        if state.invasion:
            results |= state.invasion.results()
        if state.noise:
            results |= state.noise.results(state.sums)
        return results

    def _entries(self, power: Array, y: Array) -> Array:
        return entries_in(self.system, _two_to(power, FAINT_POWER), y)

    def _seen(self, state: MapState, params: Array, traits: Array, y: Array) -> Surroundings:
        entries = self._entries(state.power, y)
        piece = piece_of(state.noise)
        return self.lane.surroundings(Numbers(params, traits), entries, state.clock, piece)

    # The residents.

    def _iterated(self, state: MapState, weight: Array) -> MapState:
        """After one step. The observers note the state from which it is taken."""
        lane = self.lane
        powers, y = on_jets(partial(self._image, state), lane.params, lane.traits, state.y)
        power = powers[0]
        y = jnp.concatenate([floored(y[:1], _is_fraction(self.system)), y[1:]])

        new = self._observed(state, weight)
        if state.growth is not None:
            y, shift = self._with_unit_tangent(power, y)
            new = new._replace(growth=state.growth + LN2 * shift)

        status = self._status(state, power, y[0])
        new = new._replace(status=status)
        moves = (status != INVALID) & (status != BELOW_LIMIT)
        new = select(moves, new._replace(power=power, y=y, clock=state.clock + 1), new)
        if self.noise and state.noise:
            noise = self.noise.followed(state.noise, new.clock, state.sums, new.sums)
            new = new._replace(noise=noise)
        return new

    def _image(
        self, state: MapState, params: Array, traits: Array, y: Array
    ) -> tuple[Array, Array]:
        """The next power and y. That is NaN for a morph whose total is negative or not finite."""
        system = self.system
        image = system.change(self._seen(state, params, traits, y), y)
        totals = stop_gradient(system.per_morph(image))
        shift = exponent(totals)
        valid = (totals > 0) & (shift < MOST_POWER)
        factor = jnp.where(valid, power_of_two(-shift), jnp.nan)
        survives = is_alive(state.power) & (totals != 0)
        y = jnp.where(system.per_entry(survives, True), image * system.per_entry(factor, 1.0), y)
        return jnp.where(survives, state.power + shift, GONE / LN2), y

    def _observed(self, state: MapState, weight: Array) -> MapState:
        entries = on_jets(partial(self._entries, state.power), state.y)
        new = state._replace(extremes=state.extremes.including(entries[0], state.power * LN2))
        weights = jnp.concatenate([weight[None], jnp.zeros(len(state.y) - 1)])
        terms = self.averager.terms(weights, entries)
        if state.sums and terms:
            new = new._replace(sums=state.sums.plus(terms))
        if state.returns and self.lane.returns:
            lag = state.clock - self.lane.clock
            due = lag > 0
            if self.system.forced:
                due &= is_multiple(lag, self.lane.returns.strobe)
            new = new._replace(returns=state.returns.including(due, lag, self._gap(state)))
        return new

    def _gap(self, state: MapState) -> Array:
        """The distance from the start."""
        units = self.system.per_entry(_two_to(state.power - self.first_power), 1.0)
        return jnp.sum(jnp.abs(state.y[0] * units - self.first_y[0]) * self.return_weights)

    def _with_unit_tangent(self, power: Array, y: Array) -> tuple[Array, Array]:
        """The jet with its tangent divided by a power of two, and that power."""
        value, tangent = y
        if self.system.structure.twins.size:
            entries = self._entries(power, value)
            tangent += closing_gaps(self.system, entries, value, tangent, jnp.zeros_like(power))
        sizes = jnp.where(is_density(self.system), 1, jnp.abs(value) + self.lane.floor + LEAST_SIZE)
        length = jnp.sum(jnp.abs(tangent) / sizes)
        shift = jnp.where(length > 0, exponent(length), 0)
        return jnp.stack([value, tangent * _two_to(-shift)]), shift

    def _status(self, state: MapState, power: Array, y: Array) -> Array:
        """After a step to this power and y. Each test overrules those before it."""
        status = jnp.where(state.clock + 1 >= self.lane.stop, DONE, RUNNING)
        status = jnp.where(has_overflowed(self.system, power * LN2, y), OVERFLOW, status)
        status = jnp.where(jnp.any(jnp.isnan(y)), INVALID, status)
        if self.lane.limits is not None:
            totals = self.system.per_morph(state.y[0]) * _two_to(state.power)
            status = jnp.where(is_below(self.lane.limits, totals, state.power), BELOW_LIMIT, status)
        return status.astype(float)

    # The mutants.

    def _stride(self, residents: MapState, invasion: Invasion, weight: Array) -> MapState:
        """The residents take some steps, and then each mutant takes the same ones among them."""
        lane = self.lane
        assert lane.mutants is not None
        # What the rules compute from the residents alone is prepared once for all mutants.
        one_mutant = (lane.mutants.traits[..., 0], invasion.u[..., 0])
        prepare, finish = staged(self._mutant_image, residents, one_mutant)

        def residents_step(state: MapState, _: None) -> tuple[MapState, list[Array]]:
            following = select(self.is_running(state), self._iterated(state, weight), state)
            return following, prepare(state)

        count = STRIDE if "strides" in lane.task.watch else 1
        residents, prepared = jax.lax.scan(residents_step, residents, length=count)

        def of_group(traits: Array, u: Array) -> Growth:
            def step(
                carry: tuple[Array, Array], shared: list[Array]
            ) -> tuple[tuple[Array, Array], None]:
                numbers, powers = carry
                numbers, shifts = jax.vmap(partial(finish, shared), -1, -1)((traits, numbers))
                return (numbers, powers + shifts[0]), None

            (numbers, powers), _ = jax.lax.scan(step, (u, jnp.zeros(u.shape[-1])), prepared)
            growth = jax.vmap(partial(on_jets, multiplied), -1, -1)(u, numbers)
            return growth._replace(gains=growth.gains.at[0].add(LN2 * powers))

        growth = in_groups(lane, of_group, invasion.u)
        return residents._replace(invasion=invasion.after(growth, weight))

    def _mutant_image(self, state: MapState, mutant: tuple[Array, Array]) -> tuple[Array, Array]:
        """The jet of one mutant's next numbers, in units of a power of two, and of that power."""

        def image(traits: Array, u: Array, *residents: Array) -> tuple[Array, Array]:
            numbers = grown(self.lane, self._seen(state, *residents), traits, u)
            numbers = jnp.where(self.is_running(state), numbers, u)
            total = stop_gradient(jnp.sum(numbers))
            shift = jnp.where(total == 0, 0, exponent(total))
            return numbers * jnp.where(shift < MOST_POWER, power_of_two(-shift), jnp.nan), shift

        return on_jets(image, *mutant, self.lane.params, self.lane.traits, state.y)


def _two_to(power: Array, least: float = LEAST_POWER) -> Array:
    capped = jnp.where(power > MOST_POWER, MOST_POWER, power)
    return power_of_two(jnp.where(power < least, least, capped))


def _is_fraction(system: System) -> np.ndarray:
    """Which entries are one of several classes of a morph."""
    has_classes = np.bincount(system.owner) > 1
    variables = np.zeros(system.n_entries - system.n_densities, bool)
    return np.append(has_classes[system.owner], variables)
