"""Deciding whether a morph that has come to rest splits, and saying why if it does not."""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._trajectories import morphs
from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.corners import Corner
from evodyn._trajectories.morphs import Fork
from evodyn._trajectories.samples import Sample
from evodyn._trajectories.sliding import Edge

ON_EDGE = 1e-3  # of the largest change of the gradient across an edge: a morph with less is off it

NO_PAIR = (
    "Fitness has a minimum there, but nearby types do not invade each other, so no two can coexist "
    "and there is no branching."
)


class Split(NamedTuple):
    """The residents `after` a morph has split along this `fork`."""

    fork: Fork
    after: Resident


class NoSplit(NamedTuple):
    """An `obstacle` keeps a morph from a split that is due. A `remark` says why none is."""

    obstacle: str = ""
    remark: str = ""


def smooth_forks(equation: Canonical, here: Sample, free: np.ndarray) -> list[Fork]:
    """The splits in these coordinates, among which fitness is smooth."""
    rules = equation.rules
    return morphs.forks(here.found, rules.names, rules.covariance, _pairs(equation, free))


def edge_forks(equation: Canonical, edge: Edge, free: np.ndarray) -> list[Fork]:
    """The splits among residents that rest on an edge. A morph that is on it splits along it."""
    rules = equation.rules
    strength = np.abs(edge.change * equation.scales(edge.one.x))
    forks = []
    for morph in np.unique(equation.morph[free]):
        own = free & (equation.morph == morph)
        covariance = rules.covariance
        if strength[own].max() > ON_EDGE * strength.max():
            if equation.directions(own) <= 1:
                continue
            normal = np.zeros(len(rules.names))
            normal[equation.trait[own]] = edge.change[own]
            across = covariance @ normal
            covariance = covariance - np.outer(across, across) / (normal @ across)
            # An edge along an axis leaves that trait only the rounding of its variance.
            flat = np.diag(covariance) < 1e-12 * np.diag(rules.covariance)
            covariance[flat] = covariance[:, flat] = 0
        forks += morphs.forks(edge.one.found, rules.names, covariance, _pairs(equation, own))
    return forks


def valley_fork(equation: Canonical, here: Sample, valley: Corner) -> Fork:
    """The split across a corner from which fitness rises on both sides."""
    entry = valley.entry
    distance = here.budget.daughter_distance * equation.scales(here.x)[entry]
    points = np.tile(here.x, (2, 1))
    points[:, entry] += [-distance, distance]
    points = equation.simplices.normalised(np.clip(points, equation.low, equation.high))
    daughters = equation.mutants(here, entry, points)
    return Fork(int(equation.species[entry]), equation.order[entry][1], daughters)


def _pairs(equation: Canonical, chosen: np.ndarray) -> set[tuple[str, int]]:
    return {equation.order[index] for index in np.flatnonzero(chosen)}


def first_split(found: Resident, forks: list[Fork], max_morphs: int, tol: float) -> Split | NoSplit:
    """The first of these forks whose daughters coexist."""
    system = found.system
    refusal = NoSplit()
    for fork in forks:
        if morphs.exclude_each_other(found, fork, tol):
            refusal = refusal._replace(remark=NO_PAIR)
            continue
        if found.community.structure.closed_form:
            obstacle = "a model that is given by its fitness cannot hold two morphs"
        elif system.morphs[fork.species] >= max_morphs:
            obstacle = f"{system.names[fork.species]!r} has reached max_morphs = {max_morphs}"
        elif after := morphs.split(found, fork, tol):
            return Split(fork, after)
        else:
            obstacle = "no two morphs on either side were found to coexist"
        refusal = refusal._replace(obstacle=obstacle)
    return refusal
