"""Which variables are populations: the least groups that cannot leave zero by themselves.

A group is *closed* if its rules and its pulses all give zero where the group is zero, whatever the
time, the noise, the traits and the rest of the state. That is proved from the traced program.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from evodyn._model.environment import NESTING
from evodyn._model.program import Program
from evodyn._numerics.jaxprs import Graph
from evodyn._numerics.zeros import GenericPoint

MAX_GROUPS = 16  # Each adds code to every kernel. More than these are held as one.
MAX_WORK = 2 * 10**5  # operations evaluated to tell the groups apart, which takes a few seconds

Group = tuple[int, ...]  # places among the entries of all the variables


def kinds_of(params: np.ndarray) -> np.ndarray:
    """Parameters that lie against 0 and 1 as these do. Closure depends on no more than that."""
    return np.select([params < 0, params == 0, params < 1, params == 1], [-1, 0, 0.5, 1], 2)


@lru_cache(maxsize=1024)
def closed_groups(
    program: Program, params: tuple[float, ...], candidates: Group
) -> tuple[Group, ...]:
    """The least closed groups among the candidates, none of which overlap."""
    graphs = [rule.graph for rule in (program.dynamics, *program._resets)]

    def closed_within(entries: set[int]) -> set[int]:
        """The union of closed groups is closed, so one is the largest."""
        while entries:
            results = [_evaluated(program, one, params, entries)[0] for one in graphs]
            filled = {at for at in entries if any(one[at] != 0 for one in results)}
            if not filled:
                break
            entries = entries - filled
        return entries

    whole = closed_within(set(candidates))
    if len(whole) * sum(len(one.operations) for one in graphs) > MAX_WORK:
        return (tuple(sorted(whole)),)
    groups: list[Group] = [(at,) for at in sorted(whole) if closed_within({at})]
    left = closed_within(whole - {group[0] for group in groups})
    while left and len(groups) <= MAX_GROUPS:
        least = left
        for at in sorted(left):
            if at in least:
                least = closed_within(least - {at}) or least
        groups.append(tuple(sorted(least)))
        left = closed_within(left - least)
    return tuple(sorted(groups)) if len(groups) <= MAX_GROUPS else (tuple(sorted(whole)),)


def cancels(program: Program, graph: Graph, params: tuple[float, ...], group: Group) -> bool:
    """Whether terms cancel as a group gets rare, as in 1 − exp(−P), which rounds to 0 too soon."""
    graph = pruned(graph, group)
    rare, common = (_evaluated(program, graph, params, set(x))[1] for x in (group, ()))
    return rare > common


def pruned(graph: Graph, entries: Group) -> Graph:
    """A rule of all the variables, without the work for those that have none of these entries.

    Their results are zero.
    """
    operations, constants, first = graph.needed_operations(), dict(graph.constants), 0
    if operations and operations[-1].name == "concatenate":
        for part in operations[-1].inputs:
            wanted = any(first <= at < first + part.size for at in entries)
            shared = sum(part in one.inputs for one in operations) > 1
            shared |= operations[-1].inputs.count(part) > 1
            if not (wanted or shared or part in graph.inputs):
                operations = [one for one in operations if one.outputs != [part]]
                constants[part] = np.zeros(part.shape)
            first += part.size
    graph = replace(graph, constants=constants, operations=operations)
    return replace(graph, operations=graph.needed_operations())


def _evaluated(
    program: Program, graph: Graph, params: tuple[float, ...], zero: set[int]
) -> tuple[np.ndarray, int]:
    """A rule of the variables where these entries are zero, and the cancellations on the way."""
    structure, point = program.structure, GenericPoint()
    arguments = [point.unknown(value.shape) for value in graph.inputs]
    known, used = point.like(np.array(params)), 0
    for at, value in enumerate(graph.inputs[: len(program.shapes)]):
        arguments[at] = known[used : used + value.size].reshape(value.shape)
        used += value.size
    # After the variables come each species' total, its morph on each axis, and its count.
    end, used = len(arguments) - len(structure.species) * (2 + 3 * NESTING), 0
    for at in range(end - len(structure.variables), end):
        value = graph.inputs[at]
        places = used + np.arange(value.size).reshape(value.shape)
        arguments[at] = np.where(np.isin(places, list(zero)), 0, arguments[at])
        used += value.size
    return point.run(graph, arguments)[0], point.cancellations
