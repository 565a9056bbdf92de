"""Both sides of the claims that are not about a plain moment: coverage, E[L], work, the variance and learners.

As in `plain`, γ = ε and x = -ln ε.
"""

import math

import numpy as np

import ris
from calibration.catalogue.case import Case
from calibration.catalogue.plain import DECADES, DEEP, exponential, jitter, lognormal, pareto, scaled, two_point
from ris.core.protocols import equip

BATCH = 1000  # the draws behind one interval
SHORT = DECADES[::2]


def normal(bias):
    """A batch's Student statistic has this mean, so its interval of ±z covers with Φ(z - bias) - Φ(-z - bias)."""
    return lambda x, n, rng: rng.normal(1 + bias / math.sqrt(BATCH), 1, n)


def paired(correlation):
    """Normal draws, correlated in pairs. A batch's mean has 1 + correlation times the variance that it reports."""

    def law(x, n, rng):
        z = rng.standard_normal(n)
        z[1::2] = correlation * z[:-1:2] + math.sqrt(1 - correlation**2) * z[1::2]
        return 1 + z

    return law


# Beside each is the distance of its coverage function from the diagonal. The claim is that this is below 0.1.
COVERAGE = {
    "coverage-normal": scaled(normal(0), "coverage", sweep=SHORT),  # 0.0003, from Student's law
    "coverage-slight-bias": scaled(normal(0.3), "coverage", sweep=SHORT),  # 0.021
    "coverage-exponential": scaled(exponential, "coverage", sweep=SHORT),  # of order 1/BATCH
    "coverage-two-point": scaled(two_point(lambda x: 2), "coverage", sweep=SHORT),  # 0.025, the binomial's largest atom
    "coverage-biased": scaled(normal(1), "", "coverage", SHORT),  # 0.21
    "coverage-too-wide": scaled(paired(-0.75), "", "coverage", SHORT),  # 0.32
    "coverage-too-narrow": scaled(paired(0.95), "", "coverage", SHORT),  # 0.16
    "coverage-few-hits": scaled(two_point(lambda x: 2000), "", "coverage", SHORT),  # 0.61 of the batches have no hit
    "coverage-lost-on-the-way": scaled(two_point(lambda x: math.exp(x / 2)), "", "coverage", SHORT),  # 0.73 have none
}


def ratios(law, true, false=""):
    """The likelihood ratio has the given law, and a path hits with probability 1/2."""

    def scheme(e):
        def sample(n, rng):
            with np.errstate(divide="ignore"):
                log_l = np.log(law(-math.log(e), n, rng))
            return ris.Draws(np.where(rng.random(n) < 0.5, log_l + math.log(2 * e), -np.inf), log_l)

        return sample

    return Case(scheme, DECADES, math.log, true, false)


def slower(factor):
    """Exp(1) sampled at the rate 1/2. L = 2·exp(-X/2) is uniform on (0, 2), and is then scaled by the factor."""
    return lambda x, n, rng: factor(x) * 2 * np.exp(-rng.exponential(2, n) / 2)


UNIT = "unit-likelihood"
LIKELIHOOD = {
    "likelihood-constant": ratios(lambda x, n, rng: np.ones(n), UNIT),
    "likelihood-uniform": ratios(slower(lambda x: 1), UNIT),
    "likelihood-lognormal": ratios(lognormal(lambda x: 1 + x / 4), UNIT),
    "likelihood-mostly-zero": ratios(two_point(lambda x: 50), UNIT),
    "likelihood-not-normalised": ratios(slower(lambda x: 0.5), "", UNIT),
    "likelihood-high": ratios(slower(lambda x: 1.15), "", UNIT),
    "likelihood-last-point": ratios(slower(lambda x: 1 + 0.2 * (x > 18)), "", UNIT),
    "likelihood-short-support": ratios(lambda x, n, rng: 2 * np.exp(-rng.uniform(0, 2, n)), "", UNIT),  # 1 - e^-2
}


def working(law, mean_work, true, false="", sweep=DECADES):
    """The law has the mean 1 and is not negative. A draw's work is exponential, with the given mean."""

    def scheme(e):
        x = -math.log(e)

        def sample(n, rng):
            with np.errstate(divide="ignore"):
                return ris.Draws(np.log(law(x, n, rng)) - x, work=rng.exponential(mean_work(x), n))

        return sample

    return Case(scheme, sweep, math.log, true, false)


BOTH = "work-BRE work-LE"  # that work·(m_2 - 1) is bounded, and that work·m_2 grows more slowly than any e^(cx)
WORK = {
    "work-constant": working(exponential, lambda x: 10, BOTH),
    "work-saturating": working(two_point(lambda x: 5), lambda x: 20 - 10 * math.exp(-x), BOTH),
    "work-buys-variance": working(jitter(lambda x: 1 / math.sqrt(x)), lambda x: x, BOTH, sweep=DEEP),
    "work-buys-too-dearly": working(
        jitter(lambda x: math.exp(-x / 8)), lambda x: math.exp(x / 4), "work-BRE", "work-LE"
    ),
    "work-linear": working(exponential, lambda x: x, "BRE work-LE", "work-BRE"),
    "work-and-variance-grow": working(two_point(lambda x: 1 + x), math.sqrt, "work-LE", "work-BRE", DEEP),
    "work-power": working(exponential, lambda x: math.exp(0.1 * x), "BRE", BOTH),
    "work-constant-variance-power": working(two_point(lambda x: 2 * math.exp(0.1 * x)), lambda x: 10, "", BOTH),
    "work-infinite-variance": working(pareto(1.5), lambda x: 10, "", BOTH),
}

# A two-point law with a large m_2 has E|Y - γ|^k/σ^k of the order m_2^(k/2 - 1).
STABLE = "AGEV variance-BRM-2 variance-LE-2"
VARIANCE = {
    "variance-uniform": scaled(jitter(lambda x: 0.5), STABLE),
    "variance-two-point": scaled(two_point(lambda x: 5), STABLE),
    "variance-linear": scaled(two_point(lambda x: 3 + x), "variance-LE-2", "AGEV variance-BRM-2", DEEP),
    "variance-power": scaled(two_point(lambda x: 3 * math.exp(0.2 * x)), "", STABLE),
    "variance-and-mean-in-rare-hits": scaled(two_point(lambda x: math.exp(x / 2)), "", f"AGEM {STABLE}"),
    "variance-rare-miss": scaled(two_point(lambda x: 1 + math.exp(-x / 4)), "BRE", STABLE),
}


def with_error(error, formulas=True):
    """A learner whose scheme has the relative error ``error(x, u)``, for a uniform u that is new in each run.

    The runs at different points are independent, so strong-P-BRE needs an error that is surely bounded. An error of
    None is a pilot with no hit.
    """

    @ris.learner
    def learn(e, rng):
        if (r := error(-math.log(e), 1 - rng.random())) is None:
            raise ris.NoHitError
        m2 = 1 + r * r
        known = {"log_moment": lambda k: k * math.log(e) + (k - 1) * math.log(m2)} if formulas else {}
        return equip(lambda n, rng: (rng.random(n) * m2 < 1) * m2 * e, **known)

    return learn


def learning(error, true, false="", formulas=True):
    return Case(with_error(error, formulas), DECADES[:6], math.log, true, false)


WEAK, EXPECTED, STRONG = "weak-P-BRE", "expected-BRE", "strong-P-BRE"
EVERY = f"{WEAK} {EXPECTED} {STRONG}"
# An error of c·U^-a is bounded in probability, has a finite E[RE²] if a < 1/2, and is not surely bounded.
LEARNERS = {
    "learner-steady": learning(lambda x, u: 0.9 + 0.2 * u, EVERY),
    "learner-steady-sampled": learning(lambda x, u: 0.9 + 0.2 * u, EVERY, formulas=False),
    "learner-uniform": learning(lambda x, u: 2 * u, EVERY),
    "learner-improving": learning(lambda x, u: (1 + u) / x, EVERY),
    "learner-tail-0.12": learning(lambda x, u: 0.1 * u**-0.12, f"{WEAK} {EXPECTED}", STRONG),
    "learner-tail-0.25": learning(lambda x, u: 0.1 * u**-0.25, f"{WEAK} {EXPECTED}", STRONG),
    "learner-tail-0.55": learning(lambda x, u: 0.1 * u**-0.55, WEAK, f"{EXPECTED} {STRONG}"),
    "learner-tail-1": learning(lambda x, u: 0.01 / u, WEAK, f"{EXPECTED} {STRONG}"),
    "learner-tail-1.5": learning(lambda x, u: u**-1.5, WEAK, f"{EXPECTED} {STRONG}"),
    "learner-logarithmic": learning(lambda x, u: (1 + u) * math.sqrt(x), "", EVERY),
    "learner-power": learning(lambda x, u: (1 + u) * math.exp(0.15 * x), "", EVERY),
    "learner-power-sampled": learning(lambda x, u: (1 + u) * math.exp(0.1 * x), "", EVERY, formulas=False),
    "learner-bad-one-run-in-four": learning(lambda x, u: x if u < 0.25 else u, "", EVERY),
    "learner-fixed-pilot": learning(lambda x, u: 1 if u > math.exp(-1000 * math.exp(-x)) else None, "", EVERY),
}

CASES = COVERAGE | LIKELIHOOD | WORK | VARIANCE | LEARNERS
