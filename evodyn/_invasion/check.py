"""Finding the mistakes in a model before a long run."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.attractor import start_state
from evodyn._ecology.ensemble import member_keys
from evodyn._ecology.faults import (
    _aperiodic,
    _name,
    _where,
    check_period,
    check_start,
    check_state,
    matrix_fault,
)
from evodyn._ecology.motion import NO_KEY, Setting
from evodyn._ecology.run import Run
from evodyn._errors import ModelError
from evodyn._invasion.spans import spread, trait_span
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.system import GONE, System
from evodyn._numerics.march import INVALID
from evodyn._numerics.parallel import progress
from evodyn._numerics.perron import ROUNDING

RESIDENTS, MUTANTS, STATES, STEPS = 17, 129, 512, 2000
WORK = 2e7  # the entries of G to examine for one resident, which large models must keep to
RUNAWAY = 30.0  # the e-folds of growth beyond which an orbit has left every sensible range


class Findings(str):
    """The report of `check`. `notes` lists what is not wrong yet, but deserves a look."""

    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return str(self)


def check(model: Model) -> Findings:
    """Raise `ModelError` for the first mistake in a model, or return a short report.

    The rules are tried for residents and mutants from all over the traits' bounds, at the start,
    at lower densities, through the forcing period, and along each resident's own orbit. A fault
    at densities that no orbit reached, as in a logistic map, is only noted in the report.
    """
    default = Community.of(model, None)
    _check_repeatable(default.system)
    system, structure = default.system, default.structure
    entries = sum(count**2 for count in system.classes)
    width = int(np.clip(WORK / 64 / entries, 3, MUTANTS))
    length = int(np.clip(WORK / width / entries, 8, STATES))
    mutants = [spread(default, list(one.traits), width) for one in structure.species]
    names = list(structure.traits)
    residents = [dict(zip(names, row, strict=True)) for row in spread(default, names, RESIDENTS).T]
    residents = [{}, *residents] if names else [{}]
    with progress("Checking", len(residents)) as report, np.errstate(all="ignore"):
        for index, resident in enumerate(residents):
            _check_resident(Community.of(model, resident), mutants, length, index)
            report(index + 1)
        notes = tuple(_notes(default))
    tried = f"{len(residents)} residents, each with {width} mutants," if names else "its rules"
    lines = [f"No mistake found in {model}.", f"Tried {tried} for up to {STEPS:,} steps."]
    findings = Findings("\n".join([*lines, *(f"Note: {note}" for note in notes)]))
    findings.notes = notes
    return findings


def _check_repeatable(system: System) -> None:
    if System(system.structure, system.morphs, system.param_shapes) != system:
        rules = ", ".join(_name(one.growth) for one in system.structure.species)
        raise ModelError(
            f"The model's rules ({rules}) change from one call to the next, as with numpy.random. "
            "They are compiled once, so one draw would hold for ever. Pass noise= to ed.Model, "
            "draw from its key with jax.random, and read env.noise."
        )


def _check_resident(
    community: Community, mutants: list[np.ndarray], length: int, stream: int
) -> None:
    setting, z = start_state(community, None)
    system, timing = setting.system, check_start(setting, z)
    check_period(setting, z, timing)
    run = Run(setting, z, timing, 1e-6, 0)
    run.advance(STEPS)
    sensible = (run.track.states - z)[:, : system.n_morphs].max(axis=1) < RUNAWAY
    sensible &= np.isfinite(run.track.states).all(axis=1)
    visited = np.flatnonzero(sensible)
    # The transient comes first, and has most of the extremes.
    chosen = np.unique(np.geomspace(1, len(visited), length).round().astype(int)) - 1
    chosen = visited[np.resize(chosen, length)]
    seasons = np.linspace(0, timing.edges[-1] * system.forced, length, endpoint=False)
    rarer = np.tile(z, (length, 1))
    rarer[:, : system.n_morphs] -= np.resize([0, 0, 0, 1, 3, 7, 20], length)[:, None]
    keys = member_keys(0, stream, length)
    _check_states(community, setting, rarer, seasons, keys, mutants)
    states, times = run.track.states[chosen], timing.time(run.track.clocks[chosen])
    _check_states(community, setting, states, times, keys, mutants)
    if run.status == INVALID and sensible[-2:].any():
        run.check_rules()
    check_period(setting, run.track.states[visited[-1]], timing)
    if system.noisy and system.reads_time and timing.strobe:
        _check_noisy_period(setting, z, timing.strobe, keys)


@jax.jit
def _faults(setting: Setting, states: Array, times: Array, keys: Array, mutants: Any) -> Any:
    """For each state, whether the residents' rules misbehave, and which mutants' do."""
    system, numbers = setting.system, setting.numbers

    def wrong(g: Array) -> Array:
        signed = g if system.discrete else g * (1 - np.eye(len(g))[..., None])
        negative = signed.min(axis=(0, 1)) < -ROUNDING * jnp.abs(g).max(axis=(0, 1))
        return negative | ~jnp.isfinite(g).all(axis=(0, 1))

    def examine(state: tuple[Array, Array, Array]) -> Any:
        env = system.environment(numbers, *state)
        resident = ~jnp.isfinite(system.variable_rates(numbers, env)).all()
        for g in system.matrices(numbers, env):
            resident |= wrong(g).any()
        return resident, [wrong(_growth(setting, env, *one)) for one in enumerate(mutants)]

    return jax.lax.map(examine, (states, times, keys))


def _growth(setting: Setting, env: Any, species: int, table: Any) -> Array:
    traits = dict(zip(setting.system.structure.species[species].traits, table, strict=True))
    return setting.system.growth(setting.numbers, env, species, traits, table.shape[1])


def _check_states(
    community: Community,
    setting: Setting,
    states: np.ndarray,
    times: np.ndarray,
    keys: np.ndarray,
    mutants: list[np.ndarray],
) -> None:
    system = setting.system
    times = np.floor(times) if system.discrete else times
    residents, invaders = jax.tree.map(np.asarray, _faults(setting, states, times, keys, mutants))
    for i in np.flatnonzero(residents):
        check_state(setting, states[i], times[i], keys[i])
    for species, (one, faulty) in enumerate(zip(system.structure.species, invaders, strict=True)):
        present = system.split(states.T, species)[0][0] > GONE / 2
        for i, mutant in np.argwhere(faulty & present[:, None])[:1] if one.traits else ():
            env = system.environment(
                setting.numbers, *map(jnp.asarray, (states[i], times[i], keys[i]))
            )
            table = mutants[species][:, [mutant]]
            g = np.asarray(_growth(setting, env, species, table))[..., 0]
            if fault := matrix_fault(g, system.discrete):
                values = zip(one.traits, table[:, 0], strict=True)
                raise ModelError(
                    f"The growth rule of species {one.name!r} ({_name(one.growth)}) {fault}. This "
                    f"happened for a mutant with {', '.join(f'{k} = {v:.6g}' for k, v in values)}, "
                    f"among residents with {community.describe()}, at "
                    f"{_where(system, states[i], float(times[i]))}. If no such mutant can arise, "
                    "narrow the trait's bounds."
                )


def _check_noisy_period(setting: Setting, z: np.ndarray, period: int, keys: np.ndarray) -> None:
    """Under noise the draw changes with the step, so hold it while the time moves on a period."""
    system = setting.system
    for t, key in zip(np.linspace(0, period, 6).round(), keys, strict=False):
        env = system.environment(setting.numbers, *map(jnp.asarray, (z, t, key)))
        now = system.matrices(setting.numbers, env)
        env._t += period
        for name, a, b in zip(
            system.names, now, system.matrices(setting.numbers, env), strict=False
        ):
            if np.abs(a - b).max() > 1e-9 * np.abs(a).max():
                raise _aperiodic(name, period)


def _notes(community: Community) -> Iterator[str]:
    setting, z = start_state(community, None)
    system = setting.system
    for name, trait in community.structure.traits.items():
        if not np.isfinite(trait.bounds).all():
            low, high = trait_span(community, name)
            yield f"Trait {name!r} is not bounded, and was tried from {low:.4g} to {high:.4g}."
    for one in community.structure.species:
        if not np.any(one.density):
            yield f"Species {one.name!r} starts at density 0, so it is absent unless given a start."
    if system.forced and not system.reads_time:
        yield "The model has a period, but no rule reads env.t."
    for shift, morph in product(np.log([3, 10, 1e3, 1e-3]), range(system.n_morphs)):
        try:
            check_state(setting, z + shift * (np.arange(len(z)) == morph), 0.0, NO_KEY)
        except ModelError as error:
            yield f"Another start could fail, although no orbit went there. {error}"
            return
