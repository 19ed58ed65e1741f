"""JAX's elementwise operations on single cells, with the results that XLA gives."""

from typing import Any

import numpy as np

from evodyn._numerics.native.assembly import (
    BOOL,
    TYPES,
    Assembly,
    Unsupported,
    dtype_of,
    flushed,
    is_constant,
)

# What constants give, and the instruction for floats, signed integers and the rest.
_BINARY = {
    "add": (np.add, "fadd", "add", "add"),
    "sub": (np.subtract, "fsub", "sub", "sub"),
    "mul": (np.multiply, "fmul", "mul", "mul"),
    "and": (np.bitwise_and, None, "and", "and"),
    "or": (np.bitwise_or, None, "or", "or"),
    "xor": (np.bitwise_xor, None, "xor", "xor"),
    "eq": (np.equal, "fcmp oeq", "icmp eq", "icmp eq"),
    "ne": (np.not_equal, "fcmp une", "icmp ne", "icmp ne"),
    "lt": (np.less, "fcmp olt", "icmp slt", "icmp ult"),
    "le": (np.less_equal, "fcmp ole", "icmp sle", "icmp ule"),
    "gt": (np.greater, "fcmp ogt", "icmp sgt", "icmp ugt"),
    "ge": (np.greater_equal, "fcmp oge", "icmp sge", "icmp uge"),
}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr"}
_INTRINSICS = {"sqrt", "floor", "ceil"}
_LIBRARY = {
    *"acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp expm1 lgamma log".split(),
    *"exp2 log1p log2 pow sin sinh tan tanh".split(),
}


class Arithmetic(Assembly):
    """`apply` takes the name of a primitive. Those without a table have a method of that name."""

    def apply(self, name: str, *x: Any, **params: Any) -> Any:
        if name in _BINARY:
            return self._binary(name, *x)
        if name in _SHIFTS:
            within = self.apply("lt", self._unsigned(x[1]), self._unsigned(self._bits(x[1])))
            shifted = self.emit(f"{_SHIFTS[name]} {{t}} {{0}}, {{1}}", dtype_of(x[0]), *x)
            return self.select(within, shifted, shifted.dtype.type(0))
        if name in _INTRINSICS:
            return self._intrinsic(name, x[0])
        if name in _LIBRARY and dtype_of(x[0]).kind == "f":
            return self._library(name, x[0], *(self.cast(one, dtype_of(x[0])) for one in x[1:]))
        if (method := getattr(self, f"_on_{name}", None)) is None:
            raise Unsupported(name)
        return method(*x, **params)

    def cast(self, x: Any, dtype: np.dtype) -> Any:
        old = dtype_of(x)
        if old == dtype:
            return x
        if dtype == BOOL:
            return self.apply("ne", x, old.type(0))
        if old.kind == "f" and dtype.kind != "f":  # It saturates, as in XLA.
            return self._intrinsic(f"fpto{'s' if dtype.kind == 'i' else 'u'}i.sat", x, dtype=dtype)
        if is_constant(x):
            return flushed(x.astype(dtype))
        wider, sign = dtype.itemsize > old.itemsize or old == BOOL, old.kind == "i"
        if dtype.kind == "f":
            integer = "sitofp" if sign else "uitofp"
            name = ("fpext" if wider else "fptrunc") if old.kind == "f" else integer
        else:
            same = "bitcast" if dtype.itemsize == old.itemsize else "trunc"
            name = ("sext" if sign else "zext") if wider else same
        return self.emit(f"{name} {{t}} {{0}} to {{r}}", dtype, x)

    def dot(self, a: Any, b: Any, dtype: np.dtype) -> Any:
        """As in XLA, a sum of products may round each term only once."""
        total = dtype.type(0)
        for x, y in zip(a, b, strict=True):
            by_one = any(is_constant(one) and one == 1 for one in (x, y))
            if dtype.kind != "f" or by_one or is_constant(x) and is_constant(y):
                total = self.apply("add", total, self.apply("mul", x, y))
            else:
                total = self._intrinsic("fmuladd", x, y, total)
        return total

    def _binary(self, name: str, a: Any, b: Any) -> Any:
        fold, *instructions = _BINARY[name]
        known = [is_constant(one) for one in (a, b)]
        if dtype_of(a) == BOOL:  # Truths add as in NumPy, and not modulo 2.
            instructions = _BINARY[{"add": "or", "mul": "and"}.get(name, name)][1:]
        if all(known):
            return flushed(fold(a, b))
        if any(known) and _changes_nothing(name, (a, b)[known[1]]):
            return (b, a)[known[1]]
        dtype = dtype_of(a)
        instruction = instructions["fi".find(dtype.kind)]
        return self.emit(
            f"{instruction} {{t}} {{0}}, {{1}}", BOOL if "cmp" in instruction else dtype, a, b
        )

    def _intrinsic(self, name: str, *x: Any, dtype: np.dtype | None = None) -> Any:
        types = [dtype_of(x[0])] if dtype is None else [dtype, dtype_of(x[0])]
        codes = (
            f"v{self.width}{'f' if one.kind == 'f' else 'i'}{8 * one.itemsize}" for one in types
        )
        name, taken = ".".join(["@llvm", name, *codes]), ", ".join([self.type(types[-1])] * len(x))
        self.definitions[name] = f"declare {self.type(types[0])} {name}({taken})"
        return self._call(name, types[0], *x)

    def _call(self, name: str, dtype: np.dtype, *x: Any) -> Any:
        given = ", ".join(f"{{t}} {{{at}}}" for at in range(len(x)))
        return self.emit(f"call {{r}} {name}({given})", dtype, *x)

    def _library(self, name: str, *x: Any) -> Any:
        """A function of the C library, which takes one lane at a time. Equal lanes share a call."""
        dtype, width = dtype_of(x[0]), self.width
        kind, scalar = self.type(dtype), TYPES[dtype]
        name, arguments = name + "f" * (scalar == "float"), "ab"[: len(x)]

        def call(lane: int) -> str:
            parts = [f"%{a}{lane} = extractelement {kind} %{a}, i32 {lane}" for a in arguments]
            given = ", ".join(f"{scalar} %{a}{lane}" for a in arguments)
            result = f"{kind} {f'%r{lane - 1}' if lane else 'undef'}, {scalar} %c{lane}, i32 {lane}"
            parts.append(f"%c{lane} = call {scalar} @{name}({given})")
            return "\n".join([*parts, f"%r{lane} = insertelement {result}"])

        def first(vector: str) -> str:
            return f"shufflevector {kind} %{vector}, {kind} undef, <{width} x i32> zeroinitializer"

        def same(result: str, vector: str) -> str:
            """Which lanes have the bits of the first. As numbers, 0 and −0 would be equal."""
            bits = self.type(np.dtype(f"u{dtype.itemsize}"))
            return f"""%{result}.first = {first(vector)}
                %{result}.x = bitcast {kind} %{vector} to {bits}
                %{result}.y = bitcast {kind} %{result}.first to {bits}
                %{result} = icmp eq {bits} %{result}.x, %{result}.y"""

        if name not in self.definitions:
            self.definitions[name] = f"""
                declare {scalar} @{name}({", ".join([scalar] * len(x))})
                define internal {kind} @lanes.{name}({", ".join(f"{kind} %{a}" for a in arguments)})
                        nounwind willreturn memory(none) {{
                    {call(0)}
                    {same("same.a", "a")}
                    {same("same.z", arguments[-1])}
                    %same = and <{width} x i1> %same.a, %same.z
                    %mask = bitcast <{width} x i1> %same to i{width}
                    %all = icmp eq i{width} %mask, -1
                    br i1 %all, label %shared, label %each
                shared:
                    %spread = {first("r0")}
                    ret {kind} %spread
                each:
                    {" ".join(map(call, range(1, width)))}
                    ret {kind} %r{width - 1}
                }}"""
        return self._call(f"@lanes.{name}", dtype, *x)

    def _bits(self, x: Any) -> Any:
        return dtype_of(x).type(8 * dtype_of(x).itemsize)

    def _unsigned(self, x: Any) -> Any:
        return self.cast(x, np.dtype(f"u{dtype_of(x).itemsize}"))

    def _quotient(self, name: str, a: Any, b: Any) -> Any:
        """Of whole numbers, by a positive constant: any other divisor could trap."""
        if not (is_constant(b) and b > 0):
            raise Unsupported("a division of whole numbers")
        if is_constant(a):
            return np.fmod(a, b) if name == "rem" else (a - np.fmod(a, b)) // b
        sign = "s" if dtype_of(a).kind == "i" else "u"
        return self.emit(f"{sign}{name} {{t}} {{0}}, {{1}}", dtype_of(a), a, b)

    def _on_div(self, a: Any, b: Any) -> Any:
        if dtype_of(a).kind != "f":
            return self._quotient("div", a, b)
        if is_constant(b) and (b == 1 or is_constant(a)):
            return a if b == 1 else flushed(a / b)
        return self.emit("fdiv {t} {0}, {1}", dtype_of(a), a, b)

    def _on_rem(self, a: Any, b: Any) -> Any:
        if dtype_of(a).kind != "f":
            return self._quotient("rem", a, b)
        return self._library("fmod", a, b)

    def _extreme(self, order: str, a: Any, b: Any) -> Any:
        if dtype_of(a).kind == "f":  # These pass NaN on, and put −0 below 0.
            return self._intrinsic("maximum" if order == "gt" else "minimum", a, b)
        return self.select(self.apply(order, a, b), a, b)

    def _on_max(self, a: Any, b: Any) -> Any:
        return self._extreme("gt", a, b)

    def _on_min(self, a: Any, b: Any) -> Any:
        return self._extreme("lt", a, b)

    def _on_fmuladd(self, a: Any, b: Any, c: Any) -> Any:
        if dtype_of(a).kind != "f":
            return self.apply("add", self.apply("mul", a, b), c)
        return self._intrinsic("fmuladd", a, b, c)

    def _on_clamp(self, low: Any, x: Any, high: Any) -> Any:
        return self._on_min(self._on_max(x, low), high)

    def _on_neg(self, x: Any) -> Any:
        if dtype_of(x).kind != "f" or is_constant(x):
            return -x if is_constant(x) else self.apply("sub", dtype_of(x).type(0), x)
        return self.emit("fneg {t} {0}", dtype_of(x), x)

    def _on_abs(self, x: Any) -> Any:
        if is_constant(x):
            return abs(x)
        if dtype_of(x).kind == "f":
            return self._intrinsic("fabs", x)
        return self._on_max(x, self._on_neg(x))

    def _on_sign(self, x: Any) -> Any:
        zero, one, minus = np.array([0, 1, -1]).astype(dtype_of(x))
        below = self.select(self.apply("lt", x, zero), minus, x)
        return self.select(self.apply("gt", x, zero), one, below)

    def _on_not(self, x: Any) -> Any:
        return self.apply("xor", x, ~dtype_of(x).type(0))

    def _on_is_finite(self, x: Any) -> Any:
        return self.apply("lt", self._on_abs(x), dtype_of(x).type(np.inf))

    def _on_round(self, x: Any, rounding_method: int) -> Any:
        return self._intrinsic("roundeven" if rounding_method else "round", x)

    def _on_square(self, x: Any) -> Any:
        return self.apply("mul", x, x)

    def _on_rsqrt(self, x: Any) -> Any:
        return self._on_integer_pow(self.apply("sqrt", x), -1)

    def _on_integer_pow(self, x: Any, y: int) -> Any:
        result = one = dtype_of(x).type(1)
        for digit in bin(abs(y))[:1:-1]:
            result, x = self.apply("mul", result, x) if digit == "1" else result, self._on_square(x)
        return self._on_div(one, result) if y < 0 else result

    def _on_select_n(self, which: Any, *cases: Any) -> Any:
        result = cases[0]
        for index, case in enumerate(cases[1:], 1):
            kind = dtype_of(which)
            chosen = which if kind == BOOL else self.apply("ge", which, kind.type(index))
            result = self.select(chosen, case, result)
        return result

    def _on_convert_element_type(self, x: Any, new_dtype: Any) -> Any:
        return self.cast(x, np.dtype(new_dtype))

    def _on_bitcast_convert_type(self, x: Any, new_dtype: Any) -> Any:
        if np.dtype(new_dtype).itemsize != dtype_of(x).itemsize:
            raise Unsupported("a cast of bits to another width")
        return self.emit("bitcast {t} {0} to {r}", np.dtype(new_dtype), x)


def _changes_nothing(name: str, constant: Any) -> bool:
    if name == "add":  # −0 + 0 is 0, so among floats only −0 leaves every number as it is.
        return (constant.dtype.kind != "f" or np.signbit(constant)) and constant == 0
    return name == "mul" and constant == 1
