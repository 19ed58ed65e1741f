"""A survey: maps over two axes, curves over one, and a row of maps over three."""

from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from evodyn._errors import ModelError
from evodyn._figures import style
from evodyn._files.record import Record

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

MAX_PANELS, MAX_LABELS = 9, 20
# Points without a value, shown in colours that no scale uses.
APART = {"extinct": style.PALE, "unbounded": style.PURPLE, "unresolved": style.GREY}
APART["failed"] = style.INK
_PALETTE = (*style.COLOURS[:-1], style.YELLOW)


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    record = Record(result)
    axes = [name for name in record.parsed("over", []) if result.sizes.get(name, 0) > 1]
    axes = axes or [name for name in record.parsed("over", []) if result.sizes.get(name)][:1]
    crowded = len(axes) == 3 and (ax is not None or result.sizes[axes[2]] > MAX_PANELS)
    if not axes or len(axes) > 3 or crowded:
        raise ModelError(
            f"A figure has room for one or two of a survey's axes, and this has {len(axes)}."
            + (f" Choose a slice, as in result.isel({axes[-1]}=0)." if axes else "")
        )
    single = [name for name in record.parsed("over", []) if name in result.dims]
    data = result.squeeze([name for name in single if name not in axes]).sortby(axes)
    apart, shown = _apart(record, data, axes), _shown(record, data, axes)
    if len(axes) == 3:
        name, field = next(iter(shown.items()))
        titles = [f"{name}, {_label(record, axes[2])} = {v:.4g}" for v in data[axes[2]].values]
        layers = [(t, field.values[..., i], apart[..., i], field) for i, t in enumerate(titles)]
    else:
        layers = [(name, field.values, apart, field) for name, field in shown.items()]
    columns = 1 if len(axes) == 1 else _columns(len(layers))
    rows = ceil(len(layers) / columns)
    size = (6.0, 1 + 1.4 * rows) if len(axes) == 1 else (4.3 * columns + 0.8, 3.4 * rows + 0.2)
    figure, panels = style.panels(ax, rows, columns, size=size, sharex=len(axes) == 1)
    for panel, (title, values, marks, field) in zip(panels, layers, strict=False):
        grid = [data[name].values for name in axes[:2]]
        if len(axes) == 1:
            handles = _curve(panel, grid[0], values, marks)
            panel.set_ylabel(title)
        else:
            handles = _map(panel, grid, values, marks, field.values[apart == ""])
            panel.set_ylabel(_label(record, axes[1]))
            style.heading(panel, title)
        if len(axes) > 1 or panel is panels[-1]:
            panel.set_xlabel(_label(record, axes[0]))
        for scale, axis in zip((panel.set_xscale, panel.set_yscale), grid, strict=False):
            scale("log" if _geometric(axis) else "linear")
        if panel is panels[0] and len(panels) > 1 and handles:
            place = {"loc": "outside lower center", "ncols": 3 * columns, "frameon": False}
            figure.legend(handles=handles, fontsize="small", **place)
        elif panel is panels[0] or _is_categorical(values) and len(axes) == 2:
            _key(panel, handles, below=len(axes) > 1 and not _is_categorical(values))
    for panel in panels[len(layers) :]:
        panel.remove()
    return figure


def _columns(maps: int) -> int:
    """Up to three maps stand side by side, but four make a square."""
    return 2 if maps == 4 else min(maps, 3)


def _label(record: Record, name: str) -> str:
    return style.symbol(name, record.declared(name))


def _is_categorical(values: np.ndarray) -> bool:
    return values.dtype.kind in "bOU"


def _apart(record: Record, data: "Dataset", axes: list[str]) -> np.ndarray:
    """Why each point has no value, or ""."""
    marks = np.full([data.sizes[name] for name in axes], "", "U10")
    failed = record.parsed("failure_fields", ["failed"])[0]
    for name in dict.fromkeys(
        ["kind", record.own("kind"), "extinct", record.own("extinct"), failed]
    ):
        if name in data and set(data[name].dims) == set(axes):
            values = data[name].transpose(*axes).values
            if values.dtype.kind in "OU":
                marks = np.where(np.isin(values, list(APART)), values, marks)
            elif not name.startswith("kind"):
                marks[values == 1] = name.rstrip("_")
    return marks


def _shown(record: Record, data: "Dataset", axes: list[str]) -> dict[str, "DataArray"]:
    """The variables worth a panel, by title: labels first, and no errors."""
    hidden = record.parsed("failure_fields", [])
    measured = record.parsed("measured", [])
    names = [name for name in measured if name in data]
    picked = len(names) < len(measured)  # by the user, who then wants to see each
    names = names or [str(name) for name in data.data_vars if name not in hidden] or hidden[:1]
    built_in = data.attrs.get("measure") != "custom"
    fields = {}
    for name in names:
        if name not in data or not set(axes) <= set(data[name].dims):
            continue
        field = data[name].transpose(*axes, ...)
        for index in np.ndindex(field.shape[len(axes) :]):
            fields[f"{name}{list(index) or ''}"] = field[(..., *index)]

    def minor(name: str) -> bool:
        if not built_in:
            return name.partition("[")[0].removesuffix("_error") in names and "_error" in name
        varied = name.startswith("lyapunov") and (fields[name] > 0).any()
        return not (varied or name.startswith(("kind", "mean_", "cv_")))

    chosen = [name for name in fields if picked or not minor(name)] or list(fields)
    if not chosen:
        raise ModelError("This survey has no variable left to draw.")
    chosen.sort(
        key=lambda name: (fields[name].dtype.kind not in "OU", built_in and "cv_" not in name)
    )
    return {_title(name, record, built_in): fields[name] for name in chosen[:MAX_PANELS]}


def _title(name: str, record: Record, built_in: bool) -> str:
    head, _, species = name.partition("_")
    if built_in and species in record.species:
        words = {"mean": "mean", "cv": "CV of", "error": "error of mean"}.get(head, head)
        return f"{words} {style.symbol(species)}"
    known = {"kind": "attractor", "lyapunov": "Lyapunov exponent"}
    return known.get(head, style.literal(name)) if built_in else style.literal(name)


def _geometric(axis: np.ndarray) -> bool:
    if len(axis) < 3 or not 0 < 10 * axis[0] <= axis[-1]:
        return False
    steps = np.diff(axis)
    ratios = np.diff(np.log(axis))
    return bool(ratios.std() / ratios.mean() < 0.5 * steps.std() / steps.mean())


def _edges(axis: np.ndarray) -> np.ndarray:
    if _geometric(axis):
        return np.exp(_midway(np.log(axis)))
    return _midway(axis)


def _midway(axis: np.ndarray) -> np.ndarray:
    inner = (axis[1:] + axis[:-1]) / 2
    return np.concatenate([[2 * axis[0] - inner[0]], inner, [2 * axis[-1] - inner[-1]]])


def _colours(labels: np.ndarray) -> dict[str, Any]:
    """A colour for each label. Kinds of attractor have the same ones in every figure."""
    present = set(np.unique(labels.astype(str))) - {""}
    fixed = {**style.KIND_COLOURS, **APART}
    colours: dict[str, Any] = {name: fixed[name] for name in fixed if name in present}
    spare: list[Any] = [one for one in _PALETTE if one not in colours.values()]
    others = sorted(present - set(colours))
    if len(others) > len(spare):
        spare = list(style.mpl.colormaps["turbo"](np.linspace(0.05, 0.95, len(others))))
    return {**dict(zip(others, spare, strict=False)), **colours}


def _patches(colours: dict[str, Any]) -> list[Patch]:
    return [Patch(facecolor=c, label=style.literal(name[:30])) for name, c in colours.items()]


def _map(
    ax: Axes, grid: list[np.ndarray], values: np.ndarray, marks: np.ndarray, whole: np.ndarray
) -> list[Patch]:
    """One map. Its scale of colours spans `whole`, so that it suits other slices too."""
    if not all(np.isfinite(axis).all() for axis in grid):
        raise ModelError("An axis has an infinite value. Leave it out, as with result.isel().")
    edges = [_edges(axis) for axis in grid]
    if _is_categorical(values):
        labels = np.where(marks == "", values.astype(str), marks)
        colours = _colours(np.append(whole.astype(str), marks))
    else:
        finite = whole[np.isfinite(whole)]
        low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
        scale = Normalize(low, high)
        palette = style.SEQUENTIAL
        if 0 < 1e3 * low < high and np.median(finite) > 1e-4 * high:
            scale = LogNorm(low, high)
        elif low < -1e-6 * high and high > -1e-6 * low:
            reach = max(np.percentile(np.abs(finite), 99), min(-low, high))
            scale = Normalize(-reach, reach)
            palette = f"{style.DIVERGING}_r"
        cells = np.ma.masked_where((marks != "") | ~np.isfinite(values), values)
        mesh = ax.pcolormesh(*edges, cells.T, norm=scale, cmap=palette, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, pad=0.02)  # pyright: ignore
        labels = marks
        colours = _colours(marks)
    if colours:
        codes = np.full(labels.shape, np.nan)
        for code, name in enumerate(colours):
            codes[labels == name] = code
        palette = ListedColormap(list(colours.values()))
        top = len(colours) - 0.5
        ax.pcolormesh(*edges, codes.T, cmap=palette, vmin=-0.5, vmax=top, rasterized=True)
    return _patches(colours)[:MAX_LABELS]


def _curve(ax: Axes, axis: np.ndarray, values: np.ndarray, marks: np.ndarray) -> list[Patch]:
    shaded = _colours(marks)
    if _is_categorical(values):
        labels = np.where(marks == "failed", marks, values.astype(str))
        colours = _colours(labels)
        for row, (name, colour) in enumerate(colours.items()):
            at = axis[labels == name]
            ax.plot(at, np.full(len(at), row), "|", color=colour, markersize=8, markeredgewidth=2)
        ax.set_yticks(range(len(colours)), [style.literal(name[:30]) for name in colours])
        ax.set_ylim(-0.6, max(len(colours), 1) - 0.4)
        return _patches(shaded)
    marker = "o" if len(axis) <= 60 else "."
    cells = np.where(marks == "", values, np.nan)
    ax.plot(axis, cells, color=style.BLUE, marker=marker, markersize=3, linewidth=1)
    if len(axis) > 1 and np.isfinite(axis).all():
        edges = _edges(axis)
        for name, colour in shaded.items():
            turns = edges[np.flatnonzero(np.diff(np.pad(marks == name, 1)))]
            for begin, end in turns.reshape(-1, 2):
                ax.axvspan(begin, end, color=colour, linewidth=0)
    return _patches(shaded)


def _key(ax: Axes, handles: list[Patch], below: bool) -> None:
    """A colour bar takes the place beside a map, so its key goes above."""
    if handles and below:
        options = {"frameon": False, "fontsize": "small", "borderaxespad": 0, "columnspacing": 1}
        ax.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, **options)
    elif handles:
        style.legend(ax, handles)
