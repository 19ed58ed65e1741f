"""Proving that some results of a graph are zero, whatever its unknown inputs are.

The graph is evaluated at a generic point (Schwartz 1980). A known number is real, and an unknown
one is a random complex number. So 0 · x, x − x and x / x come out as they should, and nothing is
zero by chance. Any other function of an unknown is a new unknown, since it may vanish only at some
times or states. What is not understood is unknown too, so a proof can be missed but not invented.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evodyn._numerics.jaxprs import CALL, CUSTOM, Graph, Operation, eval_context
from evodyn._numerics.settings import standard_jax

Numbers = NDArray[np.complex128]


def _broadcast(x: Numbers, params: dict[str, Any]) -> Numbers:
    shape = np.ones(len(params["shape"]), int)
    shape[list(params["broadcast_dimensions"])] = x.shape
    return np.broadcast_to(x.reshape(shape), params["shape"])


def _slice(x: Numbers, params: dict[str, Any]) -> Numbers:
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "neg": np.negative},
    **{"mul": np.multiply, "square": np.square},
    **dict.fromkeys(("copy", "stop_gradient", "name"), np.asarray),
}
_ARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, params: x.squeeze(tuple(params["dimensions"])),
    "transpose": lambda x, params: x.transpose(params["permutation"]),
    "reduce_sum": lambda x, params: x.sum(tuple(params["axes"])),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "exp expm1 log log1p sin cos tan tanh abs".split()},
    **{"atan": np.arctan, "logistic": lambda x: 1 / (1 + np.exp(-x))},
    # At zero a root has no finite slope, and a sign jumps. Neither holds a variable there.
    "sqrt": lambda x: np.sqrt(np.where(x == 0, np.nan, x)),
    "sign": lambda x: x / np.abs(x),
}
_ORDERS = {"gt": np.greater, "lt": np.less, "ge": np.greater_equal, "le": np.less_equal}
_LINEAR = {
    *"reshape rev stack unstack split tile pad cumsum gather scatter scatter-add".split(),
    *"scatter-sub dynamic_slice dynamic_update_slice".split(),
}
_BILINEAR = {"dot_general", "conv_general_dilated"}
_MAY_CANCEL = {"add", "add_any", "sub", "log"}


class GenericPoint:
    """Evaluates graphs. It counts the `cancellations`: zeros that are made of other numbers."""

    def __init__(self) -> None:
        self.cancellations = 0
        self._random = np.random.default_rng(0)
        self._bounded: list[complex] = []

    def unknown(self, shape: tuple[int, ...]) -> Numbers:
        return np.exp(
            self._random.uniform(-0.2, 0.2, shape) + 1j * self._random.uniform(0.1, 1.4, shape),
            dtype=complex,
        )

    def like(self, values: np.ndarray) -> Numbers:
        """Numbers that are known only by where they lie against 0 and 1."""
        tags = values + 1j * self._random.uniform(0.1, 1, values.shape)
        tags = np.where((values == 0) | (values == 1), values, tags)
        self._bounded += tags.ravel().tolist()
        return tags

    def run(self, graph: Graph, arguments: Sequence[Numbers]) -> list[Numbers]:
        known = {value: self._number(x, value.shape) for value, x in graph.constants.items()}
        known.update(zip(graph.inputs, arguments, strict=True))
        with np.errstate(all="ignore"):
            for operation in graph.operations:
                given = [known[value] for value in operation.inputs]
                results = self._results(operation, given) or [np.nan] * len(operation.outputs)
                for value, result in zip(operation.outputs, results, strict=True):
                    known[value] = self._number(result, value.shape)
                if operation.name in _MAY_CANCEL:
                    self.cancellations += int(np.sum((results[0] == 0) & (given[0] != 0)))
        return [known[value] for value in graph.outputs]

    def _number(self, x: Any, shape: tuple[int, ...]) -> Numbers:
        """What is not a finite number becomes a new unknown."""
        try:
            x = np.asarray(x, complex)
        except TypeError:  # a random key
            return self.unknown(shape)
        if x.shape == shape and np.isfinite(x).all():
            return x
        return np.where(np.isfinite(x), x, self.unknown(shape))

    def _results(self, operation: Operation, x: list[Numbers]) -> list[Any] | None:
        """NaN stands for a new unknown, and None for results that are all unknown."""
        name = operation.name
        if not operation.outputs:
            return None
        if name in (CALL, CUSTOM):
            return self.run(operation.params["body"], x)
        if name == "psum":
            return [np.where(one == 0, 0, np.nan) for one in x]
        if (result := self._result(operation, x)) is not None:
            return [result]
        pairs = list(zip(x, operation.inputs, strict=True))
        if any(one.imag.any() and not value.is_real for one, value in pairs):
            return None
        real = [one.real for one in x]
        imaginary = [one.imag if value.is_real else one.real for one, value in pairs]
        if name in _LINEAR and operation.outputs[0].is_real:
            parts = zip(_eagerly(operation, real), _eagerly(operation, imaginary), strict=True)
            return [a + 1j * b for a, b in parts]
        if name in _BILINEAR and all(value.is_real for value in operation.inputs):
            left, right = ([(one.real, 1), (one.imag, 1j)] for one in x)
            return [sum(i * j * _eagerly(operation, [a, b])[0] for a, i in left for b, j in right)]
        whole = not any(value.is_real for value in operation.inputs)
        if whole and not (operation.has_effects or operation.graphs or "random" in name):
            return _eagerly(operation, real)  # arithmetic on indices
        return None

    def _result(self, operation: Operation, x: list[Numbers]) -> Any:
        """Of the common operations, which NumPy does at once."""
        name, params = operation.name, operation.params
        if name in _ARITHMETIC:
            return _ARITHMETIC[name](*x)
        if name in _ARRANGEMENTS:
            return _ARRANGEMENTS[name](x[0], params)
        if name in _FUNCTIONS:
            return np.where(x[0].imag == 0, _FUNCTIONS[name](x[0].real), np.nan)
        if name == "concatenate":
            return np.concatenate(x, params["dimension"])
        if name == "reshape" and params["dimensions"] is None:
            return x[0].reshape(params["new_sizes"])
        if name == "select_n":
            which, *cases = np.broadcast_arrays(*x)
            chosen = np.choose(np.real(which).astype(int), cases, mode="clip")
            decided = (np.imag(which) == 0) | np.all([one == cases[0] for one in cases], axis=0)
            return np.where(decided, chosen, np.nan)
        if not (any(value.is_real for value in operation.outputs) or name in _ORDERS):
            return None
        if name == "convert_element_type":
            return x[0]
        if name == "integer_pow":
            return x[0] ** params["y"]
        if name not in ("div", "pow", "max", "min", *_ORDERS):
            return None
        return self._of_two(operation, *np.broadcast_arrays(*x))

    def _of_two(self, operation: Operation, a: Numbers, b: Numbers) -> Numbers:
        name, known = operation.name, (a.imag == 0) & (b.imag == 0)
        if name == "div":
            return np.where((a == b) & (a != 0), 1, a / b)
        if name in _ORDERS:  # On a threshold, a rule may jump.
            tie = (a == b) & operation.inputs[0].is_real
            return np.where(known & ~tie, _ORDERS[name](a.real, b.real), np.nan)
        if name == "pow":
            vanishes = np.where(self._is_placed(b) & (b.real >= 1), 0, np.nan)
            power = np.where(known, a.real**b.real, np.nan)
            return np.where((a == 1) | (b == 0), 1, np.where(a == 0, vanishes, power))
        against_zero = (a == 0) & self._is_placed(b) | (b == 0) & self._is_placed(a)
        chosen = np.where((a.real > b.real) == (name == "max"), a, b)
        return np.where(known | against_zero | (a == b), chosen, np.nan)

    def _is_placed(self, x: Numbers) -> NDArray[np.bool_]:
        """Whether its real part lies against 0 and 1 as the number does."""
        return (x.imag == 0) | np.isin(x, self._bounded)


def _eagerly(operation: Operation, x: list[Any]) -> list[Any]:
    given = [one.astype(value.dtype) for one, value in zip(x, operation.inputs, strict=True)]
    with eval_context(), standard_jax():
        return [np.asarray(one) for one in operation(*given)]
