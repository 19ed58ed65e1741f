"""Reading and writing parts of arrays, at places that may differ from lane to lane."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jax import lax

from evodyn._numerics.native.arithmetic import Arithmetic
from evodyn._numerics.native.assembly import INDEX, Cells, cells, contents, is_constant, is_uniform


class Indexing(Arithmetic):
    """As in XLA, a window that would stick out of its array is moved back inside."""

    def window(self, x: Cells, dtype: np.dtype, starts: list[Any], sizes: tuple[int, ...]) -> Cells:
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            x, start = np.moveaxis(x, axis, 0), self._clamped(start, x.shape[axis] - size)
            if is_constant(start):
                x = x[int(start) : int(start) + size]
            elif is_uniform(start):
                buffer, count = self.in_memory(x, dtype), x[:size].size
                address = self.address(buffer, start, count // size)
                x = cells([self.load(buffer, address, at) for at in range(count)], x[:size].shape)
            else:
                x = self._among(start, [x[at : at + size] for at in range(len(x) - size + 1)])
            x = np.moveaxis(x, 0, axis)
        return x

    def updated(self, x: Cells, dtype: np.dtype, part: Cells, starts: list[Any]) -> Cells:
        rooms = np.subtract(x.shape, part.shape)
        starts = list(map(self._clamped, starts, rooms))
        if not (open_ := [at for at, one in enumerate(starts) if not is_constant(one)]):
            x = x.copy()
            x[(*(slice(a, a + n) for a, n in zip(starts, part.shape, strict=True)), ...)] = part
            return x
        axis, start = open_[0], starts[open_[0]]
        if not is_uniform(start) or rooms[1:].any():
            each = ([*starts[:axis], at, *starts[axis + 1 :]] for at in np.arange(rooms[axis] + 1))
            return self._among(start, [self.updated(x, dtype, part, one) for one in each])
        part, buffer = self.loaded(part), self.in_memory(x, dtype)
        if not (buffer.carries and buffer.depth == len(self.levels) - 1):
            buffer = self.allocate(x, dtype, True)
        self.store(self.address(buffer, start, x[:1].size), part)
        changed = replace(buffer, uniform=buffer.uniform and all(map(is_uniform, part.flat)))
        buffer.stale = True
        return contents(changed, x.shape)

    def gather(self, x: Cells, dtype: np.dtype, indices: Cells, params: dict[str, Any]) -> Cells:
        dims, sizes, parts = params["dimension_numbers"], params["slice_sizes"], []
        pairs = dims.operand_batching_dims, dims.start_indices_batching_dims
        for starts, inside in self._starts(x, indices, dims.start_index_map, pairs, sizes):
            parts.append(self.window(x, dtype, starts, sizes))
            if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
                filler = cells([dtype.type(params["fill_value"])] * parts[-1].size, sizes)
                parts[-1] = self.choose(inside, parts[-1], filler)
        kept = np.delete(sizes, [*dims.collapsed_slice_dims, *pairs[0]]).tolist()
        joined = np.array(parts, object).reshape([*indices.shape[:-1], *kept])
        return np.moveaxis(joined, range(indices.ndim - 1, joined.ndim), dims.offset_dims)

    def scatter(
        self,
        x: Cells,
        dtype: np.dtype,
        indices: Cells,
        new: Cells,
        params: Any,
        join: Callable[..., Cells],
    ) -> Cells:
        dims = params["dimension_numbers"]
        pairs = dims.operand_batching_dims, dims.scatter_indices_batching_dims
        new = np.moveaxis(new, dims.update_window_dims, range(indices.ndim - 1, new.ndim))
        lengths, flat = iter(new.shape[indices.ndim - 1 :]), (*dims.inserted_window_dims, *pairs[0])
        sizes = tuple(1 if axis in flat else next(lengths) for axis in range(x.ndim))
        places = self._starts(x, indices, dims.scatter_dims_to_operand_dims, pairs, sizes)
        for (starts, inside), part in zip(places, new.reshape(-1, *sizes), strict=True):
            old = self.window(x, dtype, starts, sizes)
            inside = np.True_ if params["mode"] == lax.GatherScatterMode.CLIP else inside
            x = self.updated(x, dtype, self.choose(inside, join(old, part), old), starts)
        return x

    def _starts(
        self, x: Cells, indices: Cells, axes: Any, batched: Any, sizes: tuple[int, ...]
    ) -> Iterator[tuple[list[Any], Any]]:
        """Where each window starts, and whether it lies inside the array."""
        for position in np.ndindex(indices.shape[:-1]):
            starts, inside = [np.int64(0)] * x.ndim, np.True_
            for axis, source in zip(*batched, strict=True):
                starts[axis] = np.int64(position[source])
            for axis, start in zip(axes, indices[position], strict=True):
                starts[axis] = self.cast(start, INDEX)
                for order, end in ("ge", 0), ("le", x.shape[axis] - sizes[axis]):
                    inside = self.apply(
                        "and", inside, self.apply(order, starts[axis], np.int64(end))
                    )
            yield starts, inside

    def _clamped(self, start: Any, room: Any) -> Any:
        if not room:
            return np.int64(0)
        return self.apply("clamp", np.int64(0), self.cast(start, INDEX), np.int64(room))

    def _among(self, index: Any, options: list[Cells]) -> Cells:
        result = options[0]
        for at, option in enumerate(options[1:], 1):
            result = self.choose(self.apply("eq", index, np.int64(at)), option, result)
        return result
