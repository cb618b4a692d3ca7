"""One figure style, and figures that nbval can check."""

import base64
import html
import io
from importlib.resources import as_file, files
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from qlib.notebook.digests import digest
from qlib.notebook.page import building_site, publish

_WIDTH = 6.2  # inches: the labels are still legible when a phone shrinks the figure
_DENSITY = 2  # picture pixels to a CSS pixel, for high-density screens


def figure(rows: int = 1, columns: int = 1, *, height: float = 3.6, **options: Any) -> Any:
    """A figure and its axes in the book's style, as from ``pyplot.subplots``.

    The colours ``"C0"`` to ``"C6"`` are safe for colour-blind readers. The style becomes
    Matplotlib's current one, since artists added later read it.

    Parameters
    ----------
    rows, columns : int
        The grid of panels.
    height : float
        In inches. The width is fixed.
    **options
        Passed to ``Figure.subplots``, such as ``sharex=True``.
    """
    with as_file(files("qlib.notebook") / "assets" / "book.mplstyle") as path:
        matplotlib.style.use(path)
    canvas = Figure(figsize=(_WIDTH, height), layout="constrained")
    return canvas, canvas.subplots(rows, columns, **options)


def show(figure: Figure, *, name: str, alt: str) -> None:
    """Display a figure, with a numerical digest of its curves as the plain-text output.

    nbval compares the digest, so a changed curve fails the cell. Values below 1e-9 are left
    out of it, and so is any artist drawn with ``gid="noise"``.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
    name : str
        What a failing test calls it, such as ``"Figure 2"``.
    alt : str
        What it shows, for a reader who cannot see it.
    """
    picture = render(figure)
    if building_site():
        publish({"text/html": image_tag(picture, alt), "text/plain": name})
    else:
        publish_picture(picture, alt, {"text/plain": digest(figure, name)})


def release(figure: Figure) -> None:
    """Take a figure away from pyplot, which would keep it and show it a second time."""
    if figure.canvas.manager is not None:
        from matplotlib import pyplot

        pyplot.close(figure)


def render(figure: Figure) -> Image.Image:
    """The figure as a picture with a small palette, which compresses several times better."""
    release(figure)
    figure.set_dpi(96 * _DENSITY)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    picture = pixels.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    # Averaging leaves the background a shade off white, which shows against the page.
    picture.putpalette([255 if level > 251 else level for level in picture.getpalette() or []])
    return picture


class Renderer:
    """`render` for a series of like figures. Laying one out takes longer than drawing it."""

    def __init__(self) -> None:
        self._places: dict[Any, list[Any]] = {}

    def __call__(self, figure: Figure) -> Image.Image:
        key = len(figure.legends), *figure.get_size_inches(), *map(_margins, figure.axes)
        if key in self._places:
            figure.set_layout_engine("none")
            for axes, place in zip(figure.axes, self._places[key], strict=True):
                axes.set_position(place)
        picture = render(figure)
        self._places[key] = [axes.get_position(original=True).frozen() for axes in figure.axes]
        return picture


def _margins(axes: Axes) -> tuple[Any, ...]:
    """What sets the room that a panel needs around it."""
    texts = axes.get_title("left"), axes.get_title(), axes.get_xlabel(), axes.get_ylabel()
    ticks = (
        axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
        for axis in (axes.xaxis, axes.yaxis)
    )
    widths = (max((len(str(label)) for label in labels), default=0) for labels in ticks)
    return *(len(text.splitlines()) for text in texts), *widths


def page_width(picture: Image.Image) -> int:
    """The picture's width on the page, in CSS pixels."""
    return picture.width // _DENSITY


def png(picture: Image.Image) -> bytes:
    """The picture as a PNG file, which every notebook viewer can show."""
    file = io.BytesIO()
    picture.save(file, "png")
    return file.getvalue()


def data_url(picture: Image.Image) -> str:
    """The picture as a lossless WebP address, a fraction of the size of a PNG."""
    file = io.BytesIO()
    picture.save(file, "webp", lossless=True, method=1, quality=30)
    return "data:image/webp;base64," + base64.b64encode(file.getvalue()).decode()


def image_tag(picture: Image.Image, alt: str) -> str:
    """The picture as an element of the built site."""
    return (
        f'<img class="qlib-figure" alt="{html.escape(alt)}" width="{page_width(picture)}" '
        f'height="{picture.height // _DENSITY}" src="{data_url(picture)}">'
    )


def publish_picture(picture: Image.Image, alt: str, others: dict[str, Any]) -> None:
    """Display a picture in a notebook, in one output with its other representations."""
    data = {"image/png": base64.b64encode(png(picture)).decode(), **others}
    publish(data, {"image/png": {"width": page_width(picture), "alt": alt}})
