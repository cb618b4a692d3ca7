"""A few numbers for each curve of a figure: nbval compares text, and cannot see a picture."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from qlib.notebook.digits import steady

_NOISE = 1e-9  # smaller values may be rounding error, which differs between processors
_DIGITS = 5


def digest(figure: Figure, name: str) -> str:
    """One line for each thing drawn, but for artists with ``gid="noise"``."""
    lines = [name]
    panels: list[Any] = [inner for outer in figure.axes for inner in (outer, *outer.child_axes)]
    for panel, axes in enumerate(panels, start=1):
        if axes.get_label() == "<colorbar>":
            continue
        for label, points in _series(axes):
            x, y = points.T
            across = _summary(x, axes.get_xscale() == "log")
            up = _summary(y, axes.get_yscale() == "log")
            lines.append(f"  panel {panel}, {label}: {y.size} points; x {across}; y {up}")
    return "\n".join(lines)


def _series(axes: Axes) -> Iterator[tuple[str, NDArray]]:
    """The label and the points of each line, cloud, band and image, then of all the bars."""
    artists: list[Artist] = [*axes.lines, *axes.collections, *axes.images]
    for number, artist in enumerate(artists, start=1):
        if artist.get_gid() != "noise":
            label = str(artist.get_label() or "_")
            yield f"series {number}" if label.startswith("_") else label, _points(artist)
    bars = [_points(patch) for patch in axes.patches if patch.get_gid() != "noise"]
    if bars:
        yield "bars", np.concatenate(bars)


def _points(artist: Artist) -> NDArray:
    """What an artist draws, as rows of (x, y); for an image, (position, value)."""
    if isinstance(artist, Line2D):
        points = artist.get_xydata()
    elif isinstance(artist, AxesImage | QuadMesh):
        values: NDArray = np.ma.ravel(np.ma.asarray(artist.get_array()))
        points = np.ma.column_stack([np.arange(values.size), values])
    elif isinstance(artist, PathCollection):
        points = artist.get_offsets()
    elif isinstance(artist, Collection):
        points = np.concatenate([np.empty((0, 2)), *(p.vertices for p in artist.get_paths())])
    else:
        assert isinstance(artist, Patch)
        points = artist.get_patch_transform().transform(artist.get_path().vertices)
    return np.ma.asarray(points, dtype=float).filled(np.nan)


def _summary(values: NDArray, logarithmic: bool) -> str:
    """The range, the mean, and two numbers that see what those miss.

    A mean that weights late points more sees their order. The norm of the steps from point
    to point sees an error bar or a band that widens evenly.
    """
    values = values[np.isfinite(values)]
    scale = np.abs(values).max(initial=0.0)
    if scale < _NOISE:
        return "0"
    # Digits are counted from the largest value, because that sets the size of the noise.
    decimals = min(_DIGITS - 1 - math.floor(math.log10(steady(scale))), 9)
    late = np.average(values, weights=np.arange(1, values.size + 1))
    jumps = float(np.linalg.norm(np.diff(values)))
    low, high, mean, late, steps = (
        f"{round(steady(value), decimals):zg}"
        for value in (values.min(), values.max(), values.mean(), late, jumps)
    )
    text = f"{low} to {high}, mean {mean}, late mean {late}, steps {steps}"
    if logarithmic:
        text += f", mean log {steady(np.log10(np.maximum(values, _NOISE)).mean()):z.3f}"
    return text
