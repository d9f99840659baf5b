"""What all figures share: the style, a grid of panels, thinning, and text that stays text."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.text import printable

# Okabe and Ito's colours, which stay apart for colour-blind readers.
INK = "#1f2933"
GREY = "#8a94a0"
BLUE = "#0072b2"
SKY = "#56b4e9"
GREEN = "#009e73"
ORANGE = "#e69f00"
RED = "#d55e00"
PINK = "#cc79a7"
# Of every figure, in inches.
WIDTH = 10.4
MAX_POINTS = 1200
MAX_LABEL = 32

_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.labelcolor": "#52606d",
    "axes.edgecolor": "#b8c0c8",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "grid.color": "#edf0f3",
    "xtick.color": "#52606d",
    "ytick.color": "#52606d",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "safe_rlmpc_ros",
}


@dataclass(frozen=True)
class ReportSection:
    """One section of the page: plain text, and a figure unless there is nothing to draw."""

    title: str
    caption: str
    figure: Figure | None = None


@contextmanager
def styled() -> Iterator[None]:
    """Use our style whatever the user's matplotlibrc says, and restore theirs afterwards."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(count: int, columns: int, height: float = 1.9) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels, each `height` inches tall, and room for a legend.

    Margins are fixed, since an automatic layout takes longer than the drawing.
    """
    columns = min(columns, count)
    rows = -(-count // columns)
    left = 0.75
    right = 0.28
    top = 0.62
    bottom = 0.48
    column_gap = 0.8
    row_gap = 0.74
    total = top + bottom + rows * height + (rows - 1) * row_gap
    width = (WIDTH - left - right - (columns - 1) * column_gap) / columns
    figure = Figure(figsize=(WIDTH, total))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=left / WIDTH,
        right=1 - right / WIDTH,
        top=1 - top / total,
        bottom=bottom / total,
        wspace=column_gap / width,
        hspace=row_gap / height,
    )
    axes = [figure.add_subplot(grid[index]) for index in range(count)]
    for panel in axes:
        panel.locator_params(axis="x", nbins=max(int(width * 1.4), 3))
        panel.locator_params(axis="y", nbins=max(int(height * 2.4), 3))
        panel.ticklabel_format(useOffset=False, scilimits=(-4, 6))
    return figure, axes


def legend(figure: Figure) -> Figure:
    """Put one legend above all panels. Labels are ours; a signal's name is never one."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        for handle, name in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(name, handle)
    if entries:
        handles = list(entries.values())
        names = list(entries)
        figure.legend(handles, names, loc="upper right", ncol=len(names), columnspacing=1.4)
    return figure


def label(name: str) -> str:
    """Return a name so that matplotlib shows it as it is, and never reads it as mathematics."""
    text = printable(name)
    text = text if len(text) <= MAX_LABEL else text[: MAX_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def thinned(values: Array, most: int = MAX_POINTS) -> Array:
    """Return about `most` indices that keep the ends, and the extremes of every stretch."""
    if len(values) <= most:
        return np.arange(len(values))
    size = -(-2 * len(values) // most)
    stretches = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = np.arange(len(stretches)) * size
    is_known = np.isfinite(stretches)
    lows = starts + np.where(is_known, stretches, np.inf).argmin(axis=1)
    highs = starts + np.where(is_known, stretches, -np.inf).argmax(axis=1)
    return np.unique(np.concatenate([[0, len(values) - 1], lows, highs]))


def thinned_from_start(values: Array) -> Array:
    """Return `thinned`, with more of the start, where transients are and a log axis zooms in."""
    lengths = [200 * 5**power for power in range(8) if 200 * 5**power < len(values)]
    early = [thinned(values[:length], 200) for length in lengths]
    return np.unique(np.concatenate([thinned(values), *early]))


def line(panel: Axes, x: Array, y: Array, color: str = BLUE, **options: Any) -> None:
    """Draw a thinned line, with gaps where it is not finite."""
    kept = thinned_from_start(y)
    if len(y) == 1:
        options.setdefault("marker", "o")
    panel.plot(x[kept], np.where(np.isfinite(y[kept]), y[kept], np.nan), color=color, **options)


def fill(panel: Axes, corners: Array, colour: str, name: str) -> None:
    """Draw a set. Sets lie inside one another, so fills are pale and opaque, with edges on top."""
    pale = 1 - 0.22 * (1 - np.array(to_rgba(colour)))
    panel.fill(*corners.T, fc=pale, ec=colour, lw=1.2, label=name)
    panel.fill(*corners.T, fill=False, ec=colour, lw=1.2, zorder=1.5)


def limit_lines(panel: Axes, x: Iterable[float] = (), y: Iterable[float] = ()) -> None:
    """Draw a dashed line at each finite limit on either axis."""
    for draw, limits in ((panel.axvline, x), (panel.axhline, y)):
        for limit in filter(np.isfinite, limits):
            draw(limit, color=RED, ls="--", lw=0.9, label="limit")


def view(points: Array, scale: Array) -> Array:
    """Return bounds, shape (2, columns), with some room around the points, even around one."""
    low, high = points.min(axis=0), points.max(axis=0)
    room = 0.08 * np.where(high - low > 1e-9 * scale, high - low, scale)
    return np.array([low - room, high + room])


def log_if_wide(panel: Axes, values: Array) -> None:
    """Use a logarithmic axis for positive values that span more than a factor of 100."""
    known = values[np.isfinite(values)]
    if len(known) and known.max() > 100 * known.min() > 0:
        panel.set_yscale("log")
        panel.minorticks_off()


def as_svg(figure: Figure) -> bytes:
    """Return the figure as an SVG file that is the same for the same data."""
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
