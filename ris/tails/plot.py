"""Draws a tail. Each point is a score, its probability, and the ends of that one's interval."""

import math
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ris.core.protocols import Floats
from ris.report.plots import BLUE, SIZE, styled, svg

FEW_VALUES = 2  # A score with fewer values than this for each unit of -ln p is drawn as steps.
WIDE = 1e3  # Scores that grow by this factor over the second half of the curve get a logarithmic axis too.


def figure(points: Floats) -> Figure:
    """The curve and its band."""
    with styled():
        result = Figure((1.5 * SIZE[0], 1.2 * SIZE[1]), layout="constrained")
        _draw(points, result.add_subplot())
    return result


def image(points: Floats) -> bytes:
    """The same as SVG."""
    return svg(("", partial(_draw, points)))


def _draw(points: Floats, axes: Any) -> None:
    x, p, low, high = points.T
    step = "pre" if len(x) < -FEW_VALUES * math.log(p.min()) else None
    axes.fill_between(x, low, high, step=step, color=BLUE, alpha=0.25, linewidth=0, label="95% band")
    axes.plot(x, p, color=BLUE, label="estimate", drawstyle="steps-pre" if step else "default")
    axes.set(yscale="log", ylim=(p.min() / 2, 1), xlabel="x", ylabel="P[score ≥ x]")
    if 0 < WIDE * x[len(x) // 2] < x[-1]:
        axes.set_xscale("symlog", linthresh=x[x > 0][0])
    for axis in (axes.xaxis, axes.yaxis):  # the usual labels of such axes are formulas, which our style does not parse
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend()
