"""Putting things on the page, which is either a notebook or the built site."""

import html
import os
import re
from importlib.resources import files
from inspect import cleandoc
from typing import Any

from IPython.display import display

# The spaces and the digit keep "$5 to $10" from being read as a formula.
_FORMULA = re.compile(r"\$(?!\s)([^$]+?)(?<!\s)\$(?!\d)")


class Markup(str):
    """HTML made by this package, which must not be escaped again."""


def building_site() -> bool:
    """Whether the output goes to a static site, where no kernel will answer."""
    return os.environ.get("QLIB_STATIC_SITE") == "1"


def asset(name: str) -> str:
    """The text of a file shipped with the package."""
    return (files("qlib.notebook") / "assets" / name).read_text(encoding="utf-8")


def publish(data: dict[str, Any], metadata: dict[str, Any] | None = None) -> None:
    """Display one output, given in each of its MIME types."""
    display(data, metadata=metadata, raw=True)


def markup(text: str) -> str:
    """Text as HTML: everything is escaped, and ``$...$`` is handed to MathJax."""
    if isinstance(text, Markup):
        return text
    return _FORMULA.sub(r'<span class="math">\\(\1\\)</span>', html.escape(text, quote=False))


def say(text: str) -> None:
    """Show a paragraph of Markdown, so that the numbers in it can come from an f-string.

    Parameters
    ----------
    text : str
        Markdown, with ``$...$`` for mathematics. Common indentation is removed.
    """
    paragraph = cleandoc(text)
    publish({"text/markdown": paragraph, "text/plain": paragraph})
