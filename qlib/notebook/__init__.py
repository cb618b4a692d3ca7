"""Figures, explorers, tables and verdicts for notebooks that double as regression tests.

Everything here reads well in three places: in Jupyter, in a built site with no kernel, and
under nbval, which sees text but no pictures. It needs the ``notebook`` extra.
"""

from qlib.notebook.diagrams import diagram
from qlib.notebook.digits import Compared, expect
from qlib.notebook.estimates import error_bars, plus_minus
from qlib.notebook.explorers import Choice, Slider, explore
from qlib.notebook.figures import figure, show
from qlib.notebook.findings import Finding, Verdict, scoreboard, verdict_table
from qlib.notebook.page import say
from qlib.notebook.tables import table
from qlib.notebook.timeline import timeline
from qlib.notebook.trace_plots import trace_against_fit

__all__ = [
    "Choice",
    "Compared",
    "Finding",
    "Slider",
    "Verdict",
    "diagram",
    "error_bars",
    "expect",
    "explore",
    "figure",
    "plus_minus",
    "say",
    "scoreboard",
    "show",
    "table",
    "timeline",
    "trace_against_fit",
    "verdict_table",
]
