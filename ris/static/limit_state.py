"""The probability that a function g of random inputs is negative.

The engine works on independent standard normals u. A Gaussian copula turns those into the inputs' normal scores, and
each input's law turns its score into its value, accurately in both tails. The user's g may raise, be undefined, or be
written for one row: on ordinary inputs that is an error, and far out it gives NaN, which the engine then weighs.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ris.adaptive.target import COORDINATE_COST, ROW_COST, Target, bounded
from ris.core.checks import whole
from ris.core.pool import Pool
from ris.core.protocols import Floats, Ints, Rng, StaticModel
from ris.laws import Law, as_law
from ris.steering.layout import Layout, Room, Site

LEAST_BUDGET = 500  # With fewer calls, not even the smallest search leaves draws for an estimate.
ROUNDING = 1e-8  # A correlation matrix may miss its symmetry, its diagonal or its least eigenvalue by this much.
MOST_TASKS = 64  # A batch of costly calls is cut into so many for any workers, so that results do not depend on those.
COSTLY_CALL = 30.0  # A g that takes one row at a time costs at least so many microseconds.

ONE_ROW = (
    "g seems to be written for one row of inputs, but it is called with an (n, d) array and must return a real number "
    "for each of the n rows. Write it with columns such as x[:, 0], and np.where in place of `if`; or pass "
    "vectorized=False"
)

Function = Callable[[Floats], ArrayLike]


class LimitState(StaticModel):
    """The probability that g(x) < 0, where x is a vector of random inputs.

    `ris.estimate` searches for the failure regions by splitting, and samples them afresh. Its result gives the
    ``calls`` of g, the failure ``regions`` and the inputs' ``importance``.

    Args:
        g: Maps an (n, d) array to n real values.
        inputs: d scipy.stats distributions, frozen or new-style, or constants; or one ``multivariate_normal``.
        budget: The most points at which g may be called, search included. It is at least 500.
        correlation: The d by d matrix of a Gaussian copula, which is the correlation of the inputs' normal scores.
            Without it the inputs are independent.
        vectorized: If false, g maps one row of d inputs to a number, and all its calls are shared among the
            ``workers`` or the ``executor`` of `ris.estimate`.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.LimitState(lambda x: 7 - x[:, 0] - x[:, 1], [stats.norm(), stats.norm()])
        >>> result = ris.estimate(model, seed=1)
        >>> 3.2e-7 < result.value < 4.2e-7, [round(x, 2) for x in result.regions[0].point]
        (True, [3.5, 3.5])

    References:
        Rackwitz and Fiessler (1978), Au and Beck (2001) and Dau and Chopin (2022), for the search.
    """

    def __init__(
        self,
        g: Function,
        inputs: Any,
        *,
        budget: int | None = None,
        correlation: ArrayLike | None = None,
        vectorized: bool = True,
    ) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function of an (n, d) array, not a {type(g).__name__}")
        if _is_multivariate_normal(inputs):
            if correlation is not None:
                raise ValueError("a multivariate normal has its own correlation; give correlation with marginal laws")
            inputs, correlation = _marginal_laws(inputs)
        self.g = g
        self.inputs = list(inputs) if np.iterable(inputs) else [inputs]
        if not self.inputs:
            raise ValueError("inputs is empty")
        self.budget = None if budget is None else whole("budget", budget, LEAST_BUDGET)
        self.vectorized = vectorized
        self._root = None if correlation is None else _root_of(correlation, len(self.inputs))
        self.transform = to_inputs(self.inputs)  # from the inputs' normal scores

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    def scores(self, u: Floats) -> Floats:
        """The inputs' normal scores at independent standard normal coordinates."""
        return u if self._root is None else u @ self._root

    def at(self, u: Floats) -> Floats:
        """The inputs at those coordinates, as a new array."""
        return self.transform(self.scores(u))

    def margins(self, u: Floats) -> Floats:
        """g at those coordinates. Where it raises or is NaN, the error gives the input."""
        return (_strictly if self.vectorized else partial(_row_by_row, strict=True))(self.g, self.at(u))

    def margins_or_nan(self, u: Floats) -> Floats:
        """g at those coordinates, and NaN where it raises or an input's tail is not known."""
        g = self.g if self.vectorized else partial(_row_by_row, self.g, strict=False)
        return _leniently(lambda rows: g(self.at(rows)), u)


class Margins(Target):
    """A limit state. Its score is -g."""

    threshold, tolerated, is_smooth = math.nextafter(0, 1), 0.001, True

    def __init__(self, model: LimitState, pool: Pool) -> None:
        self.model, self.pool = model, pool
        self._layout = Layout({Site("inputs", "", 0, 0): Room(model.dimension)})

    @property
    def layout(self) -> Layout:
        """A coordinate for each input."""
        return self._layout

    @property
    def cost(self) -> float:
        """Nothing is known of g's own."""
        return COORDINATE_COST * self.model.dimension + (ROW_COST if self.model.vectorized else COSTLY_CALL)

    def run(self, z: Floats, rng: Rng, hasty: bool) -> tuple[Floats, Floats, Ints]:
        """The first rows are ordinary ones, on which any fault of g is an error."""
        margins = self.model.margins_or_nan if self.calls else self.model.margins
        self.calls += len(z)
        if self.before_call and not self.model.vectorized:  # in the search; later, whole blocks are shared out
            values = np.concatenate(self.pool.map(margins, np.array_split(z, min(len(z), MOST_TASKS))))
        else:
            values = margins(z)
        return bounded(-values), np.empty((len(z), 0)), np.full((len(z), 1), z.shape[1])

    def refusal(self, z: Floats) -> Exception:
        """What g does at that input."""
        try:
            self.model.margins(z[None])
        except ValueError as error:
            return error
        return ValueError("g raised or was NaN in a batch, though not on the same input alone")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"pool": None}


# Calling g.


def _strictly(g: Function, x: Floats) -> Floats:
    """g at each row. Where it raises or is NaN, the error gives the input."""
    try:
        answer = _call(g, x)
    except Exception as error:
        if _takes_one_row(g, x):
            raise ValueError(f"{ONE_ROW}. It raised {type(error).__name__}: {error}") from error
        if len(x) == 1:
            raise ValueError(_raised(error, x[0])) from error
        return np.concatenate([_strictly(g, half) for half in np.array_split(x, 2)])
    values = _checked(answer, g, x)
    if np.isnan(values).any():
        raise ValueError(f"g is NaN at x = {_shown(x[np.isnan(values)][0])}")
    return values


def _leniently(g: Function, u: Floats) -> Floats:
    """g at each row, and NaN where it raises. Those rows are found by halving. g may not change its argument."""
    try:
        with np.errstate(all="ignore"):
            answer = np.asarray(g(u))
    except Exception:
        if len(u) == 1:
            return np.full(1, np.nan)
        return np.concatenate([_leniently(g, half) for half in np.array_split(u, 2)])
    return _checked(answer, g, u)


def _row_by_row(g: Function, x: Floats, *, strict: bool) -> Floats:
    """A function of one row, at each row. Where it raises or is NaN, the result is an error or else NaN."""
    values = np.full(len(x), np.nan)
    for at, row in enumerate(x):
        try:
            answer = _call(g, row)
        except Exception as error:
            if strict:
                raise ValueError(_raised(error, row)) from error
            continue
        if answer.size != 1 or answer.dtype.kind not in "iufc":
            if strict:
                raise ValueError(f"with vectorized=False, g must return one real number, not {answer!r:.60}")
            continue
        values[at] = _checked(answer, g, row[None])[0]
        if strict and np.isnan(values[at]):
            raise ValueError(f"g is NaN at x = {_shown(row)}")
    return values


def _call(g: Function, x: Floats) -> np.ndarray:
    """g gets a copy, since it may change its argument and the rows may be needed again."""
    with np.errstate(all="ignore"):
        return np.asarray(g(x.copy(order="K")))


def _checked(answer: np.ndarray, g: Function, x: Floats) -> Floats:
    if answer.dtype.kind == "c":  # as from Python's own power of a negative number
        answer = np.where(answer.imag == 0, answer.real, np.nan)
    has_rows = answer.shape in ((len(x),), (len(x), 1)) or answer.size == len(x) == 1
    if has_rows and answer.dtype.kind in "iuf":
        return answer.ravel().astype(float, copy=False)
    if not has_rows and _takes_one_row(g, x):
        raise ValueError(f"{ONE_ROW}. It returned the shape {answer.shape} for {len(x)} rows")
    raise ValueError(f"g must return a real number for each of the {len(x)} rows, not {answer.dtype} {answer.shape}")


def _takes_one_row(g: Function, x: Floats) -> bool:
    """Whether g makes a number of a row alone, and not of an array that holds that row several times."""
    return _shape(g, x[0]) == () and _shape(g, x[[0] * (x.shape[1] + 1)]) != (x.shape[1] + 1,)


def _shape(g: Function, x: Floats) -> tuple[int, ...] | None:
    try:
        return _call(g, x).shape
    except Exception:
        return None


def _raised(error: Exception, row: Floats) -> str:
    return f"g raised {type(error).__name__} at x = {_shown(row)}: {error}"


def _shown(row: Floats) -> str:
    return np.array2string(row, precision=6, threshold=200, separator=", ", max_line_width=10_000)


# The inputs and their copula.


def _is_multivariate_normal(inputs: Any) -> bool:
    """Whether this is a frozen ``scipy.stats.multivariate_normal``."""
    return type(inputs).__name__ == "multivariate_normal_frozen"


def _marginal_laws(law: Any) -> tuple[list[Any], Floats]:
    """A multivariate normal law's marginal laws, and its correlation matrix. With no variance, one is a constant."""
    spreads = np.sqrt(np.diag(law.cov))
    units = np.where(spreads > 0, spreads, 1)
    correlation = law.cov / np.outer(units, units)
    np.fill_diagonal(correlation, 1)
    pairs = zip(law.mean.tolist(), spreads.tolist(), strict=True)
    return [stats.norm(mean, spread) if spread else mean for mean, spread in pairs], correlation


def _root_of(correlation: ArrayLike, dimension: int) -> Floats:
    """The symmetric square root, which treats all inputs alike and allows perfect correlation."""
    matrix = np.asarray(correlation, float)
    if matrix.shape != (dimension, dimension):
        raise ValueError(f"correlation must have a row and a column for each of {dimension} inputs, not {matrix.shape}")
    if not np.allclose(matrix, matrix.T, rtol=0, atol=ROUNDING):
        raise ValueError("correlation must be symmetric, and hold no NaN")
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=ROUNDING):
        raise ValueError("correlation must have 1 on its diagonal; for a covariance, give a stats.multivariate_normal")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -ROUNDING:
        raise ValueError(f"correlation must be positive semidefinite, but it has the eigenvalue {values[0]:.3g}")
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


def to_inputs(inputs: Sequence[Any]) -> Callable[[Floats], Floats]:
    """The map from rows of u to rows of inputs. Columns with the same law are mapped together."""
    read: dict[int, Law] = {}  # one object often stands for many inputs, and reading it takes a millisecond
    for at, given in enumerate(inputs):
        if id(given) not in read:
            read[id(given)] = as_law(f"input {at}", given)
    laws = [read[id(given)] for given in inputs]
    columns: dict[Hashable, list[int]] = defaultdict(list)
    for at, law in enumerate(laws):
        columns[law.key].append(at)
    maps = [(places, laws[places[0]].from_normal) for places in columns.values()]
    if len(maps) == 1:
        return maps[0][1]

    def transform(u: Floats) -> Floats:
        x = np.empty(u.shape, order="F")
        for places, one in maps:
            x[:, places] = one(u[:, places])
        return x

    return transform
