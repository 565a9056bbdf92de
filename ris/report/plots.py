"""A certificate's plots. Series differ in marker and dash as well as in colour, and labels are never parsed."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ris.certification.checks import COVERAGE_TOLERANCE
from ris.certification.record import PlotSeries, Record, Verdict
from ris.core.logs import show
from ris.core.text import printable

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#c45100", "#007a5a", "#555555"
# Each line has a colour, a marker and a dash of its own.
LINES = [
    *zip([BLUE, ORANGE, GREEN, "#a33d82", "#000000", "#8a6d00"], "os^Dv*", ["-", "--", "-.", ":"] * 2, strict=False)
]
TEN = math.log(10)  # Ticks lie at multiples of this on an axis of natural logarithms.
POWERS_OF_TEN = 5  # An axis that is higher than this, in natural logarithms, has ticks at the powers of ten.
EVEN_TICKS = 1.7  # An axis that is lower than this has evenly spaced ticks.
LONGEST_LABEL = 11  # Five labels of so many characters fit under a panel.
SIZE = 4.0, 2.9  # A panel is so many inches wide and high.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ris",
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.fontsize": 8,
    "legend.framealpha": 0.7,
    "legend.edgecolor": "none",
    "lines.markersize": 4,
    "lines.linewidth": 1.3,
}
BESIDE_THE_SAMPLE: dict[str, tuple[str, dict[str, Any]]] = {  # by the first word of a series' name
    "exact": ("x-", {"color": GREY, "label": "exact", "markersize": 6}),
    "baseline": ("s--", {"color": ORANGE, "label": "baseline"}),
    "bound": ("^-", {"color": GREEN, "label": "at least (audit)", "markersize": 5}),
}
Panel = tuple[str, Callable[[Any], None]]  # a title, and what draws it on some axes


def panels(certificate: Record) -> list[Panel]:
    """A panel for each series behind the verdicts, and one for the mean."""
    moments: dict[str, tuple[dict[str, PlotSeries], list[Verdict]]] = {}
    families: dict[str, dict[str, PlotSeries]] = {"coverage": {}, "distribution": {}}
    for verdict in certificate.values():
        for curve in verdict.curves:
            kind, _, name = curve.name.partition(" ")
            if kind in families:
                families[kind][name.removeprefix("at ")] = curve
            elif any(y is not None for y in curve.y):
                curves, verdicts = moments.setdefault(name, ({}, []))
                curves[kind] = curve
                if curve is verdict.curves[0]:  # the one that its line was fitted to
                    verdicts.append(verdict)
    found: list[Panel] = [(name, partial(_moment, *given)) for name, given in moments.items()]
    if families["coverage"]:
        found.append(("Coverage function", partial(_coverage, families["coverage"])))
    if families["distribution"]:
        found.append(("Learned schemes' errors", partial(_distributions, families["distribution"])))
    if any(row.anchor for row in certificate.points):
        found.append(("Estimate over anchor, with 95% intervals", partial(_ratios, certificate)))
    return found or [("Estimates", partial(_estimates, certificate))]


def figure(certificate: Record) -> Figure:
    """All the panels in one figure."""
    found = panels(certificate)
    columns = min(len(found), 3)
    rows = math.ceil(len(found) / columns)
    with styled():
        result = Figure((SIZE[0] * columns, SIZE[1] * rows), layout="constrained")
        for place, (title, draw) in enumerate(found, 1):
            draw(result.add_subplot(rows, columns, place, title=printable(title)))
    return result


def compared(schemes: list[str], labels: list[str], panels: Mapping[str, list[list[float]]]) -> Figure:
    """Several schemes along a sweep. For each scheme and label, a panel has ln of a figure and of its interval."""
    with styled():
        result = Figure((SIZE[0] * len(panels), SIZE[1]), layout="constrained")
        for place, (title, rows) in enumerate(panels.items(), 1):
            axes = result.add_subplot(1, len(panels), place, title=title)
            figures = np.where(np.isfinite(rows), rows, np.nan)
            for scheme, (colour, marker, dash) in zip(dict.fromkeys(schemes), cycle(LINES)):
                y, low, high = figures[[each == scheme for each in schemes]].T
                axes.plot(y, color=colour, marker=marker, linestyle=dash, label=printable(str(scheme)))
                axes.vlines(range(len(y)), low, high, color=colour)
            _label_logs(axes)
            _label_points(axes, [*dict.fromkeys(labels)])
            axes.set_xlabel("sweep point")
        _legend(axes)
    return result


def svg(panel: Panel) -> bytes:
    """One panel as an image for the page."""
    with styled():
        result, image = Figure(SIZE), io.BytesIO()
        panel[1](result.add_axes((0.17, 0.16, 0.8, 0.74), title=printable(panel[0])))
        result.savefig(image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return image.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    """The look of all the library's plots."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser has more fonts than matplotlib
        yield


def _moment(curves: dict[str, PlotSeries], verdicts: list[Verdict], axes: Any) -> None:
    """Logarithms on plain axes, since the values may lie beyond the range of floats."""
    for kind, curve in curves.items():
        x, y, trusted = np.log(curve.x), np.array(curve.y, float), np.array(curve.trusted)
        if kind in BESIDE_THE_SAMPLE:
            form, style = BESIDE_THE_SAMPLE[kind]
            axes.plot(x, y, form, **style)
            continue
        reach = 2 * np.array(curve.error)
        axes.fill_between(x, y - reach, y + reach, color=BLUE, alpha=0.2, linewidth=0)
        if trusted.any():
            axes.plot(x[trusted], y[trusted], "o", color=BLUE, label="sampled, ±2 s.e.")
        if (~trusted & np.isfinite(y)).any():
            axes.plot(x[~trusted], y[~trusted], "o", color=BLUE, markerfacecolor="white", label="too few draws")
    for verdict in sorted((v for v in verdicts if v.fitted), key=lambda v: v.measure != "slope")[:1]:
        x, y = np.log(verdict.fitted[:2]), np.array(verdict.fitted[2:])
        limit = f" (limit {verdict.threshold:.2g})" if verdict.measure == "slope" else ""
        axes.plot(x, y, "--", color=ORANGE, label=f"slope {(y[1] - y[0]) / (x[1] - x[0]):.2f}{limit}")
    _at_least(axes, 0.4)
    _label_logs(axes)
    _label_rarity(axes, [x for curve in curves.values() for x in curve.x])
    _legend(axes)


def _ratios(certificate: Record, axes: Any) -> None:
    rows = [row for row in certificate.points if row.ratio is not None and row.rarity is not None]
    x, ratios = np.arange(len(rows)), np.minimum([row.ratio or 0.0 for row in rows], 1e100)
    reach = 1.96 * ratios * [row.relative_error or 0.0 for row in rows]
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.vlines(x, ratios - reach, ratios + reach, color=BLUE)
    axes.plot(x, ratios, "o", color=BLUE)
    _at_least(axes, 0.02)
    axes.yaxis.set_major_locator(MaxNLocator(5))
    _label_points(axes, [row.label for row in rows])


def _estimates(certificate: Record, axes: Any) -> None:
    axes.plot(np.array([row.log_estimate for row in certificate.points], float), "o", color=BLUE)
    _label_logs(axes)
    _label_points(axes, [row.label for row in certificate.points])


def _coverage(curves: dict[str, PlotSeries], axes: Any) -> None:
    band, ends = max(curve.error[0] for curve in curves.values()), np.array([0, 1])
    axes.fill_between(ends, ends - band, ends + band, color=GREY, alpha=0.2, linewidth=0, label="KS band")
    for offset in (0, -COVERAGE_TOLERANCE, COVERAGE_TOLERANCE):
        axes.plot(ends, ends + offset, color=GREY, linewidth=0.5 if offset else 0.8, linestyle=":" if offset else "-")
    _family(curves, axes, "nominal level", "share of intervals that cover")
    axes.set(xlim=(0, 1), ylim=(0, 1))


def _distributions(curves: dict[str, PlotSeries], axes: Any) -> None:
    _family(curves, axes, "relative error of one draw", "share of learning runs")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set_ylim(0, 1.02)


def _family(curves: dict[str, PlotSeries], axes: Any, xlabel: str, ylabel: str) -> None:
    for (name, curve), (colour, marker, dash) in zip(curves.items(), cycle(LINES), strict=False):
        axes.plot(
            curve.x, curve.y, color=colour, marker=marker, linestyle=dash, markevery=10, label=f"at {_short(name)}"
        )
    axes.set(xlabel=xlabel, ylabel=ylabel)
    _legend(axes)


def _at_least(axes: Any, height: float) -> None:
    """Keeps noise from filling the plot."""
    low, high = axes.get_ylim()
    if axes.dataLim.height < height:
        axes.set_ylim((low + high - height) / 2, (low + high + height) / 2)


def _label_logs(axes: Any) -> None:
    low, high = axes.get_ylim()
    if high - low > POWERS_OF_TEN:
        ticks = [TEN * power for power in MaxNLocator(5, integer=True).tick_values(low / TEN, high / TEN)]
    else:
        base = TEN * math.floor(low / TEN)
        even = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(math.exp(low - base), math.exp(high - base))
        values = even if high - low < EVEN_TICKS else [first * 10**power for power in range(4) for first in (1, 2, 5)]
        ticks = [base + math.log(value) for value in values if value > 0]
    ticks = [y for y in ticks if low <= y <= high]
    axes.set_yticks(ticks, [show(y, 3) for y in ticks])


def _label_rarity(axes: Any, x: list[float]) -> None:
    ticks = sorted({float(f"{value:.2g}") for value in np.geomspace(min(x), max(x), 5)})
    axes.set_xticks(np.log(ticks), [f"{tick:g}" for tick in ticks])
    axes.set_xlabel("rarity x = −ln γ (both axes logarithmic)")


def _label_points(axes: Any, labels: list[str]) -> None:
    places = range(0, len(labels), math.ceil(len(labels) / 5))
    axes.set_xticks(places, [_short(labels[place]) for place in places])
    axes.set_xlabel("sweep point, mildest first")


def _legend(axes: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _short(label: str) -> str:
    return printable(label if len(label) <= LONGEST_LABEL else label[: LONGEST_LABEL - 2] + "…")
