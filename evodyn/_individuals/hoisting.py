"""A rule for many types, with the work that reads only traits and parameters taken out of it.

A competition kernel costs an exp for each pair of types, and the types change far more rarely than
their numbers. So each equation of the traced rule is sorted by what it reads.
"""

from collections.abc import Callable
from enum import IntFlag
from functools import reduce
from operator import or_
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

LARGE = 2**13  # numbers, beyond which a loop over the types is quicker than one array for them all


class Reads(IntFlag):
    FIXED = 0
    OWN = 1
    MOVING = 2


class Hoisted:
    """`rule(fixed, own, moving)` returns one array, and is traced on these examples."""

    def __init__(self, rule: Callable[..., Array], *examples: Any) -> None:
        with jax.disable_jit():  # which opens up the rule's own jit
            program = jax.make_jaxpr(rule)(*examples)
        jaxpr, self._inputs = program.jaxpr, {}
        self._constants = dict(zip(jaxpr.constvars, program.consts, strict=True))
        reads, inputs = dict.fromkeys(jaxpr.constvars, Reads.FIXED), iter(jaxpr.invars)
        for kind, example in zip((Reads.FIXED, Reads.OWN, Reads.MOVING), examples, strict=True):
            self._inputs[kind] = [next(inputs) for _ in jax.tree.leaves(example)]
            reads |= dict.fromkeys(self._inputs[kind], kind)
        self._equations: dict[int, list[Any]] = {kind: [] for kind in range(4)}
        self._result, wanted = jaxpr.outvars[0], _variables(jaxpr.outvars)
        for eqn in jaxpr.eqns:
            kind = reduce(or_, (reads[x] for x in _variables(eqn.invars)), Reads.FIXED)
            self._equations[kind].append(eqn)
            reads |= dict.fromkeys(eqn.outvars, kind)
        last = self._equations[Reads.OWN | Reads.MOVING]
        wanted += [x for eqn in last for x in _variables(eqn.invars)]
        self._kept = [x for x in dict.fromkeys(wanted) if reads[x] == Reads.OWN]
        self._size = max((x.aval.size for eqn in last for x in eqn.outvars), default=0)

    def tables(self, fixed: Any, types: Array) -> list[Array]:
        """What the rest of the rule needs of each type."""
        known = self._evaluated(Reads.FIXED, self._constants, fixed)

        def of_one(own: Array) -> list[Array]:
            values = self._evaluated(Reads.OWN, known, own)
            return [values[x] for x in self._kept]

        return jax.vmap(of_one)(types)

    def __call__(self, fixed: Any, types: Array, tables: list[Array], moving: Any) -> Array:
        known = self._evaluated(Reads.FIXED, self._constants, fixed)
        known = self._evaluated(Reads.MOVING, known, moving)

        def of_one(row: Any) -> Array:
            own = dict(zip(self._kept, row[1], strict=True))
            return _read(self._evaluated(Reads.OWN | Reads.MOVING, known | own, ()), self._result)

        if self._size * len(types) > LARGE:
            return jax.lax.map(of_one, (types, tables))
        return jax.vmap(of_one)((types, tables))

    def _evaluated(self, kind: Reads, known: dict[Any, Any], given: Any) -> dict[Any, Any]:
        known = known | dict(zip(self._inputs.get(kind, ()), jax.tree.leaves(given), strict=True))
        for eqn in self._equations[kind]:
            inputs, params = (_read(known, x) for x in eqn.invars), eqn.params
            results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
            results = results if eqn.primitive.multiple_results else [results]
            known.update(zip(eqn.outvars, results, strict=True))
        return known


def _variables(atoms: Any) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _read(known: dict[Any, Any], atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else known[atom]
