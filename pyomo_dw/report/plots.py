"""The matrix, the block graph and a solve's progress, as Matplotlib figures."""

from __future__ import annotations

import io
import math
import warnings
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.errors import InputError
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.structure.decomposition import Decomposition, compiled_of, split_of
from pyomo_dw.structure.hints import stem
from pyomo_dw.structure.split import MASTER, SHARED, Split

try:
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import to_rgba_array
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter
except ImportError:
    raise InputError(
        "Pictures need Matplotlib, which the extra [plot] brings: pip install matplotlib"
    ) from None

if TYPE_CHECKING:
    from pyomo_dw.report.view import Solve

_COLOURS = to_rgba_array(
    ["#4477aa", "#ee7733", "#228833", "#cc3355", "#22aacc", "#aa3377", "#bb9922", "#6655cc"]
)
_LINK = to_rgba_array("#333333")[0]
_PIXELS = 300  # per side: coarse enough that a lone nonzero stays visible
_LEAST_BORDER = 0.03  # the share of a side that a border gets, however few rows it has
_MOST_BLOCKS, _MOST_LINKS = 20, 12  # nodes of the block graph
_LABEL_LENGTH = 36
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a `$` in a name is no formula


class Picture(Figure):
    """A figure that needs no display and no pyplot, and shows itself in Jupyter."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), dpi=130, layout="constrained")

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # names may be in any script
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
        return buffer.getvalue()


# The matrix


def matrix(decomposition: Decomposition) -> Picture:
    """The nonzeros as written and as reordered: blocks in colour, what links them in black."""
    entries, split = compiled_of(decomposition).problem.matrix.tocoo(), split_of(decomposition)
    n_rows, n_cols = entries.shape
    picture = Picture(10, 5.3) if split else Picture(6, 6)
    picture.suptitle(decomposition.summary(), wrap=True, **_PLAIN)
    panels = picture.subplots(1, 2 if split else 1, squeeze=False)[0]
    owner = np.full(entries.nnz, MASTER)
    if split:
        owner = np.minimum(split.row_block[entries.row], split.col_block[entries.col])
    spans = [np.arange(n) / max(n, 1) + np.array([[0], [1 / max(n, 1)]]) for n in entries.shape]
    _spy(panels[0], entries, owner, *spans)
    panels[0].set(title="as written", xlabel=f"{n_cols:,} variables", ylabel=f"{n_rows:,} rows")
    if split:
        _reordered(panels[1], entries, owner, split)
    return picture


def _reordered(axes: Any, entries: Any, owner: Ints, split: Split) -> None:
    n = split.n_blocks
    rows, tops, rows_enlarged = _arranged(split.row_block, n)
    # Linking variables go first, as linking rows do, and the master's own variables last.
    labels = np.select([split.col_block == SHARED, split.col_block == MASTER], [-1, n], 0)
    cols, lefts, cols_enlarged = _arranged(labels + split.col_block.clip(0), n)
    boxes = [(lefts[k + 1], lefts[k + 2], tops[k + 1], tops[k + 2]) for k in range(n)]
    boxes += [(0.0, 1.0, 0.0, tops[1]), (0.0, lefts[1], tops[1], 1.0)]
    corners = [[(a, c), (b, c), (b, d), (a, d)] for a, b, c, d in boxes]
    tints = np.vstack([_colours(np.arange(n)), _LINK, _LINK])
    axes.add_collection(PolyCollection(corners, facecolors=tints, alpha=0.16, zorder=0))
    _spy(axes, entries, owner, rows, cols)
    borders = [
        f"{what} {where}{', enlarged' * enlarged}"
        for what, where, present, enlarged in [
            ("linking rows", "on top", tops[1] > 0, rows_enlarged[0]),
            ("linking variables", "on the left", lefts[1] > 0, cols_enlarged[0]),
            ("master variables", "on the right", lefts[-2] < lefts[-1], cols_enlarged[-1]),
        ]
        if present
    ]
    axes.set(title="reordered by block", xlabel="\n".join(borders))


def _arranged(labels: Ints, n_blocks: int) -> tuple[Floats, Floats, list[bool]]:
    """Sort by labels -1 to `n_blocks`: each item's span, each label's start, which were widened."""
    group = labels + 1
    sizes = np.bincount(group, minlength=n_blocks + 2)
    shares = sizes / max(len(labels), 1)
    enlarged = (shares > 0) & (shares < _LEAST_BORDER)
    enlarged[1:-1] = False
    shares[enlarged] = _LEAST_BORDER
    shares /= shares.sum() or 1.0
    widths, order = shares[group] / sizes[group], np.argsort(group, kind="stable")
    ends = np.empty(len(labels))
    ends[order] = np.cumsum(widths[order])
    return np.array([ends - widths, ends]), np.r_[0.0, np.cumsum(shares)], enlarged.tolist()


def _spy(axes: Any, entries: Any, owner: Ints, rows: Floats, cols: Floats) -> None:
    """Paint each pixel that a nonzero touches, so the cost does not depend on the dimensions."""
    image = np.zeros((_PIXELS, _PIXELS, 4))
    down, across = _pixels(rows), _pixels(cols).T
    shade = np.where(owner < 0, -1, owner % len(_COLOURS))
    heights = {value: len(np.unique(entries.row[shade == value])) for value in np.unique(shade)}
    for value in sorted(heights, key=lambda value: -heights[value]):  # the thinnest on top
        mine = shade == value
        places = entries.row[mine], entries.col[mine]
        touched = down @ csr_array((np.ones(mine.sum()), places), shape=entries.shape) @ across
        image[touched.nonzero()] = _LINK if value < 0 else _COLOURS[value]
    axes.imshow(image, extent=(0, 1, 1, 0), interpolation="nearest", aspect="auto")
    axes.set(xticks=[], yticks=[], xlim=(-0.01, 1.01), ylim=(1.01, -0.01))


def _pixels(spans: Floats) -> csr_array:
    """Pixels by items, nonzero where the item's span covers the pixel; one at least per item."""
    first, last = np.rint(spans * _PIXELS).astype(int)
    first = first.clip(0, _PIXELS - 1)
    sizes = np.maximum(last - first, 1)
    items = np.repeat(np.arange(len(first)), sizes)
    pixels = first[items] + np.arange(len(items)) - (np.cumsum(sizes) - sizes)[items]
    return csr_array((np.ones(len(items)), (pixels, items)), shape=(_PIXELS, len(first)))


def _colours(blocks: Ints) -> Floats:
    return _COLOURS[blocks % len(_COLOURS)]


# The block graph


def block_graph(decomposition: Decomposition) -> Picture:
    """Blocks joined to the constraints and variables that link them; many are folded into few."""
    split = split_of(decomposition)
    if split is None:
        raise InputError(f"There is no block graph to draw: {decomposition.summary()}.")
    block_node, blocks = _fold([block.name for block in decomposition.blocks], _MOST_BLOCKS)
    links, weights = _links(decomposition, split, block_node, len(blocks))
    picture = Picture(10, 1.3 + 0.3 * max(len(blocks), len(links), 4))
    picture.suptitle(decomposition.summary(), **_PLAIN)
    axes = picture.subplots()
    axes.set(xlim=(-1, 2), ylim=(1, 0))
    axes.set_axis_off()
    left, right = ((np.arange(len(nodes)) + 0.5) / max(len(nodes), 1) for nodes in (links, blocks))
    colours = _colours(np.arange(len(blocks)))
    if len(blocks) < split.n_blocks:
        colours[-1] = 0.6, 0.6, 0.6, 1.0
    i, k = weights.nonzero()
    lines = [[(0, a), (1, b)] for a, b in zip(left[i], right[k], strict=True)]
    widths = 0.5 + 2.0 * np.sqrt(weights[i, k] / weights.max(initial=1.0))
    axes.add_collection(LineCollection(lines, colors=colours[k], linewidths=widths, alpha=0.55))
    for x, heights, names, shades, marker, side in [
        (0, left, links, _LINK[None], "s", "right"),
        (1, right, blocks, colours, "o", "left"),
    ]:
        axes.scatter(np.full(len(names), x), heights, 130, shades, marker=marker, zorder=3)
        for y, name in zip(heights, names, strict=True):
            axes.text(x + (0.06 if x else -0.06), y, name, ha=side, va="center", **_PLAIN)
    picture.supxlabel("links on the left, blocks on the right; wider for more nonzeros", size=9)
    return picture


def _links(
    decomposition: Decomposition, split: Split, block_node: Ints, n_nodes: int
) -> tuple[list[str], Floats]:
    """The nodes for linking rows and variables, and the nonzeros of each in each block node."""
    compiled = compiled_of(decomposition)
    entries, rows = compiled.problem.matrix, split.linking_rows
    cols = np.flatnonzero(split.col_block == SHARED)
    row_names, col_names = compiled.row_names(), compiled.col_names()
    names = [row_names[i] for i in rows] + [col_names[j] for j in cols]
    kinds = [""] * len(rows) + ["variable "] * len(cols)
    if len(names) > _MOST_LINKS:
        families = Counter(map(stem, names))
        names = [(stem(name) or "unnamed") if families[stem(name)] > 1 else name for name in names]
    link_node, labels = _fold(list(map(str.__add__, kinds, names)), _MOST_LINKS)
    weights = np.zeros((len(labels), n_nodes))
    for part, block_of, first in [
        (entries[rows].tocoo(), split.col_block, 0),
        (entries[:, cols].T.tocoo(), split.row_block, len(rows)),
    ]:
        inside = block_of[part.col] >= 0
        ends = link_node[first + part.row[inside]], block_node[block_of[part.col[inside]]]
        np.add.at(weights, ends, 1.0)
    return labels, weights


def _fold(names: list[str], most: int) -> tuple[Ints, list[str]]:
    """A node per distinct name, with the rarest sharing the last: each name's node, and labels."""
    counts = Counter(names)
    kept = list(counts) if len(counts) <= most else [n for n, _ in counts.most_common(most - 1)]
    labels = [_label(name) + (f" ({counts[name]:,})" if counts[name] > 1 else "") for name in kept]
    if rest := len(names) - sum(counts[name] for name in kept):
        labels.append(f"{rest:,} more")
    node = {name: k for k, name in enumerate(kept)}
    return np.array([node.get(name, len(kept)) for name in names], dtype=int), labels


def _label(name: str) -> str:
    half = _LABEL_LENGTH // 2
    name = name if len(name) <= _LABEL_LENGTH else f"{name[:half]}…{name[1 - half :]}"
    return "".join(letter if letter.isprintable() else " " for letter in name)


# Progress


def has_progress(report: Solve) -> bool:
    return any(math.isfinite(s.objective) or math.isfinite(s.bound) for s in report.history)


def progress(report: Solve) -> Picture:
    """Bound and incumbent over time, and the gap between them."""
    steps = np.array([step[:4] for step in report.history]).reshape(-1, 4)
    times, objectives, bounds, gaps = np.where(np.isfinite(steps), steps, np.nan).T
    picture = Picture(10, 3.8)
    values, gap = picture.subplots(1, 2, width_ratios=(3, 2))
    for series, name, colour in (objectives, "incumbent", 1), (bounds, "proved bound", 0):
        _stairs(values, times, series, label=name, color=_COLOURS[colour])
    values.set(ylabel="objective", ylim=_useful_range(objectives, bounds))
    values.ticklabel_format(axis="y", useOffset=False)
    values.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)
    _stairs(gap, times, 100 * gaps, color=_LINK)
    gap.set_yscale("symlog", linthresh=0.01, linscale=0.5)  # so that a closed gap shows
    gap.set(ylabel="proved gap", ylim=(-0.001, 200 * np.nanmax(np.r_[gaps, 0.005])))
    gap.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    for axes in values, gap:
        axes.set(xlabel="seconds", xlim=(0, 1.03 * times.max(initial=1e-3)))
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    return picture


def _stairs(axes: Any, times: Floats, values: Floats, **style: Any) -> None:
    axes.step(times, values, where="post", linewidth=1.8, **style)
    axes.plot(times[-1:], values[-1:], "o", color=style["color"], markersize=5)


def _useful_range(objectives: Floats, bounds: Floats) -> tuple[float, float] | None:
    """Leave out wild early values, which would flatten everything after them."""
    values, last = np.r_[objectives, bounds], np.r_[objectives[-1:], bounds[-1:]]
    values, last = values[np.isfinite(values)], last[np.isfinite(last)]
    if not len(last):
        return None
    reach = max(np.ptp(last), np.abs(last).max()) or math.inf
    values = values[(values >= last.min() - reach) & (values <= last.max() + reach)]
    margin = 0.06 * np.ptp(values) if np.ptp(values) > 1e-9 * abs(last[0]) else 0.0
    margin = margin or 0.01 * abs(last[0]) or 1.0
    return values.min() - margin, values.max() + margin
