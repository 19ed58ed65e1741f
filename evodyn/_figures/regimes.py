"""The two-parameter diagram of outcomes: filled regions, and the curves between them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage
from scipy.spatial import KDTree

from evodyn._errors import ModelError
from evodyn._figures import style
from evodyn._files.record import Record

if TYPE_CHECKING:
    from xarray import Dataset

PIXELS = 480  # across the plane, so that the edge of a fill lies under its curve
MOST_KEYS = 14
_FILLS = {
    "css": style.BLUE,
    "branching": style.VERMILION,
    "neutral": style.GREEN,
    "extinct": style.GREY,
    "undecided": "#FFFFFF",
}
_SPARE = (
    style.ORANGE,
    style.PURPLE,
    style.GREEN,
    style.YELLOW,
    style.SKY,
    style.VERMILION,
    "#7B5EA7",
)
_LINES: dict[str, tuple[str, Any]] = {
    "branching": (style.INK, "-"),
    "fold": ("#A03000", "-"),
    "bound": ("#00466E", "-"),
    "extinction": (style.INK, (0, (6, 1.5))),
    "kind": (style.INK, (0, (1, 1.3))),
    "global-stability": (style.INK, (0, (5, 1.3, 1, 1.3))),
    "invadability": ("#6E3A82", "-"),
    "convergence": ("#005C43", "-"),
    "jump": ("#6E3A82", (0, (3, 1.5))),
}
_WORDS = {"kind": "attractor changes", "global-stability": "distant invader"}


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    record = Record(result)
    names = record.parsed("over", [])
    if any(result.sizes.get(name, 0) < 2 for name in names):
        raise ModelError("A diagram of regimes needs two or more values of both parameters.")
    figure, ax = style.canvas(ax, (7.8, 4.6))
    axes = [result[name].values for name in names]
    places = np.stack([record[f"boundary_{name}"].values for name in names], -1)
    banks = np.stack([_own(record, names, side) for side in ("left", "right")], -1)
    curves = [
        (xy[kept], b[kept])
        for xy, b in zip(places, banks, strict=True)
        if (kept := b[:, 0] >= 0).any()
    ]
    pixels = [np.linspace(axis[0], axis[-1], PIXELS) for axis in axes]
    regions = _raster(record["in_region"].transpose(*names).values, axes, pixels, curves)
    keys = _fill(ax, record, pixels, regions)
    for kind, (points, _) in zip(record["boundary_kind"].values.tolist(), curves, strict=True):
        colour, dashes = _LINES.get(kind, (style.INK, "-"))
        look: dict[str, Any] = {"color": colour, "linestyle": dashes, "linewidth": 1.4}
        ax.plot(*points.T, marker="." if len(points) == 1 else "", markersize=3, **look)
        keys.append(Line2D([], [], label=style.literal(_WORDS.get(kind, kind)), **look))
    if (undecided := np.nonzero(record["undecided"].transpose(*names).values))[0].size:
        x, y = (axis[at] for axis, at in zip(axes, undecided, strict=True))
        ax.plot(
            x, y, "x", color=style.GREY, markersize=3, markeredgewidth=0.6, label="undecided point"
        )
    labels = [style.symbol(name, record.declared(name)) for name in names]
    limits = [(axis.min(), axis.max()) for axis in axes]
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=limits[0], ylim=limits[1])
    ax.spines[:].set_visible(True)
    style.legend(ax, keys)
    return figure


def _own(record: Record, names: list[str], field: str) -> np.ndarray:
    """A field of the boundaries, which gives way to a parameter of the same name."""
    return record[f"boundary_{field}" + "_" * (field in names)].values


def _raster(
    grid: np.ndarray,
    axes: list[np.ndarray],
    pixels: list[np.ndarray],
    curves: list[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """The region of each pixel: that on its side of a curve nearby, or else of the nearest node."""
    origin, cell = np.transpose([(axis[0], axis[1] - axis[0]) for axis in axes])
    where = (np.stack(np.meshgrid(*pixels, indexing="ij"), -1) - origin) / cell
    regions = grid[tuple(np.moveaxis(np.rint(where).astype(int), -1, 0))]
    points, ways, sides = [], [], []
    for places, banks in curves:
        if len(places) > 1:
            along, steps = np.arange(0.02, len(places) - 1, 0.04), (places - origin) / cell
            way = np.diff(steps, axis=0)[along.astype(int)]
            points.append(steps[along.astype(int)] + way * (along % 1)[:, None])
            ways.append(way)
            sides.append(banks[np.rint(along).astype(int)])
    if points:
        point, way, side = map(np.concatenate, (points, ways, sides))
        distance, nearest = KDTree(point).query(where, distance_upper_bound=0.75)
        near = np.isfinite(distance)
        at = np.asarray(nearest)[near]
        offset = where[near] - point[at]
        right = way[at, 0] * offset[:, 1] < way[at, 1] * offset[:, 0]
        regions[near] = side[at, right.astype(int)]
    return regions


def _fill(ax: Axes, record: Record, pixels: list[np.ndarray], regions: np.ndarray) -> list[Any]:
    """Fill and label each region, and return the keys. Regions of one regime are shades of a hue."""
    regimes, texts = (
        record[name].values.tolist() for name in ("region_regime", "region_description")
    )
    areas = np.bincount(regions.ravel(), minlength=len(regimes))
    shown = [int(one) for one in np.argsort(-areas, kind="stable") if areas[one] > 5]
    hues = {regimes[one]: _FILLS.get(regimes[one]) for one in shown}
    spare = [one for one in _SPARE if one not in hues.values()]
    for index, regime in enumerate([regime for regime, hue in hues.items() if not hue]):
        hues[regime] = spare[index % len(spare)]
    # What holds everywhere tells no region from another.
    endings = {texts[one].rpartition("; ")[2] for one in shown if "; " in texts[one]}
    ending, keys = f"; {endings.pop()}" if len(endings) == 1 else "", []
    for regime, hue in hues.items():
        alike = [one for one in shown if regimes[one] == regime]
        strengths = np.linspace(0.2, 0.65, len(alike)) if len(alike) > 1 else [0.4]
        for region, strength in zip(alike, strengths, strict=True):
            colour, inside = 1 - strength * (1 - np.array(to_rgb(str(hue)))), regions == region
            # A fill overlaps the next a little, or a printer would show a seam between them.
            soft = ndimage.uniform_filter(inside.astype(float), 3)
            ax.contourf(*pixels, soft.T, [0.3, 2], colors=[colour])
            text = _pretty(record, texts[region].removesuffix(ending))
            _label(ax, pixels, inside, [text, _pretty(record, regime.replace("+", " + "))])
            if region in shown[:MOST_KEYS]:
                keys.append(
                    Patch(facecolor=colour, edgecolor=style.GREY, linewidth=0.4, label=text)
                )
    return keys


def _pretty(record: Record, description: str) -> str:
    """A description with the traits' symbols, and the attractor on a line of its own."""
    symbols = {name: style.symbol(name, record.declared(name)) for name in record.traits}
    words = symbols | {"css": "CSS", "css;": "CSS;", "garden-of-eden": "Garden of Eden"}
    words |= {"garden-of-eden;": "Garden of Eden;", "none": "no strategy"}
    text = " ".join(words.get(word) or style.literal(word) for word in description.split(" "))
    return text.replace("; ", "\n").replace(" + ", " +\n" if len(description) > 44 else " + ")


def _label(ax: Axes, pixels: list[np.ndarray], inside: np.ndarray, texts: list[str]) -> None:
    """Write the first of these texts that fits, where the region is widest."""
    room = ax.get_window_extent().size / PIXELS * [0.8, 1]  # the key will take some of the width
    for text in [form for one in texts for form in (one, one.replace(" + ", " +\n"))]:
        label = ax.text(0, 0, text, ha="center", va="center", fontsize="small", in_layout=False)
        size = np.ceil(label.get_window_extent().size / room).astype(int) + 4
        fits = ndimage.minimum_filter(inside, size, mode="constant", cval=False)
        if fits.any():
            depth = np.asarray(ndimage.distance_transform_edt(fits))
            deepest = np.argwhere(depth >= 0.9 * depth.max())
            i, j = deepest[np.abs(deepest - deepest.mean(axis=0)).sum(axis=1).argmin()]
            label.set_position((pixels[0][i], pixels[1][j]))
            return
        label.remove()
