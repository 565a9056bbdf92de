"""A line of the table that compares schemes along a sweep."""

from typing import Any, NamedTuple


class Line(NamedTuple):
    """One scheme at one point. Each figure is followed by the ends of its interval.

    ``relative_error`` is that of the estimate. ``work_error`` is that times the root of what the estimate cost, which
    is the relative error that one unit of cost buys.
    """

    scheme: str
    point: Any
    label: str
    log_estimate: float
    estimate: float
    estimate_low: float
    estimate_high: float
    relative_error: float
    relative_error_low: float
    relative_error_high: float
    work_error: float
    work_error_low: float
    work_error_high: float
    log_low: float
    log_high: float
    cost: str
    doubt: str | None
