"""The two-parameter diagram of outcomes: filled regions, and the curves between them."""

from math import ceil
from string import ascii_uppercase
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
LETTERS = ascii_uppercase[:16]  # for the largest of the regions that have no room for words
WIDTH, HEIGHT, ROW = 5.6, 4.5, 0.19  # in inches: of the diagram, and of a line of its key
_FILLS = {
    "css": style.BLUE,
    "branching": style.VERMILION,
    "invadable": style.VIOLET,
    "no-gradient": style.YELLOW,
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
    style.VIOLET,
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
    ours = ax is None
    figure, ax = style.canvas(ax, (WIDTH, HEIGHT))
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
    labels = [style.symbol(name, record.declared(name)) for name in names]
    limits = [(axis.min(), axis.max()) for axis in axes]
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=limits[0], ylim=limits[1])
    ax.spines[:].set_visible(True)
    patches = _fill(ax, record, pixels, regions)
    lines = {}
    for kind, (points, _) in zip(record["boundary_kind"].values.tolist(), curves, strict=True):
        colour, dashes = _LINES.get(kind, (style.INK, "-"))
        look: dict[str, Any] = {"color": colour, "linestyle": dashes, "linewidth": 1.1}
        ax.plot(*points.T, marker="." if len(points) == 1 else "", markersize=2, **look)
        lines[kind] = Line2D([], [], label=style.literal(_WORDS.get(kind) or kind), **look)
    if (undecided := np.nonzero(record["undecided"].transpose(*names).values))[0].size:
        x, y = (axis[at] for axis, at in zip(axes, undecided, strict=True))
        look = {"color": style.GREY, "markersize": 4, "markeredgewidth": 0.7, "clip_on": False}
        (lines["undecided"],) = ax.plot(x, y, "x", label="undecided point", **look)
    if ours:
        _key(figure, patches, list(lines.values()))
    else:
        style.legend(ax, [*patches, *lines.values()])
    return figure


def _key(figure: Figure, patches: list[Patch], lines: list[Line2D]) -> None:
    """The curves above the diagram and the lettered regions below it. The figure grows to fit."""
    look: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1.2}
    if lines:
        figure.legend(handles=lines, loc="outside upper center", ncols=4, **look)
    rows = ceil(len(lines) / 4)
    width = WIDTH
    if patches:
        columns = 2 if max(len(str(one.get_label())) for one in patches) < 40 else 1
        key = figure.legend(handles=patches, loc="outside lower center", ncols=columns, **look)
        rows += ceil(len(patches) / columns)
        width = max(WIDTH, key.get_window_extent().width / figure.dpi + 0.2)
    figure.set_size_inches(width, HEIGHT + ROW * rows)


def _own(record: Record, names: list[str], field: str) -> np.ndarray:
    """A field of the boundaries, which gives way to a parameter of the same name."""
    return record[f"boundary_{field}_" if field in names else f"boundary_{field}"].values


def _raster(
    grid: np.ndarray,
    axes: list[np.ndarray],
    pixels: list[np.ndarray],
    curves: list[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """The region of each pixel: that on its side of a curve nearby, or else of the nearest node."""
    origin, cell = np.transpose([(axis[0], axis[1] - axis[0]) for axis in axes])
    where = (np.stack(np.meshgrid(*pixels, indexing="ij"), -1) - origin) / cell
    pixel = where[1, 1]
    regions = grid[tuple(np.moveaxis(np.rint(where).astype(int), -1, 0))]
    points = []
    ways = []
    sides = []
    steady = []
    for places, banks in curves:
        if len(places) > 1:
            steps = (places - origin) / cell
            counts = (2 * np.abs(np.diff(steps, axis=0) / pixel).sum(axis=1)).astype(int) + 1
            along = np.concatenate([at + (np.arange(n) + 0.5) / n for at, n in enumerate(counts)])
            first = along.astype(int)
            ways.append(np.diff(steps, axis=0)[first])
            points.append(steps[first] + ways[-1] * (along % 1)[:, None])
            sides.append(banks[np.rint(along).astype(int)])
            steady.append((banks[first] == banks[first + 1]).all(axis=1))
    if not points:
        return regions
    point, way, side, same = map(np.concatenate, (points, ways, sides, steady))
    distance, nearest = KDTree(point).query(where, distance_upper_bound=0.75)
    near = np.isfinite(distance)
    at = np.asarray(nearest)[near]
    offset = where[near] - point[at]
    right = way[at, 0] * offset[:, 1] < way[at, 1] * offset[:, 0]
    regions[near] = side[at, right.astype(int)]
    # Where another curve crosses it, a curve does not tell what lies beside it.
    unsure = near.copy()
    walls = np.zeros_like(near)
    unsure[near] = ~same[at]
    walls[tuple(np.rint(point / pixel).astype(int).clip(0, PIXELS - 1).T)] = True
    known = np.where(unsure | walls, -1, regions)
    cross = ndimage.generate_binary_structure(2, 1)
    while True:
        grown = np.asarray(ndimage.grey_dilation(known, footprint=cross))
        if not (reached := (known < 0) & (grown >= 0) & ~walls).any():
            return np.where(known < 0, regions, known)
        known[reached] = grown[reached]


def _fill(ax: Axes, record: Record, pixels: list[np.ndarray], regions: np.ndarray) -> list[Patch]:
    """Fill and label the regions, and return the key. Those of one regime are shades of a hue."""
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
    ending = f"; {endings.pop()}" if len(endings) == 1 else ""
    colours = {}
    for regime, hue in hues.items():
        alike = [one for one in shown if regimes[one] == regime]
        strengths = np.linspace(0.2, 0.7, len(alike)) if len(alike) > 1 else [0.4]
        for region, strength in zip(alike, strengths, strict=True):
            colours[region] = 1 - strength * (1 - np.array(to_rgb(str(hue))))
    keys = []
    taken = np.zeros(regions.shape, bool)
    for region in shown:
        inside = regions == region
        text = _pretty(record, texts[region].removesuffix(ending))
        # A fill overlaps the next a little, or a printer would show a seam between them.
        soft = ndimage.uniform_filter(inside.astype(float), 3)
        ax.contourf(*pixels, soft.T, [0.3, 2], colors=[colours[region]])
        lines = text.replace("; ", "\n")
        stacked = lines.replace(" + ", " +\n")
        forms = lines, stacked, stacked.replace(" (", "\n(")
        if not any(_write(ax, pixels, inside, taken, form) for form in forms):
            if letter := LETTERS[len(keys) : len(keys) + 1]:
                if not _write(ax, pixels, inside, taken, letter):
                    _point_at(ax, pixels, inside, taken, letter)
                look: dict[str, Any] = {"edgecolor": style.GREY, "linewidth": 0.4}
                keys.append(Patch(facecolor=colours[region], label=f"{letter}: {text}", **look))
    return keys


def _pretty(record: Record, description: str) -> str:
    """A description with the traits' symbols."""
    # Diagrams saved by 0.3.0 or earlier say this, which is now the name of a label.
    description = description.replace(" (invadable)", " (invaded from afar)")
    symbols = {name: style.symbol(name, record.declared(name)) for name in record.traits}
    words = symbols | {"css": "CSS", "css;": "CSS;", "garden-of-eden": "Garden of Eden"}
    words |= {"garden-of-eden;": "Garden of Eden;", "none": "no strategy"}
    words |= {"no-gradient": "no gradient: fitness jumps"}
    return " ".join(words.get(word) or style.literal(word) for word in description.split(" "))


def _write(
    ax: Axes, pixels: list[np.ndarray], inside: np.ndarray, taken: np.ndarray, text: str
) -> bool:
    """Write a text where the region is widest, if it fits. Its pixels are then `taken`."""
    label = ax.text(0, 0, text, ha="center", va="center", fontsize="small", in_layout=False)
    size = np.ceil(np.divide(label.get_window_extent().size, ax.get_window_extent().size) * PIXELS)
    size += 6
    fits = ndimage.minimum_filter(inside & ~taken, size.astype(int), mode="constant", cval=False)
    if fits.any():
        label.set_position(_take(pixels, taken, _middle(fits), size))
    else:
        label.remove()
    return bool(fits.any())


def _point_at(
    ax: Axes, pixels: list[np.ndarray], inside: np.ndarray, taken: np.ndarray, text: str
) -> None:
    """Write a letter beside a narrow region, clear of the other labels, with a line to it."""
    free = inside & np.logical_not(ndimage.maximum_filter(taken, 50))
    angles = np.arange(16) * np.pi / 8
    target = _middle(free if free.any() else inside)
    spots = target + np.rint(30 * np.transpose([np.cos(angles), np.sin(angles)])).astype(int)
    spots = spots.clip(12, PIXELS - 13)
    room = np.asarray(ndimage.distance_transform_edt(np.pad(~(taken | inside), 1)))[1:, 1:]
    ax.annotate(
        text,
        _take(pixels, taken, target, np.array([4, 4])),
        _take(pixels, taken, spots[room[tuple(spots.T)].argmax()], np.array([20, 20])),
        arrowprops={"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0},
        bbox={"pad": 1, "facecolor": "none", "edgecolor": "none"},
        ha="center",
        va="center",
        fontsize="small",
        in_layout=False,
    )


def _middle(mask: np.ndarray) -> np.ndarray:
    """A pixel deep inside a region, and away from the frame."""
    depth = np.asarray(ndimage.distance_transform_edt(np.pad(mask, 1)))[1:-1, 1:-1]
    deepest = np.argwhere(depth >= 0.9 * depth.max())
    return deepest[np.abs(deepest - deepest.mean(axis=0)).sum(axis=1).argmin()]


def _take(
    pixels: list[np.ndarray], taken: np.ndarray, at: np.ndarray, size: np.ndarray
) -> tuple[float, float]:
    """Mark a box round a pixel as taken, and return the parameters there."""
    (left, low), (right, high) = np.maximum([at - size // 2, at + size // 2], 0).astype(int)
    taken[left:right, low:high] = True
    return pixels[0].item(at[0]), pixels[1].item(at[1])
