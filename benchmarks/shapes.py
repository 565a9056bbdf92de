"""Events that no product of laws fits, each with its exact probability. Tuning was done on these."""

import itertools
import math
from functools import partial

import numpy as np
from scipy import stats

import ris

EVENTS = {}


def event(make):
    EVENTS[make.__name__] = make
    return make


@event
def three_lives_end_together():
    def g(x):
        ends = np.sort(x, axis=1)
        return (ends[:, 2:] - ends[:, :-2]).min(axis=1) - 6

    return ris.LimitState(g, [stats.expon(scale=2e5)] * 8), 5.0391e-8


@event
def eight_in_a_row():
    def g(x):
        return 1.5 - np.lib.stride_tricks.sliding_window_view(x, 8, axis=1).min(axis=2).max(axis=1)

    return ris.LimitState(g, [stats.norm()] * 60), 1.9653e-8


@event
def longest_run_of_heads():
    def simulate(n, rng):
        run, longest = np.zeros(n), np.zeros(n)
        for heads in rng.random((200, n)) < 0.5:
            run = (run + 1) * heads
            longest = np.maximum(longest, run)
        return longest

    return ris.Simulation(simulate, 40), 7.3669e-11


@event
def inner_product():
    def simulate(n, rng):
        return np.abs(((rng.binomial(4, 0.5, (n, 128)) - 2) * (rng.binomial(4, 0.5, (n, 128)) - 2)).sum(axis=1))

    return ris.Simulation(simulate, 90), 4.3682e-14


@event
def fullest_bucket():
    def simulate(n, rng):
        keys = rng.integers(16, size=(n, 64)) + 16 * np.arange(n)[:, None]
        return np.bincount(keys.ravel(), minlength=16 * n).reshape(n, 16).max(axis=1)

    return ris.Simulation(simulate, 22), 3.1412e-10


@event
def rank_sum():
    return ris.Simulation(lambda n, rng: (rng.random((n, 60)).argsort(axis=1)[:, :15] + 1).sum(axis=1), 780), 1.2859e-11


def tandem_run(rng):
    first, second, most = 1, 0, 1
    while first + second:
        u = rng.random() * (1 + 2 * (first > 0) + 3 * (second > 0))
        if u < 1:
            first += 1
        elif first and u < 3:
            first, second = first - 1, second + 1
        else:
            second -= 1
        most = max(most, first + second)
    return most


def tandem(level, chance):
    return ris.Simulation(lambda n, rng: [tandem_run(rng) for _ in range(n)], level), chance


EVENTS["tandem_15"], EVENTS["tandem_25"] = partial(tandem, 15, 9.1273e-5), partial(tandem, 25, 8.9402e-8)


@event
def hamming_word():
    checks = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1]])
    words = 1 - 2.0 * (np.array([*itertools.product((0, 1), repeat=4)]) @ np.hstack([np.eye(4), checks]) % 2)
    noise = math.sqrt(7 / 8 / 10**1.1)

    def simulate(n, rng):
        sent, rows = rng.integers(16, size=n), np.arange(n)
        fits = (words[sent] + noise * rng.standard_normal((n, 7))) @ words.T
        right = fits[rows, sent]
        fits[rows, sent] = -np.inf
        return fits.max(axis=1) - right

    return ris.Simulation(simulate, 0), float(7 * stats.norm.sf(np.sqrt([3, 4]) / noise).sum())


@event
def rounded_margin():
    def g(x):
        return np.round(0.25 - 0.05 * x.sum(axis=1) / math.sqrt(12), 3)

    return ris.LimitState(g, [stats.norm()] * 12, budget=2000), 2.7215e-7


@event
def majority_of_majorities():
    def simulate(n, rng):
        return ((rng.random((n, 5, 5)) < 0.01).sum(axis=2) >= 3).sum(axis=1) >= 3

    return ris.Simulation(simulate, 1), 9.5583e-15


def dodecahedron(chance_down, chance):
    chords = [10, 7, 4, -4, -7, 10, -4, 7, -7, 4] * 2
    edges = sorted({tuple(sorted((i, (i + step) % 20))) for i in range(20) for step in (1, chords[i])})

    def simulate(n, rng):
        is_up, reached = rng.random((30, n)) >= chance_down, np.zeros((20, n), bool)
        reached[0], before = True, 0
        while reached.sum() > before:
            before = reached.sum()
            for (a, b), up in zip(edges, is_up, strict=True):
                joined = (reached[a] | reached[b]) & up
                reached[a] |= joined
                reached[b] |= joined
        return ~reached[15]

    return ris.Simulation(simulate, 1), chance


EVENTS["network_1e-2"] = partial(dodecahedron, 1e-2, 2.062e-6)
EVENTS["network_1e-3"] = partial(dodecahedron, 1e-3, 2.006e-9)


@event
def wrong_symbols():
    def simulate(n, rng):
        sent = rng.integers(4, size=(n, 16, 2))
        received = 2 * sent - 3 + 0.15 * rng.standard_normal((n, 16, 2))
        return (np.clip(np.round((received + 3) / 2), 0, 3) != sent).any(axis=2).sum(axis=1)

    return ris.Simulation(simulate, 1), 6.2803e-10
