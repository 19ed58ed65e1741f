"""LLVM assembly in which each number of a program is one vector, with an element for every lane.

An array is a NumPy array of *cells*: constants, `Value`s in registers, or `Stored` in memory. So
reshaping and indexing cost nothing. No instruction is written twice, and each is written in the
outermost loop in which its operands exist.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

MAX_INSTRUCTIONS = 20_000  # XLA compiles more than these sooner
BULK = 32  # cells that are worth copying as one piece of memory
LINE = 64  # bytes that the processor fetches at once
BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
TYPES = {BOOL: "i1", np.dtype(np.float32): "float", np.dtype(np.float64): "double"}
TYPES |= {np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}

Cells = np.ndarray


class Unsupported(Exception):
    """The program is too large, or has an operation that is left to XLA."""


@dataclass(eq=False, slots=True)
class Value:
    """It exists from the loop at `depth` inwards. If `uniform`, it is the same in every lane."""

    name: str
    dtype: np.dtype
    depth: int
    uniform: bool


@dataclass(eq=False, slots=True)
class Buffer(Value):
    """Memory as it is between two writes. One that a loop `carries` may be changed in place."""

    size: int
    carries: bool = False
    stale: bool = False


@dataclass(eq=False, slots=True)
class Stored:
    buffer: Buffer
    index: int


def cells(items: Sequence[Any], shape: tuple[int, ...]) -> Cells:
    return np.fromiter(items, object, len(items)).reshape(shape)


def contents(buffer: Buffer, shape: tuple[int, ...], first: int = 0) -> Cells:
    return cells([Stored(buffer, first + at) for at in range(np.prod(shape, dtype=int))], shape)


def dtype_of(cell: Any) -> np.dtype:
    return cell.buffer.dtype if isinstance(cell, Stored) else cell.dtype


def is_constant(cell: Any) -> bool:
    return isinstance(cell, np.generic)


def is_uniform(cell: Any) -> bool:
    return getattr(cell.buffer if isinstance(cell, Stored) else cell, "uniform", True)


def flushed(constant: Any) -> Any:
    """As in XLA, a number too small for all its digits, which is below 2e-308, counts as zero."""
    if constant.dtype.kind == "f" and abs(constant) < np.finfo(constant.dtype).tiny:
        return constant * 0
    return constant


class Assembly:
    """The body of one function. A cell that is None has no defined content.

    Small buffers are on the stack, where LLVM can turn them into registers. The others lie in
    `%workspace`, which has `workspace` bytes.
    """

    def __init__(self, width: int) -> None:
        self.width, self._numbers, self._places = width, count(), count()
        self.allocations: list[str] = []
        self.workspace = 0
        self.definitions = {
            "memmove": "declare ptr @memmove(ptr, ptr, i64)",
            "memset": "declare ptr @memset(ptr, i32, i64)",
        }
        self.levels: list[tuple[list[str], dict[Any, Value]]] = [([], {})]

    def type(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {TYPES[dtype]}>"

    def emit(self, template: str, dtype: np.dtype, *operands: Any) -> Value:
        """An instruction. `{t}` is the first operand's type, and `{r}` that of the result."""
        names, depth, uniform = [], 0, True
        for cell in operands:
            if isinstance(cell, Stored):
                cell = self.load(cell.buffer, cell.buffer, cell.index)
            if isinstance(cell, Value):
                depth, uniform = max(depth, cell.depth), uniform and cell.uniform
            names.append(self._text(cell))
        (lines, known), key = self.levels[depth], (template, dtype, *names)
        if (value := known.get(key)) is None:
            value = known[key] = Value(self._name(), dtype, depth, uniform)
            text = template.format(*names, t=self.type(dtype_of(operands[0])), r=self.type(dtype))
            lines.append(f"{value.name} = {text}")
        return value

    def load(self, buffer: Buffer, address: Value, index: int) -> Value:
        self._readable(buffer)
        (lines, known), key = self.levels[address.depth], (address, index)
        if key not in known:
            known[key] = Value(self._name(), buffer.dtype, address.depth, buffer.uniform)
            place = self._place(lines, address, index)
            lines.append(
                f"{known[key].name} = load {self.type(buffer.dtype)}, ptr {place}, align 1"
            )
        return known[key]

    def address(self, buffer: Buffer, row: Any, size: int) -> Value:
        """Where a row of this size begins in a buffer, for a uniform number of the row."""
        scalar = self.emit("extractelement {t} {0}, i32 0", INDEX, row)
        step = f"getelementptr [{size} x {self.type(buffer.dtype)}], ptr {{0}}, i64 {{1}}"
        return replace(self.emit(step, buffer.dtype, buffer, scalar), depth=len(self.levels) - 1)

    def in_memory(self, array: Cells, dtype: np.dtype) -> Buffer:
        """A buffer that holds just this array."""
        first = self._stretch(array)
        whole = first and first.buffer.size == array.size
        return first.buffer if first and whole else self.allocate(array, dtype)

    def allocate(self, array: Cells, dtype: np.dtype, carries: bool = False) -> Buffer:
        """A new buffer. Unless it `carries`, it is filled in the outermost loop that can."""
        sources = (cell.buffer if isinstance(cell, Stored) else cell for cell in array.flat)
        depth = max((one.depth for one in sources if isinstance(one, Value)), default=0)
        depth, uniform = (
            len(self.levels) - 1 if carries else depth,
            all(map(is_uniform, array.flat)),
        )
        buffer = Buffer(self._name(), dtype, depth, uniform, array.size, carries)
        self.allocations.append(f"{buffer.name} = {self._room(array.size, dtype)}")
        self.store(buffer, array)
        return buffer

    def store(self, address: Value, array: Cells, first: int = 0) -> None:
        lines, kind = self.levels[address.depth][0], self.type(address.dtype)
        if array.size > BULK and address.dtype != BOOL:
            place, size = (
                self._place(lines, address, first),
                array.size * self.width * address.dtype.itemsize,
            )
            if source := self._stretch(array):
                origin = self._place(lines, self._readable(source.buffer), source.index)
                return lines.append(f"call ptr @memmove(ptr {place}, ptr {origin}, i64 {size})")
            if all(is_constant(cell) and not any(cell.tobytes()) for cell in array.flat):
                return lines.append(f"call ptr @memset(ptr {place}, i32 0, i64 {size})")
        for index, cell in enumerate(self.loaded(array).flat):
            if cell is not None:
                place = self._place(lines, address, first + index)
                lines.append(f"store {kind} {self._text(cell)}, ptr {place}, align 1")

    def loaded(self, array: Cells) -> Cells:
        """The same cells, no longer depending on memory."""
        items = [
            self.load(one.buffer, one.buffer, one.index) if isinstance(one, Stored) else one
            for one in array.flat
        ]
        return cells(items, array.shape)

    def loop(
        self,
        start: list[Cells],
        dtypes: list[np.dtype],
        test: Callable[[list[Cells]], Any],
        body: Callable[[list[Cells]], list[Cells]],
    ) -> list[Cells]:
        """Apply `body` to each lane for as long as its `test` holds."""
        # Integers are taken to be counters that all lanes share, until the body shows otherwise.
        shared = [
            dtype.kind in "iu" and all(map(is_uniform, x.flat))
            for x, dtype in zip(start, dtypes, strict=True)
        ]
        while True:
            outer = [self.allocate(*pair, True) for pair in zip(start, dtypes, strict=True)]
            outer = [replace(one, uniform=u) for one, u in zip(outer, shared, strict=True)]
            inner = [replace(one, depth=len(self.levels)) for one in outer]
            label = self._name()[1:]
            self.levels.append((lines := [f"br label %{label}.test", f"{label}.test:"], {}))
            now = [contents(one, x.shape) for one, x in zip(inner, start, strict=True)]
            going = test(now)
            for buffer in inner:  # The last test must leave the loop's results as they are.
                self._readable(buffer)
            mask = self.emit(f"bitcast {{t}} {{0}} to i{self.width}", BOOL, going).name
            lines.append(f"%{label} = icmp ne i{self.width} {mask}, 0")
            lines += [f"br i1 %{label}, label %{label}.body, label %{label}.end", f"{label}.body:"]
            new = body(now)
            holds = [
                was and is_uniform(going) and all(map(is_uniform, x.flat))
                for was, x in zip(shared, new, strict=True)
            ]
            if holds == shared:
                break
            shared = holds
            self.levels.pop()
        changed = [
            (buffer, self.loaded(x if is_uniform(going) else self.choose(going, x, old)))
            for buffer, x, old in zip(inner, new, now, strict=True)
            if not (is_uniform(going) and self._lies_in(x, buffer))
        ]
        for buffer, x in changed:
            self.store(buffer, x)
        lines += [f"br label %{label}.test", f"{label}.end:"]
        self.levels.pop()
        self.levels[-1][0].extend(lines)
        ends = zip(outer, start, strict=True)
        return [contents(replace(one, carries=False), x.shape) for one, x in ends]

    def select(self, condition: Any, yes: Any, no: Any) -> Any:
        if is_constant(condition) or yes is no:
            return yes if yes is no or condition else no
        dtype = dtype_of(no if yes is None else yes)
        return self.emit("select {t} {0}, {r} {1}, {r} {2}", dtype, condition, yes, no)

    def choose(self, condition: Any, yes: Cells, no: Cells) -> Cells:
        pairs = zip(yes.flat, no.flat, strict=True)
        return cells([self.select(condition, *pair) for pair in pairs], yes.shape)

    def _room(self, size: int, dtype: np.dtype) -> str:
        if size <= BULK:
            return f"alloca [{size} x {self.type(dtype)}]"
        offset = self.workspace
        self.workspace += -(-size * self.width * dtype.itemsize // LINE) * LINE
        return f"getelementptr i8, ptr %workspace, i64 {offset}"

    def _readable(self, buffer: Buffer) -> Buffer:
        if buffer.stale:
            raise Unsupported("an array is read after it was changed in place")
        return buffer

    def _name(self) -> str:
        if (number := next(self._numbers)) > MAX_INSTRUCTIONS:
            raise Unsupported("too many instructions")
        return f"%v{number}"

    def _text(self, cell: Any) -> str:
        if isinstance(cell, Value) or cell is None:
            return cell.name if cell else "undef"
        digits = "0x" + struct.pack(">d", cell).hex() if cell.dtype.kind == "f" else int(cell)
        return f"splat ({TYPES[cell.dtype]} {digits})"

    def _place(self, lines: list[str], address: Value, index: int) -> str:
        if not index:
            return address.name
        name, kind = f"%p{next(self._places)}", self.type(address.dtype)
        lines.append(f"{name} = getelementptr {kind}, ptr {address.name}, i64 {index}")
        return name

    def _lies_in(self, array: Cells, buffer: Buffer) -> bool:
        """Whether the memory of this buffer holds the array now."""
        first = self._stretch(array)
        return first is not None and self._readable(first.buffer).name == buffer.name

    def _stretch(self, array: Cells) -> Stored | None:
        """The first cell, if all lie one after another in memory."""
        first = next(array.flat, None)
        if isinstance(first, Stored) and all(
            isinstance(cell, Stored) and cell.buffer is first.buffer and cell.index == at
            for at, cell in enumerate(array.flat, first.index)
        ):
            return first
        return None
