"""Whole tails with known answers: python -m benchmarks.tails [--seeds N] [NAME ...], or --speed"""

import argparse
import math
import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from threadpoolctl import threadpool_limits

import ris


class Known(NamedTuple):
    """Each truth is a function of the score, but for ``isf``."""

    subject: object
    down_to: float
    sf: Callable
    isf: Callable
    mean: Callable | None = None  # None where it is infinite
    details: Callable | None = None  # of the first column
    sensitivities: list | None = None


def exponentials():
    def simulate(n, rng):
        terms = rng.exponential(size=(n, 10))
        return terms.sum(axis=1), terms[:, :2]

    def mean(x):
        return 10 * special.gammaincc(11, x) / special.gammaincc(10, x)

    return Known(simulate, 1e-12, stats.gamma(10).sf, stats.gamma(10).isf, mean, lambda x: mean(x) / 10)


def cauchy():
    law = stats.cauchy(scale=5)
    return Known(lambda n, rng: rng.standard_cauchy((n, 5)).sum(axis=1), 1e-9, law.sf, law.isf)


def pareto():
    return Known(
        lambda n, rng: 1 + rng.pareto(1.5, n), 1e-8, lambda x: x**-1.5, lambda p: p ** (-2 / 3), lambda x: 3 * x
    )


def weighted_normals(down_to=1e-12):
    """A limit state whose scores are negative for most of the range."""
    weights, law = np.array([4, 2, 2, 1]) / 5, stats.norm(-6)
    model = ris.LimitState(lambda x: 6 - x @ weights, [stats.norm()] * 4)

    def hazard(x):
        return math.exp(law.logpdf(x) - law.logsf(x))

    slopes = [{"loc": w * hazard(0), "scale": 6 * w * w * hazard(0)} for w in weights]
    return Known(model, down_to, law.sf, law.isf, lambda x: hazard(x) - 6, lambda x: weights[0] * hazard(x), slopes)


def on_whole_numbers(simulate, down_to, masses, firsts=None):
    """``firsts`` has the mean of the first detail on each score, times that score's mass."""

    def beyond(terms, x):
        return terms[max(math.ceil(x), 0) :].sum()

    tails = masses[::-1].cumsum()[::-1]
    return Known(
        simulate,
        down_to,
        lambda x: beyond(masses, x),
        lambda p: int((tails[1:] > p).sum()),
        lambda x: beyond(masses * np.arange(len(masses)), x) / beyond(masses, x),
        None if firsts is None else lambda x: beyond(firsts, x) / beyond(masses, x),
    )


OBLIGORS = np.arange(1, 1001)
EXPOSURES, LOADING = np.ceil(OBLIGORS / 200) ** 2, 0.5
CUTS = stats.norm.isf(0.01 * (1 + np.sin(16 * np.pi * OBLIGORS / 1000)))


def credit_loss(n, rng):
    """The obligors of Glasserman and Li (2005), on one factor. The details are the losses of the five sizes."""
    own = math.sqrt(1 - LOADING**2) * rng.standard_normal((n, 1000))
    losses = ((LOADING * rng.standard_normal((n, 1)) + own > CUTS) * EXPOSURES).reshape(n, 5, 200).sum(axis=2)
    return losses.sum(axis=1), losses


@cache
def portfolio():
    """Given the factor, each size's number of defaults follows by recursion, and the loss by convolution."""
    factors = np.linspace(-7, 9, 801)
    chances = special.ndtr((LOADING * factors[:, None] - CUTS) / math.sqrt(1 - LOADING**2))
    spectra = []
    for size, group in enumerate(np.split(chances, 5, axis=1), 1):
        counts = np.eye(1, 201).repeat(len(factors), axis=0)
        for p in group.T[:, :, None]:
            counts = counts * (1 - p) + np.roll(counts, 1, axis=1) * p
        losses = np.zeros((len(factors), 12_000))
        losses[:, : 201 * size**2 : size**2] = counts
        spectra.append(np.fft.rfft(losses))
        if size == 1:
            first = np.fft.rfft(losses * np.arange(12_000))
    weights, others = stats.norm.pdf(factors) * 0.02, np.prod(spectra[1:], axis=0)
    return on_whole_numbers(credit_loss, 3e-4, *(np.fft.irfft(weights @ (own * others)) for own in (spectra[0], first)))


def queue():
    """The wait of the 21st customer. It is a sum of as many services as there are customers ahead."""

    def simulate(n, rng):
        wait = 0
        for _ in range(20):
            wait = (wait + rng.exponential(1, n) - rng.exponential(2, n)).clip(0)
        return wait

    ahead = np.eye(1, 22)[0]
    for _ in range(20):  # each service ends before the next arrival with the chance 2/3
        before, ahead = np.roll(ahead, 1), np.zeros(22)
        for k in range(1, 22):
            ahead[1 : k + 1] += before[k] * (2 / 3) ** np.arange(k - 1, -1, -1) / 3
            ahead[0] += before[k] * (2 / 3) ** k
    k = np.arange(1, 22)

    def sf(x):
        return ahead[1:] @ special.gammaincc(k, x)

    def isf(p):
        return optimize.brentq(lambda x: math.log(sf(x) / p), 0, 200)

    return Known(simulate, 1e-9, sf, isf, lambda x: ahead[1:] @ (k * special.gammaincc(k + 1, x)) / sf(x))


def bit_errors():
    """The wrong bits among 32, each sent by its sign at 10 dB."""

    def simulate(n, rng):
        wrong = 1 + rng.normal(0, 20**-0.5, (n, 32)) < 0
        return wrong.sum(axis=1), wrong

    masses = stats.binom.pmf(np.arange(33), 32, stats.norm.sf(20**0.5))
    return on_whole_numbers(simulate, 1e-9, masses, masses * np.arange(33) / 32)


KNOWN = {make.__name__: make for make in (exponentials, cauchy, pareto, weighted_normals, portfolio, queue, bit_errors)}


def questions(known, tail):
    """The kind, the answer and the truth of some questions: near the bulk, halfway, and at the end."""
    for p in (0.1, known.down_to**0.5, known.down_to):
        x = known.isf(p)
        yield "sf", tail.sf(x), known.sf(x)
        yield "isf", tail.isf(p), x
        if known.mean:
            yield "mean", tail.mean(x), known.mean(x)
            yield "shortfall", tail.mean(tail.isf(p)), known.mean(x)
        if known.details:
            yield "details", tail.details(x)[0], known.details(x)
    if known.sensitivities:
        for answers, truths in zip(tail.sensitivities(), known.sensitivities, strict=True):
            yield from (("sensitivities", answers[name], truth) for name, truth in truths.items())


def covers(answer, truth, level=0.95):
    low, high = answer.interval(level)
    return low - 1e-12 * abs(truth) <= truth <= high + 1e-12 * abs(truth)


def coverage(names, seeds):
    first, overall = secrets.randbits(32), defaultdict(Counter)
    print(f"Seeds from {first}\n\n| Tail | Runs | Warned | Calls | CPU s | Covered |\n" + "|---" * 6 + "|")
    for name in names:
        known, counts, start = KNOWN[name](), defaultdict(Counter), time.process_time()
        warned, calls = 0, []
        for seed in range(first, first + seeds):
            tail = ris.tail(known.subject, known.down_to, seed=seed)
            warned, calls = warned + bool(tail.warnings), [*calls, tail.calls]
            for kind, answer, truth in questions(known, tail):
                for table in (counts, overall):
                    table[kind][covers(answer, truth) and np.isfinite(answer.interval()).all()] += 1
        seconds = (time.process_time() - start) / seeds
        print(
            f"| {name} | {seeds} | {warned} | {np.median(calls):,.0f} | {seconds:.1f} | {shown(counts)} |", flush=True
        )
    print(f"| All | {seeds * len(names)} | | | | {shown(overall)} |")


def shown(counts):
    return ", ".join(f"{kind} {count[True]}/{count.total()}" for kind, count in counts.items())


def timed(function, *arguments, **named):
    start = time.process_time()
    return function(*arguments, **named), time.process_time() - start


def speed(repeats=5):
    print("| Tail to 1e-12 | CPU s | One estimate at its end | Ratio |\n|---|---|---|---|")
    for name in ("exponentials", "cauchy", "queue"):
        known = KNOWN[name]()
        model = ris.Simulation(known.subject, known.isf(1e-12))
        pairs = [
            (timed(ris.tail, known.subject, 1e-12)[1], timed(ris.estimate, model, rel_error=0.05)[1])
            for _ in range(repeats)
        ]
        whole, one = np.median(pairs, axis=0)
        print(f"| {name} | {whole:.2f} | {one:.2f} | {whole / one:.1f} |", flush=True)
    known, rng, ratios = portfolio(), np.random.default_rng(), []
    x = known.isf(3e-4)
    masses = -np.diff([known.sf(k) for k in range(x, 11_002)])
    excess = masses @ np.arange(len(masses)) ** 2 - (masses @ np.arange(len(masses))) ** 2
    for _ in range(repeats):
        tail, seconds = timed(ris.tail, credit_loss, 3e-4)
        each = timed(lambda: [credit_loss(100, rng) for _ in range(200)])[1] / 20_000
        runs = 1 / (3e-4 * tail.sf(x).relative_error ** 2), excess / (3e-4 * tail.mean(tail.isf(3e-4)).error) ** 2
        ratios.append([seconds, *(each * count / seconds for count in runs)])
    print(
        "\nThe portfolio takes {:.1f} CPU s. For the same error, crude sampling takes {:.0f} times that for the 99.97% "
        "quantile, and {:.0f} times for the shortfall.".format(*np.median(ratios, axis=0))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*KNOWN], metavar="NAME", help=", ".join(KNOWN))
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    speed() if options.speed else coverage(options.names, options.seeds)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
