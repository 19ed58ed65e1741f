"""Mistakes in the rules of a model in space: finding them, and putting them in words."""

import numpy as np

from evodyn._ecology.faults import REPEATS, aperiodic, times_alike
from evodyn._errors import ModelError
from evodyn._model.space import is_spatial
from evodyn._model.system import System
from evodyn._numerics.samples import irregular
from evodyn._space.conservation import irregular_state
from evodyn._space.equations import Equations, Mutant
from evodyn._space.meshes import PLACES, Mesh
from evodyn._space.setting import Setting
from evodyn._space.view import GROWTH

LINEAR = 1e-9  # of a change: how far it may be from the sum of its parts
TRIAL = Mesh(PLACES, np.linspace(0, 1, 8))  # enough elements for some to be far apart


def rule_fault(
    setting: Setting, mesh: Mesh, state: np.ndarray, change: np.ndarray, t: float, rule: int
) -> ModelError:
    """For a change that is not finite."""
    node, entry = np.argwhere(~np.isfinite(change))[0].tolist()
    return ModelError(
        f"{_role(setting, entry, rule)} returned NaN or an infinite value, or has a negative "
        f"coefficient of diffusion, {_where(setting, mesh, state, node, t)}."
    )


def negative_fault(setting: Setting, mesh: Mesh, state: np.ndarray, t: float) -> ModelError:
    densities = state[:, : setting.system.n_densities]
    shares = densities / (np.abs(densities).max(0) + 1e-300)
    node, entry = divmod(int(shares.argmin()), shares.shape[1])
    return ModelError(
        f"The density of species {setting.system.name_of(entry)!r} turns negative "
        f"{_where(setting, mesh, state, node, t)}. No kernel, growth factor or rate from one class "
        "to another may be negative."
    )


def mutant_fault(system: System, species: int, traits: np.ndarray) -> ModelError:
    one = system.structure.species[species]
    return ModelError(
        f"The rule of species {one.name!r} returned NaN, or has a negative kernel, coefficient of "
        "diffusion or rate between classes, for the mutant "
        f"{', '.join(map('{} = {:.6g}'.format, one.traits, traits))}. Narrow the trait's bounds if "
        "the rule does not hold there."
    )


def require_periodic(setting: Setting, sizes: np.ndarray) -> None:
    """Raise if a rule depends on the time other than with the declared period."""
    system = setting.system
    if not system.program.reads_time:
        return
    equations = Equations(setting, setting.mesh, sizes > 0)
    state, entry = irregular_state(equations, sizes, 0), equations.packing.entry
    for rule in setting.rules.rules:
        for times in np.hstack(times_alike(setting.timing)):
            first, later = (equations.value(state, t, rule) for t in times)
            differs = np.bincount(entry, np.abs(first - later)) > REPEATS * np.bincount(
                entry, np.abs(first)
            )
            if differs.any():
                name = system.name_of(int(differs.argmax()))
                raise aperiodic(name, setting.timing.period.item() if system.forced else None)


def require_sound_rules(setting: Setting, sizes: np.ndarray) -> None:
    """Raise if the rules lack the form on which the method relies. It is tried once."""
    rules = setting.rules
    if rules.is_checked:
        return
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    equations = Equations(setting, TRIAL, sizes > 0)
    state = irregular_state(equations, sizes, 0)
    for rule in rules.rules:
        _require_local(equations, state, rule)
        for species, one in enumerate(setting.system.structure.species):
            if is_spatial(one):
                _require_linear(setting, equations.packing.unpacked(state), species, rule)
    rules.is_checked = True


def _require_local(equations: Equations, state: np.ndarray, rule: int) -> None:
    """Each element gets a seed, and those that only fill the room get one more."""
    setting, packing = equations.setting, equations.packing
    in_space, count = setting.rules.in_space, len(TRIAL)
    element = np.minimum(np.arange(len(packing.rows)) // PLACES.count, count)
    seeds = np.where(in_space, element[:, None], -1)
    change, _ = equations.derivatives(state, 0.0, rule, 0, seeds)
    felt = np.abs(change[: count + 1, : len(TRIAL.nodes)]) > 0
    apart = np.abs(np.arange(count + 1)[:, None] - element[: len(TRIAL.nodes)])
    far = (apart > 1) & ~(setting.space.is_ring & (apart == count - 1))
    wrong = (far[..., None] | ~in_space) & (not setting.rules.dense)
    wrong[count] = True
    if (stray := (felt & wrong).any((0, 1))).any():
        raise ModelError(
            f"{_role(setting, int(stray.argmax()), rule)} reads other places in a way that depends "
            "on the mesh, as by jnp.sum, an index, or one diffusion within another; or it gives "
            "what is not in space a rate that differs among places. Use env.space.integral or "
            "env.space.kernel."
        )
    whole = equations.everywhere(state, 0.0, rule)[: len(TRIAL.nodes)]
    uneven = ~in_space & (np.ptp(whole, axis=0) > LINEAR * np.abs(whole).max(0))
    if uneven.any():
        raise ModelError(
            f"{_role(setting, int(uneven.argmax()), rule)} gives a class that is not in space a "
            "rate that differs among places. Take its integral with env.space.integral."
        )


def _require_linear(setting: Setting, residents: np.ndarray, species: int, rule: int) -> None:
    system = setting.system
    traits = system.table(setting.numbers[len(setting.params) :], species)[:, 0]
    mutant = Mutant(species, traits[None], residents[None, None])
    equations = Equations(setting, TRIAL, np.ones(system.classes[species], bool), mutant=mutant)
    one, other = 2 + irregular(2 * equations.packing.size).reshape(2, -1)
    parts = [equations.value(x, 0.0, rule) for x in (one, other, one + 2 * other)]
    if (np.abs(parts[0] + 2 * parts[1] - parts[2]) > LINEAR * np.abs(parts).max()).any():
        name = system.names[species]
        raise ModelError(
            f"{_role(setting, system.entry_slices[species].start, rule)} is not linear in n. A "
            f"rare type does not feel its own density: read env.total({name!r}) for crowding. An "
            "inflow from outside has no type: make what has one a SpatialVariable."
        )


def _role(setting: Setting, entry: int, rule: int) -> str:
    kind = "species" if entry < setting.system.n_densities else "variable"
    return (
        f"The {'rule' if rule == GROWTH else 'pulse'} of {kind} {setting.system.name_of(entry)!r}"
    )


def _where(setting: Setting, mesh: Mesh, state: np.ndarray, node: int, t: float) -> str:
    system = setting.system
    traits = setting.numbers[len(setting.params) :]
    values = system.named(state[node])
    for species, one in enumerate(system.structure.species):
        values |= dict(zip(one.traits, system.table(traits, species), strict=False))
    with np.printoptions(precision=6, threshold=8, legacy="1.25"):  # pyright: ignore
        parts = [f"{name} = {np.array2string(value.squeeze())}" for name, value in values.items()]
    place = setting.low + setting.length * mesh.nodes[node]
    return f"at t = {t:.6g} and {setting.space.name} = {place:.6g}, with {', '.join(parts)}"
