"""What a traced program is: its operations, constants, derivative rules and callbacks."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from evodyn._numerics.identity import summary

RULE_DEPTH = 4  # the order to which custom derivative rules are followed
_SMOOTHED = {"sin", "cos", "exp", "expm1", "log"}
_STEPPED = {*"floor ceil round rem sign eq ne lt le gt ge argmax argmin sort".split()}


class Fingerprint:
    """A digest of programs, which also freezes them: their arrays become copies.

    A callback is known only by its code and the values that it reads. Programs with one are
    `opaque`: equal digests do not prove them the same.
    """

    def __init__(self, axes: list[tuple[str, int]]) -> None:
        self._hash, self._axes, self.opaque = hashlib.sha256(), axes, False

    def __str__(self) -> str:
        return self._hash.hexdigest()

    def add(self, value: Any, depth: int = 0) -> None:
        if isinstance(value, ClosedJaxpr):
            value.consts[:] = map(self._frozen, value.consts)
            self._program(value.jaxpr, depth)
        elif isinstance(value, Jaxpr):
            self._program(value, depth)
        elif isinstance(value, tuple | list):
            for item in (len(value), *value):
                self.add(item, depth)
        elif callable(value) and not isinstance(value, type):
            self.opaque = True
            self.add(summary(getattr(value, "callback_func", value)))
        else:
            text = repr(value)
            self.opaque |= " at 0x" in text
            self._hash.update(re.sub(r" at 0x\w+", "", f"{text};").encode(errors="replace"))

    def _frozen(self, value: Any) -> Any:
        dtype = getattr(value, "dtype", float)
        if jnp.issubdtype(dtype, jax.dtypes.prng_key):
            self.add(np.asarray(jax.random.key_data(value)).tolist())
            return value
        array = np.array(value)
        self._hash.update(array.tobytes())
        return array if array.ndim or isinstance(value, np.ndarray) and array.size > 1 else value

    def _program(self, program: Jaxpr, depth: int) -> None:
        numbers: dict[Any, int] = {}

        def mention(variables: Any) -> None:
            for var in variables:
                if isinstance(var, Literal):
                    var.val = self._frozen(var.val)
                    self.add(str(var.aval))
                else:
                    self.add(f"{numbers.setdefault(var, len(numbers))} {var.aval}")

        mention([*program.constvars, *program.invars])
        for eqn in program.eqns:
            self.add(eqn.primitive.name)
            mention([*eqn.invars, *eqn.outvars])
            params = eqn.params
            if eqn.primitive.name == "custom_jvp_call":
                params = {"call": params["call_jaxpr"]}
                self._derivative_rule(eqn, depth)
            self.add([item for item in sorted(params.items()) if item[0] != "name"], depth)
        mention(program.outvars)

    def _derivative_rule(self, eqn: JaxprEqn, depth: int) -> None:
        """JAX traces a rule when it is first needed, and keeps it. Here it is needed at once."""
        avals: list[Any] = [var.aval for var in eqn.invars]
        moving = [
            at
            for at in range(eqn.params["num_consts"], len(avals))
            if jnp.issubdtype(avals[at].dtype, jnp.floating)
        ]

        def derivative(*values: Any) -> Any:
            def call(moved: dict[int, Any]) -> Any:
                inputs = (moved.get(at, value) for at, value in enumerate(values))
                return eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))

            point = {at: values[at] for at in moving}
            return jax.jvp(call, (point,), (point,))

        if depth < RULE_DEPTH:
            shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in avals]
            try:
                self.add(jax.make_jaxpr(derivative, axis_env=self._axes)(*shapes), depth + 1)
            except Exception:  # The failure is reported if this derivative is ever asked for.
                self.opaque = True


def equations(program: Any) -> Iterator[JaxprEqn]:
    """Every equation of a program, those of the programs inside it included."""
    for eqn in getattr(program, "jaxpr", program).eqns:
        yield eqn
        yield from _inside(eqn)


def _inside(eqn: JaxprEqn) -> Iterator[JaxprEqn]:
    for value in eqn.params.values():
        for one in value if isinstance(value, tuple) else (value,):
            if isinstance(one, Jaxpr | ClosedJaxpr):
                yield from equations(one)


def steps_on_exp(program: ClosedJaxpr) -> bool:
    """Whether the last digit of an exp, a log or a sine could tip a comparison or a rounding."""
    rounded = set()
    for eqn in program.jaxpr.eqns:
        inner = [eqn, *_inside(eqn)]
        names = {one.primitive.name for one in inner}
        inputs = {var for var in eqn.invars if not isinstance(var, Literal)}
        if names & _SMOOTHED or inputs & rounded:
            casts = [one.params.get("new_dtype", float) for one in inner]
            if names & _STEPPED or any(not jnp.issubdtype(to, jnp.floating) for to in casts):
                return True
            rounded.update(eqn.outvars)
    return False
