"""Correlated inputs, by a Gaussian copula."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ris.core.protocols import Floats

ROUNDING = 1e-8  # by which a correlation matrix may miss its symmetry, its diagonal or its least eigenvalue


def is_multivariate_normal(inputs: Any) -> bool:
    """Whether this is a frozen ``scipy.stats.multivariate_normal``."""
    return type(inputs).__name__ == "multivariate_normal_frozen"


def margins_of(law: Any) -> tuple[list[Any], Floats]:
    """A multivariate normal law's marginal laws, and its correlation matrix. With no variance, one is a constant."""
    spreads = np.sqrt(np.diag(law.cov))
    units = np.where(spreads > 0, spreads, 1)
    correlation = law.cov / np.outer(units, units)
    np.fill_diagonal(correlation, 1)
    pairs = zip(law.mean.tolist(), spreads.tolist(), strict=True)
    return [stats.norm(mean, spread) if spread else mean for mean, spread in pairs], correlation


def root_of(correlation: ArrayLike, dimension: int) -> Floats:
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
