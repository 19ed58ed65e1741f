"""The integration of a flow, under error control of the state, its jets, the mutants and the sums.

Each pass of the loop plans a step (`planning.py`, `events.py`), tries it (`fields.py`), and judges
it (`accuracy.py`). If it is accepted, the lane moves there and meets any pulse or noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._ecology.kernels import accuracy
from evodyn._ecology.kernels.accuracy import TINY, state_sizes
from evodyn._ecology.kernels.entries import (
    entries_at,
    floored_value,
    has_overflowed,
    is_below,
    is_density,
)
from evodyn._ecology.kernels.events import Crossings, Events, EventState, Outlook, across_hop, hop
from evodyn._ecology.kernels.fields import PACE, Integrals, mutants_step, residents_step
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.motion import (
    BELOW_LIMIT,
    DONE,
    INVALID,
    OVERFLOW,
    PAUSED,
    RUNNING,
    SLIDING,
    is_multiple,
    select,
)
from evodyn._ecology.kernels.mutants import Invasion
from evodyn._ecology.kernels.noise import Noise, NoiseState, piece_of
from evodyn._ecology.kernels.observers import Averager, Extremes, Sums
from evodyn._ecology.kernels.planning import Plan, plan_step
from evodyn._ecology.kernels.pulses import Populations, pulsed
from evodyn._ecology.kernels.returns import Returns, relative_weights, section_crossing
from evodyn._ecology.kernels.twins import with_twins_in_step
from evodyn._ecology.kernels.white_noise import Kicked, kicked_until
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.runge_kutta import Step, step_factor

# Trial steps that are not finite.
PATIENCE = 100  # how many there may be, before the lane gives up
FORGIVEN = 0.1  # how much of one each sound step takes back
RIDERS_PATIENCE = PATIENCE / 4  # how many, before a derivative or a mutant that is NaN is ignored

# A tangent that has shrunk so far, and still shrinks so fast, has its log followed instead.
COLLAPSE = 10.0  # e-folds
COLLAPSE_RATE = 0.1  # e-folds in a step

STIFFNESS = 2  # the step times the fastest rate, from which stability is what limits it
LIMIT_ROUNDING = 1e-10  # relative: how finely the time of falling below a limit is placed
# A lane that has spent its budget waits for an apt place to pause, but only for so many steps.
OVERDRAFT_FACTOR = 4
OVERDRAFT_STEPS = 1024


class Tangent(NamedTuple):
    growth: Array  # its log growth so far
    collapsing: Array | None  # 1 or 0. Only a forced flow has stiff seasons that make it so.


class FlowState(NamedTuple):
    """An observer that is not wanted is None."""

    # What only an accepted step changes.
    clock: Array
    populations: Populations
    sums: Sums | None
    tangent: Tangent | None
    returns: Returns | None
    normal: Array | None  # to the Poincaré section of a free flow
    limited: Array  # the number of steps that stability limited

    # What every trial changes.
    status: Array
    size: Array  # of the next step
    steps: Array
    failures: Array
    events: EventState | None
    noise: NoiseState | None

    @property
    def z(self) -> Array:
        """The jet of the residents' state."""
        return self.populations.z


class Trial(NamedTuple):
    """A step that has been computed."""

    step: Step[Integrals]
    sizes: Array  # of the state's entries
    invasion: Invasion | None
    ratio: Array  # its largest error, over the tolerance


class Ruling(NamedTuple):
    """What is to become of a trial."""

    accepted: Array
    failed: Array  # whether it was not finite, with no switch to blame
    z: Array  # where it ends
    clock: Array
    next_h: Array
    below: Array | None = None  # whether it was refused for falling below a limit


class Flow:
    """A `Motion`."""

    def __init__(self, lane: Lane) -> None:
        system = lane.system
        self.events = Events.of(lane)
        if self.events and self.events.parts > len(lane.y):
            # Null steps give the state a derivative along whatever moves a switch.
            missing = self.events.parts - len(lane.y)
            lane = lane._replace(y=jnp.pad(lane.y, ((0, missing), (0, 0))))
        self.lane = lane
        self.system = system
        self.first_z = on_jets(self._state_from, lane.y)
        self.first_entries = entries_at(system, self.first_z[0])
        self.averager = Averager(lane, self.first_entries)
        self.noise = Noise.of(lane)
        self.edges = on_jets(lambda x: system.program.edges(system.params(x)), lane.params)
        self.pulse_segments = None
        if system.program.places:
            self.pulse_segments = system.program.places(system.params(lane.params[0]))
        if lane.returns:
            of_logs = system.per_morph(lane.returns.watched, jnp.max)
            of_y = relative_weights(lane, lane.returns, lane.y[0])
            self.return_weights = jnp.concatenate([of_logs, of_y])

    def init(self) -> FlowState:
        lane = self.lane
        zero = jnp.zeros(())
        extremes = Extremes.init(lane, self.first_entries)
        invasion = Invasion.init(lane, has_switches=self.events is not None)
        sums = self.averager.init()
        tangent = Tangent(growth=zero, collapsing=zero if self.system.forced else None)
        return FlowState(
            clock=lane.clock,
            populations=Populations(self.first_z, extremes, invasion),
            sums=sums,
            tangent=tangent if lane.has_tangent else None,
            returns=Returns.init(lane.returns) if lane.returns else None,
            normal=jnp.zeros(self.system.size) if lane.returns and self.system.free else None,
            limited=zero,
            status=lane.first_status(),
            size=lane.step,
            steps=zero,
            failures=zero,
            events=self.events.init() if self.events else None,
            noise=self.noise.init(sums) if self.noise else None,
        )

    def is_running(self, state: FlowState) -> Array:
        return state.status == RUNNING

    def step(self, state: FlowState) -> FlowState:
        plan = plan_step(self.lane, self.edges, state.clock, state.size, piece_of(state.noise))
        if self.events and state.events:
            plan, outlook = self.events.look_ahead(state.events, plan, state.z)
            trial = self._tried(state, plan, outlook)
            ruling, events = self._ruling_with_switches(self.events, plan, outlook, trial)
        else:
            trial = self._tried(state, plan, None)
            ruling = self._ruling_on_limits(plan, trial, self._ruling(plan, trial))
            events = None

        moved, faulty = self._moved(state, plan, trial, ruling)
        failures = jnp.maximum(state.failures - FORGIVEN, 0)
        # A segment that lasts no time says nothing of the size that a step may have.
        size = jnp.where(plan.pace[0] > 0, ruling.next_h / plan.scale, state.size)
        new = select(ruling.accepted, moved, state)._replace(
            size=size,
            steps=state.steps + 1,
            failures=jnp.where(ruling.failed, state.failures + 1, failures),
            events=events,
        )
        new = new._replace(status=self._status(new, plan, ruling, faulty))
        return self._after_noise(state, new)

    def results(self, state: FlowState) -> Arrays:
        results = {
            "clock": state.clock,
            "status": state.status,
            "logs": state.z[0, : self.system.n_morphs],
            "y": on_jets(self._y_in_fixed_units, state.z),
            "step": state.size,
            "steps": state.steps,
            "limited": state.limited,
        }
        results |= state.populations.extremes.results()
        results |= self.averager.results(state.sums)
        if state.returns:
            results |= state.returns._asdict()
        if state.tangent:
            results["growth"] = state.tangent.growth
        if state.populations.invasion:
            results |= state.populations.invasion.results()
        if state.noise:
            results |= state.noise.results(state.sums)
        return results

    # The form of the state.

    def _as_fractions(self, y: Array) -> tuple[Array, Array]:
        """The entries with each morph's divided by their total, and those totals."""
        totals = self.system.per_morph(y)
        totals = jnp.where(totals == 0, 1, totals)
        fractions = y / self.system.per_entry(totals, 1.0)
        return floored_value(fractions, is_density(self.system)), totals

    def _state_from(self, y: Array) -> Array:
        fractions, totals = self._as_fractions(y)
        return jnp.concatenate([self.lane.logs + jnp.log(totals), fractions])

    def _renormalised(self, z: Array) -> Array:
        """A state whose fractions summed to one but for rounding, which the logs do not take up."""
        count = self.system.n_morphs
        return jnp.concatenate([z[:count], self._as_fractions(z[count:])[0]])

    def _y_in_fixed_units(self, z: Array) -> Array:
        """The logs go out as plain values, so their derivatives are handed to `y`."""
        count = self.system.n_morphs
        change = z[:count] - stop_gradient(z[:count])
        return z[count:] * self.system.per_entry(jnp.exp(change), 1.0)

    # Trying a step.

    def _tried(self, state: FlowState, plan: Plan, outlook: Outlook | None) -> Trial:
        """The residents take the step, and then each mutant takes the same one among them."""
        lane = self.lane
        metric = self._collapse_metric(state, plan)
        step = residents_step(lane, self.averager, plan, state.z, state.sums, metric)
        sizes = state_sizes(lane, state.z, step.state)
        of_state, *of_derivatives = jnp.abs(step.error) / sizes
        if lane.returns:
            of_state = accuracy.forgiving_the_fading(
                lane, of_state, state.z[0], self.return_weights
            )
        # The ratios of all that only rides on the residents' state.
        riders = [ratio / lane.slack for ratio in of_derivatives]
        riders += self._integral_ratios(state, plan, step)

        invasion = state.populations.invasion
        if invasion:
            sides = None
            if self.events and outlook:
                sides = self.events.of_mutants(outlook.approach.sides)
            growth, of_mutants = mutants_step(lane, plan, step.notes, invasion, sides)
            riders.append(of_mutants / lane.slack)
            invasion = invasion.after(growth)
            if outlook:
                invasion = across_hop(outlook, plan, invasion, growth.gains)

        # A rider that stays NaN in shorter steps must not stop the residents.
        of_lost_rider = jnp.where(state.failures > RIDERS_PATIENCE, 0, jnp.inf)
        worst = [_largest(of_state, if_nan=jnp.inf)]
        worst += [_largest(ratios, if_nan=of_lost_rider) for ratios in riders]
        return Trial(step, sizes[0], invasion, ratio=jnp.max(jnp.stack(worst)) / lane.tol)

    def _collapse_metric(self, state: FlowState, plan: Plan) -> Array | None:
        """What the length of the tangent is measured in. It is 0 unless that is collapsing."""
        if state.tangent is None or state.tangent.collapsing is None:
            return None
        sizes = state_sizes(self.lane, state.z, state.z)[0]
        counted = (state.tangent.collapsing > 0) & ~plan.null & _is_occupied(sizes)
        return jnp.where(counted, 1 / sizes, 0)

    def _integral_ratios(self, state: FlowState, plan: Plan, step: Step[Integrals]) -> list[Array]:
        added = step.integrals
        error = step.integral_error
        ratios = []
        if added.shrinking is not None and error.shrinking is not None:
            ratios.append(accuracy.shrinking_ratio(self.lane, added.shrinking, error.shrinking))
        if state.sums and added.sums and error.sums:
            ends = (state.z[0], step.state[0])
            ratios += accuracy.moment_ratios(
                self.lane, self.averager.centre, ends, plan.h, state.sums, added.sums, error.sums
            )
        return ratios

    # Judging it.

    def _ruling(self, plan: Plan, trial: Trial) -> Ruling:
        """By its error alone."""
        z = on_jets(self._renormalised, trial.step.state)
        valid = (jnp.isfinite(trial.ratio) | plan.null) & ~jnp.any(jnp.isnan(z[0]))
        accurate = (trial.ratio <= 1) | (plan.h <= plan.tiny)
        accepted = valid & accurate
        next_h = plan.h * step_factor(jnp.where(valid, trial.ratio, jnp.inf))
        # A step that was cut short is no reason to shorten the next.
        was_cut = accepted & (plan.h < plan.wanted)
        next_h = jnp.where(was_cut, jnp.maximum(plan.wanted, next_h), next_h)
        return Ruling(accepted, failed=~valid, z=z, clock=plan.end, next_h=next_h)

    def _ruling_with_switches(
        self, events: Events, plan: Plan, outlook: Outlook, trial: Trial
    ) -> tuple[Ruling, EventState]:
        """A step that crosses a switch is refused."""
        ruling = self._ruling(plan, trial)
        crossings = self._crossings(events, plan, outlook, trial, ruling.z[0])
        crossed = jnp.any(crossings.crossed)
        # Beyond a switch a rule may be NaN, which says nothing of the step before it.
        blameless = crossed & ruling.failed & plan.short
        skip = hop(outlook, plan)
        first_slope, last_slope = (jet[0] for jet in trial.step.slopes)
        ruling = Ruling(
            accepted=ruling.accepted & ~crossed,
            failed=ruling.failed & ~crossed,
            z=ruling.z.at[0].add(skip * last_slope),
            clock=ruling.clock + skip,
            next_h=jnp.where(blameless, plan.wanted, ruling.next_h),
        )
        ruling = self._ruling_on_limits(plan, trial, ruling)
        slope = jnp.where(ruling.accepted, last_slope, first_slope)
        return ruling, events.after(outlook, plan, crossings, ruling.accepted, slope)

    def _crossings(
        self, events: Events, plan: Plan, outlook: Outlook, trial: Trial, z: Array
    ) -> Crossings:
        """At the stages of the step, and at its end."""
        t = plan.time(plan.begin[0], plan.pace[0], plan.h)
        end = jnp.append(entries_at(self.system, z), t)
        stages = trial.step.notes[:, 0, :PACE]
        return events.crossings(outlook, plan, jnp.vstack([stages, end]))

    def _ruling_on_limits(self, plan: Plan, trial: Trial, ruling: Ruling) -> Ruling:
        """The steps close in on the fall below a limit by halving."""
        if self.lane.limits is None:
            return ruling
        logs = ruling.z[0, : self.system.n_morphs]
        at_end = is_below(self.lane.limits, jnp.exp(logs), logs)
        on_the_way = trial.step.integrals.below != 0
        below = ruling.accepted & (at_end | on_the_way)
        return ruling._replace(
            accepted=ruling.accepted & ~below,
            next_h=jnp.where(below, plan.h / 2, ruling.next_h),
            below=below,
        )

    # Taking it.

    def _moved(
        self, state: FlowState, plan: Plan, trial: Trial, ruling: Ruling
    ) -> tuple[FlowState, Array | bool]:
        """The state if the step is accepted, and whether a pulse at its end was faulty."""
        step = trial.step
        sizes = trial.sizes
        populations = state.populations.at(self.system, ruling.z, trial.invasion)
        faulty = False
        if self.pulse_segments is not None:
            populations, faulty = self._after_pulse(self.pulse_segments, populations, plan, ruling)
            sizes = state_sizes(self.lane, populations.z, populations.z)[0]

        of_states, of_slopes = (jnp.max(jnp.abs(jet[0]) / trial.sizes) for jet in step.twins)
        new = state._replace(
            clock=ruling.clock,
            populations=populations,
            limited=state.limited + (of_slopes > STIFFNESS * of_states),
        )
        if state.sums and step.integrals.sums:
            new = new._replace(sums=state.sums.plus(step.integrals.sums))
        if state.tangent:
            z = with_twins_in_step(self.system, new.z)
            z, tangent = _with_unit_tangent(state.tangent, z, sizes, plan, step.integrals)
            new = new._replace(populations=populations._replace(z=z), tangent=tangent)
        if state.returns:
            returns, normal = self._returned(state, state.returns, plan, step, new.z[0])
            new = new._replace(returns=returns, normal=normal)
        return new, faulty

    def _after_pulse(
        self, segments: Array, before: Populations, plan: Plan, ruling: Ruling
    ) -> tuple[Populations, Array]:
        """If the step ends one of the `segments` at whose ends the pulses fall."""
        ends_segment = ruling.clock == jnp.floor(plan.clock) + 1
        due = (segments == plan.segment) & ends_segment
        which = jnp.sum(np.arange(float(len(due))), where=due)
        t = plan.begin + plan.pace
        after, faulty = pulsed(self.lane, before, which, ruling.clock, t, plan.piece)
        is_due = jnp.any(due)
        faulty = faulty & ruling.accepted & is_due
        return select(is_due & ~faulty, after, before), faulty

    def _returned(
        self, state: FlowState, returns: Returns, plan: Plan, step: Step[Integrals], z: Array
    ) -> tuple[Returns, Array | None]:
        """The returns after a step to `z`, and the normal to the section."""
        lane = self.lane
        weights = self.return_weights
        lag = plan.end - lane.clock
        new = (z - self.first_z[0]) * weights
        if state.normal is None:
            began_period = is_multiple(lane.clock, self.system.program.segments)
            due = plan.ends_period(lane) & began_period
            return returns.including(due, lag, jnp.sum(jnp.abs(new))), None
        old = (state.z[0] - self.first_z[0]) * weights
        first, last = (plan.h * jet[0] * weights for jet in step.slopes)
        normal = jnp.where(state.clock == lane.clock, first, state.normal)
        crossing = section_crossing(normal, old, new, first, last)
        lag = lag - (1 - crossing.share) * plan.h
        return returns.including(crossing.crossed, lag, crossing.gap), normal

    def _status(self, new: FlowState, plan: Plan, ruling: Ruling, faulty: Array | bool) -> Array:
        """Each test overrules those before it."""
        count = self.system.n_morphs
        status = jnp.where(self._pauses(new.steps, plan, ruling), PAUSED, RUNNING)
        status = jnp.where(new.clock >= self.lane.stop, DONE, status)
        overflowed = has_overflowed(self.system, new.z[0, :count], new.z[0, count:])
        status = jnp.where(overflowed, OVERFLOW, status)
        if ruling.below is not None:
            placed = plan.h <= LIMIT_ROUNDING * plan.end + TINY
            status = jnp.where(ruling.below & placed, BELOW_LIMIT, status)
        status = jnp.where((new.failures > PATIENCE) | faulty, INVALID, status).astype(float)
        if self.events and new.events:
            switch = self.events.sliding(new.events)
            if switch is not None:
                status = jnp.where(switch >= 0, SLIDING + switch, status)
        return status

    def _pauses(self, steps: Array, plan: Plan, ruling: Ruling) -> Array:
        """Once the budget is spent: away from any switch, and at the end of a forcing's period."""
        spent = steps >= self.lane.budget
        if not (self.system.forced or self.events):
            return spent
        is_apt = ruling.accepted & ~plan.short
        if self.system.forced:
            is_apt &= plan.ends_period(self.lane)
        overdrawn = steps >= OVERDRAFT_FACTOR * self.lane.budget + OVERDRAFT_STEPS
        return spent & (is_apt | (overdrawn & ~plan.null))

    def _after_noise(self, old: FlowState, new: FlowState) -> FlowState:
        """On the piece of the noise that holds from where the step ended."""
        if not (self.noise and new.noise):
            return new
        if not self.noise.is_white:
            return new._replace(noise=self.noise.followed(new.noise, new.clock, old.sums, new.sums))
        before = Kicked(new.populations, new.noise, new.status)
        after = kicked_until(self.lane, self.noise.path, new.clock, before)
        return new._replace(populations=after.populations, noise=after.noise, status=after.status)


def _largest(ratios: Array, if_nan: Array | float) -> Array:
    return jnp.max(jnp.where(jnp.isnan(ratios), if_nan, ratios))


def _is_occupied(sizes: Array) -> Array:
    """An empty entry has no size but `TINY`."""
    return sizes > 2 * TINY


def _with_unit_tangent(
    tangent: Tangent, z: Array, sizes: Array, plan: Plan, integrals: Integrals
) -> tuple[Array, Tangent]:
    """The jet with its tangent rescaled, and the growth that this took out of it."""
    direction = jnp.where(_is_occupied(sizes), z[1], 0)
    length = jnp.max(jnp.abs(direction) / sizes)
    # In a null step the clock's lateness belongs to the same tangent, and must keep its scale.
    length = jnp.where((length > 0) & ~plan.null, length, 1)
    z = jnp.stack([z[0], direction / length])
    gained = jnp.log(length)
    if integrals.shrinking is None:
        return z, Tangent(tangent.growth + gained, None)
    gained = gained + integrals.shrinking
    growth = tangent.growth + gained
    collapsing = (gained < -COLLAPSE_RATE) & (growth < -COLLAPSE)
    return z, Tangent(growth, collapsing.astype(float))
