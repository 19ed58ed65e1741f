"""What a rule's graph cannot tell, found by reading the rule in many random surroundings.

No one orbit would do, since `with_params` and `start=` can lead the new model anywhere.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from evodyn._genetics.variances import declared_scales
from evodyn._model.community import Community
from evodyn._model.environment import Morphs
from evodyn._model.rule import Rule, Surroundings
from evodyn._numerics.jaxprs import eval_context
from evodyn._numerics.settings import standard_jax
from evodyn._numerics.switching import MOVING, Reads, Switching

SAMPLES = 2048  # The first half has the model's own parameters.
DECADES = 8  # the most by which a density or a variable differs from its start
STATES = 8  # of a chain that are tried; JAX takes an index past the end for the last
SHIFT = 0.1  # the most by which the second half's parameters differ, as a share
HALVINGS = 55  # enough to reach the last digit
NARROW, WIDE = 1e-10, 1e-6  # steps across a switch, as shares of the trait's scale
ROUNDING = 1e-9  # a smaller difference, as a share of the values, is none

Point = tuple[Surroundings, np.ndarray]  # with a type's own traits; the samples are the first axis


class Jump(NamedTuple):
    """Where it was written, and whether G jumps already at the model's own parameters."""

    source: str
    at_given_params: bool


@eval_context()
@standard_jax()
def classes_differ_in_noise(community: Community, species: int) -> bool:
    """Whether white noise changes the frequencies of a species' classes."""
    if community.system.classes[species] == 1:
        return False
    rule = community.system.program.volatility[species]
    sigma = _on_samples(rule)(*_Segments(community, species).at(np.zeros(SAMPLES)))
    return bool((np.ptp(sigma, axis=1) > ROUNDING * np.abs(sigma).max(axis=1)).any())


@eval_context()
@standard_jax()
@np.errstate(all="ignore")
def timed_jump(community: Community, species: int, place: int) -> Jump | None:
    """A switch that the type's trait at `place` moves, and at which G is not continuous.

    Each switch is located by bisection on segments that cross it. There the trait steps across. At
    a kink, G changes less as that step shrinks.
    """
    rule = community.system.program.growth[species]
    # A map has no times between its steps, so only its state or its noise can cross.
    crossing = Reads.STATE if community.system.discrete else MOVING
    segments = _Segments(community, species)
    share = np.zeros(SAMPLES)
    found = Switching(rule.graph, _reads(rule, segments.at(share)[0]))
    moves = [
        Reads.OWN in one.reads and bool(one.reads & crossing) and not one.landmark
        for one in found.switches
    ]
    if not any(moves):
        return None
    levels = _on_samples(partial(rule._over, found.levels, np.zeros(len(moves))))
    rounds = np.array([one.rounds for one in found.switches])

    def sides(share: np.ndarray) -> np.ndarray:
        level = levels(*segments.at(share)).reshape(SAMPLES, -1)
        return np.where(rounds, np.floor(level), level > 0)

    # Each segment follows one of the switches that it crosses, the rarely crossed by preference.
    first, rows = sides(share), np.arange(SAMPLES)
    crossed = (first != sides(share + 1)) & moves
    chances = np.random.default_rng(0).exponential(size=crossed.shape) / (1 + crossed.sum(axis=0))
    switch = np.argmax(crossed * chances, axis=1)
    for halving in range(1, HALVINGS):
        further = share + 0.5**halving
        share = np.where((sides(further) == first)[rows, switch], further, share)

    growth, (seen, own) = _on_samples(rule), segments.at(share)
    name = list(community.structure.species[species].traits)[place]
    step = segments.scales[name] * (np.arange(own.shape[1]) == place)
    narrow, wide = (
        np.abs(growth(seen, own + size * step) - growth(seen, own - size * step))
        for size in (NARROW, WIDE)
    )
    sizes = np.abs(growth(seen, own)).max(axis=(1, 2), keepdims=True)
    jumps = (narrow > wide / 2) & (narrow > ROUNDING * (sizes + np.nanmedian(sizes)))
    for row in np.flatnonzero(jumps.any(axis=(1, 2)) & crossed.any(axis=1)).tolist():
        return Jump(found.switches[switch[row]].source, row < SAMPLES // 2)
    return None


def _on_samples(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    compiled = jax.jit(jax.vmap(function))
    return lambda *point: np.asarray(compiled(*point))


def _reads(rule: Rule, seen: Surroundings) -> list[Reads]:
    """What each input of the rule's graph varies with. Noise moves a switch as the state does."""
    still, state = Reads.NOTHING, Reads.STATE
    marked = Surroundings(
        [still] * len(seen.params),
        Reads.TIME,
        jax.tree.map(lambda draw: state if draw.dtype.kind == "f" else still, seen.draw),
        [state] * len(seen.variables),
        [state] * len(seen.morphs),  # pyright: ignore[reportArgumentType]
    )
    each = [Morphs(still, state, still)] * len(rule._axes)
    return jax.tree.leaves((marked, each, [still] * len(seen.morphs), Reads.OWN))


class _Segments:
    """Lines between random surroundings, with one morph in each species."""

    def __init__(self, community: Community, species: int) -> None:
        self.structure, self.species = community.structure, species
        self.scales = declared_scales(community.structure)
        program, random = community.system.program, np.random.default_rng(0)
        self.params = [_varied(value, random) for value in community.model.params.values()]
        self.period = None
        if community.system.forced:
            edges = _on_samples(lambda params, _: program.edges(params))
            self.period = edges(self.params, np.zeros(SAMPLES))[:, -1]
        self.draw = None
        if program.process:
            values = program.setting([value[0] for value in self.params])
            self.draw = program.process.example(values.shape)
        elif program.draw:
            params = [value[0] for value in self.params]
            shapes = jax.eval_shape(program.draw, params, jax.random.key(0, impl="threefry2x32"))
            self.draw = jax.tree.map(lambda one: np.zeros(one.shape, one.dtype), shapes)
        self.decades = DECADES * random.uniform(size=SAMPLES) ** 2

    def at(self, share: np.ndarray) -> Point:
        """The point that lies this share of the way along each."""
        random = np.random.default_rng(1)  # The ends are the same in every call.

        def uniform(shape: tuple[int, ...] = ()) -> np.ndarray:
            """Between −1 and 1, with the samples last."""
            start, end = random.uniform(-1, 1, (2, *shape, SAMPLES))
            return start + share * (end - start)

        def around(start: Any, negative: float = 0.0) -> np.ndarray:
            start = np.asarray(start)
            signs = np.where(random.uniform(size=(*start.shape, SAMPLES)) < negative, -1, 1)
            factors = signs * 10 ** (self.decades * uniform(start.shape))
            return np.moveaxis(factors, -1, 0) * np.where(start == 0, 1, start)

        def traits(species: int) -> np.ndarray:
            values = []
            for name, trait in self.structure.species[species].traits.items():
                reach = 3 * self.scales[name]
                low, high = np.clip(trait.default + np.array([-reach, reach]), *trait.bounds)
                values.append(low + (high - low) * (uniform() + 1) / 2)
            return np.reshape(values, (-1, SAMPLES)).T

        def noise(example: Any) -> np.ndarray:
            if np.asarray(example).dtype.kind == "f":
                return around(np.ones(np.shape(example)), negative=0.5)
            draws = random.integers(STATES, size=(SAMPLES, *np.shape(example)))
            return draws.astype(np.asarray(example).dtype)

        t = around(1.0) if self.period is None else self.period * (uniform() + 1) / 2
        t = t.astype(int) if self.structure.time == "discrete" else t
        variables = [around(one.initial, negative=0.2) for one in self.structure.variables]
        morphs = [
            Morphs(traits(at)[:, None], around(one.density)[:, None], np.ones((SAMPLES, 1), bool))
            for at, one in enumerate(self.structure.species)
        ]
        seen = Surroundings(self.params, t, jax.tree.map(noise, self.draw), variables, morphs)
        return seen, traits(self.species)


def _varied(value: Any, random: np.random.Generator) -> np.ndarray:
    """A parameter in each sample."""
    known = np.asarray(value)
    shifts = random.uniform(0, SHIFT, (SAMPLES, *known.shape))
    shifts[: SAMPLES // 2] = 0
    return known + shifts * np.where(known == 0, 1, known)
