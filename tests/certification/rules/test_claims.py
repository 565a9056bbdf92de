"""From points to findings: tails, the claims about moments, proofs, learners and the hierarchy."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from ris.certification import learners
from ris.certification.claims import parse
from ris.certification.findings import Finding, curve, reconcile, with_remark
from ris.certification.judge import Judgement, judge
from ris.certification.moments import Sampled, on_draws, on_formulas, prove, sampled_series, variance_vanishes
from ris.certification.tails import Hill, hill, infinite_moment, tail_lightens, tail_may_be_heavy
from ris.core.protocols import Term
from tests.certification.rules.made import X, Z, beyond, grid, hits, point, sampled, sweep

FIGURES, INF, ONES = Sampled(beyond(Z)), math.inf, np.ones(100)
BRE, LE, UNBIASED = map(parse, ["BRE", "LE", "unbiased"])


def pareto(index, n=1025):
    return ((np.arange(n) + 0.5) / n) ** (-1 / index)


def test_hills_estimate_is_the_mean_log_excess():
    assert hill(np.exp(np.arange(100.0)), 20) == pytest.approx((10.5, 20))
    assert hill(np.exp(np.arange(17.0)), 16) == pytest.approx((8.5, 16))
    assert hill(np.exp(np.arange(100.0)), 15) == hill(np.append(np.arange(1.0, 21), 0), 20) == (0, 0)
    assert hill(np.repeat([1.0, 2], [50, 20]), 40) == (0, 20)


def test_hills_estimate_on_a_lattice():
    """Above the threshold the mean excess is half a step, as in a geometric law of ratio 1/3."""
    assert hill(np.repeat([1.0, 2, 4], [50, 10, 10]), 40) == pytest.approx((math.log(2) / math.log(3), 20))


@pytest.mark.parametrize(("index", "k", "heavy"), [(2.15, 2, True), (2.22, 2, False), (3.2, 3, True), (3.35, 3, False)])
def test_a_tail_is_light_if_its_index_is_three_errors_above_k(index, k, heavy):
    """That is 1 + 3/√1024 = 1.094 times k. The centred sums are those of 100 carriers."""
    assert tail_may_be_heavy(point(pareto(index), centred={k: 100, 2 * k: 100}).moments, k) == heavy


@pytest.mark.parametrize(("total", "carriers", "heavy"), [(510, 610, False), (490, 610, True), (510, 590, True)])
def test_a_tail_that_carries_little_does_not_matter(total, carriers, heavy):
    assert (
        tail_may_be_heavy(point(pareto(1), powers={2: total}, centred={2: carriers, 4: carriers}).moments, 2) == heavy
    )


@pytest.mark.parametrize(("index", "carriers", "heavy"), [(2.25, 29, True), (2.45, 29, False), (2.25, 30, False)])
def test_a_heavy_tail_on_top_of_a_constant(index, carriers, heavy):
    assert tail_may_be_heavy(point(1 + 1e-4 * pareto(index), centred={2: carriers, 4: carriers}).moments, 2) == heavy


@pytest.mark.parametrize(
    ("thinned", "far", "lightens"), [(2.2, 2, False), (2.24, 2, True), (2, 1.4, False), (2, 1.37, True)]
)
def test_a_tail_must_keep_nine_tenths_of_its_heaviness(thinned, far, lightens):
    assert tail_lightens(Hill(2, 1000), Hill(thinned, 1000), Hill(far, 100)) == lightens


@pytest.mark.parametrize(
    ("indices", "carriers", "infinite"),
    [
        ([9, 9, 1.75, 1.75], [59] * 4, True),  # 5 errors from 2,048 draws take the index 1.78 to 2
        ([9, 9, 1.81, 1.81], [59] * 4, False),
        ([1.81] * 4, [59] * 4, True),  # and from 4,096 draws 1.84
        ([1.87] * 4, [59] * 4, False),
        ([1, 1, 1.89, 1.89], [59] * 4, True),  # 2 errors take 1.91 to 2
        ([1, 1, 1.93, 1.93], [59] * 4, False),
        ([1.5] * 4, [59, 59, 59, 60], False),
        ([1.5] * 6, [59] * 5 + [60], True),
        ([1, 1, 1, 2.1], [59] * 4, False),
    ],
)
def test_an_infinite_moment(indices, carriers, infinite):
    points = [
        point(pareto(index), position=at, thin_top=pareto(index), powers={2: count, 4: count})
        for at, (index, count) in enumerate(zip(indices, carriers, strict=True))
    ]
    found = infinite_moment(points, 2, Z)
    assert bool(found) == infinite
    if found and indices[-1] == 1.75:
        assert (found.outcome, found.wants, found.auditable) == ("fails", {2, 3}, True)
        assert (found.figure, found.threshold) == pytest.approx((1.75, 2), rel=1e-3)
        assert "tail index 1.75," in found.reason


def work(amount):
    return point(amount * ONES, 0).moments


@pytest.mark.parametrize(
    ("claim", "value"),
    [("BRM-3", 16), ("VRCM-3", 7.5), ("BNA", 7.5 / 3**1.5), ("work-BRE", 21), ("work-LE", 28), ("AGEM", 4**0.1)],
)
def test_each_claims_series_where_a_quarter_of_the_draws_hit(claim, value):
    made = sampled_series(parse(claim), sweep(lambda x: hits(4, 100), work=work(7)), FIGURES)
    assert made.x == X
    assert np.exp(made.y) == pytest.approx([value] * 6)


def spread(width):
    return 1 + width * np.tile([1, -1], 20_000)


@pytest.mark.parametrize(
    ("claim", "draws", "outcome", "auditable"),
    [
        ("BRE", lambda x: hits(1.25), "holds", True),
        ("BRE", hits, "fails", False),
        ("BRE", lambda x: hits(x if x < 64 else 1000), "fails", True),
        ("BRE", lambda x: 1 + 1e-4 * pareto(1.5, 4000), "inconclusive", True),
        ("LE", lambda x: hits(1.25), "holds", True),
        ("LE", lambda x: hits(math.exp(x / 16), 30_000), "fails", False),
        ("VRE", lambda x: spread(1 / x), "holds", True),
        ("VRE", lambda x: spread(0.5), "fails", False),
        ("BRM-1", hits, "holds", False),
        ("BRM-1", lambda x: hits(1000), "inconclusive", False),
        ("BNA", lambda x: spread(1 / x), "holds", True),
        ("BNA", hits, "fails", False),
        ("work-BRE", hits, "inconclusive", False),
    ],
)
def test_claims_on_draws(claim, draws, outcome, auditable):
    found = on_draws(parse(claim), sweep(draws), FIGURES)
    assert (found.outcome, found.auditable, found.evidence) == (outcome, auditable, "sampled")


def test_a_heavy_tail_refutes_or_asks_for_draws_at_the_rarer_points():
    assert on_draws(BRE, sweep(lambda x: 1 + 1e-4 * pareto(1.5, 4000)), FIGURES).wants == {3, 4, 5}
    points = sweep(lambda x: pareto(1.5), thin_top=pareto(1.5))
    assert on_draws(BRE, points, FIGURES).measure == "tail index"
    for ended, outcome in (([5], "fails"), ([4, 5], "inconclusive")):
        figures = Sampled(beyond(Z))
        figures.tail_ends = lambda p, k, ended=ended: p.position in ended
        assert on_draws(BRE, points, figures).outcome == outcome


@pytest.mark.parametrize(
    ("rate", "fall", "outcome"),
    [(0, 1, "holds"), (1 / 16, 1, "holds"), (1 / 16, 0, "fails"), (1 / 16, 1 / 64, "fails")],
)
def test_only_work_that_falls_as_fast_can_excuse_a_second_moment(rate, fall, outcome):
    """m_2 grows like exp(rate·x), and the work falls like exp(-fall·x)."""
    points = [
        point(hits(1.25 * math.exp(rate * x), 30_000), x, at, work=work(math.exp(-fall * x))) for at, x in enumerate(X)
    ]
    assert on_draws(parse("work-BRE"), points, FIGURES).outcome == outcome
    assert on_draws(parse("work-BRE"), sweep(lambda x: ONES, work=work(3)), FIGURES).holds


def power(m2):
    return lambda x, k: (k - 1) * math.log(m2(x))


def two_values(width):
    return lambda x, k: math.log(((1 + width(x)) ** k + (1 - width(x)) ** k) / 2)


@pytest.mark.parametrize(
    ("claim", "log_moment", "outcome", "figures"),
    [
        ("BRM-3", power(math.sqrt), "fails", (1, 0.4)),
        ("BRE", power(lambda x: 9), "holds", (0, 0.2)),
        ("LE", power(lambda x: x * x), "holds", (0, 0.005)),
        ("LE", power(lambda x: 9), "holds", (0, 0.2)),
        ("LE-3", power(math.exp), "fails", (2 / 3, 0.005)),
        ("VRE", power(lambda x: 1 + 1 / x), "holds", (-1, -0.4)),
        ("BNA", power(lambda x: 1e9 * x), "fails", (0.5, 0.1)),
        ("BNA-4", two_values(lambda x: 1 / math.sqrt(x)), "holds", (0, 0.2)),
        ("BNA-4", power(lambda x: 9), "holds", (0, 0.2)),
        ("BNA", power(lambda x: 9), "holds", (0, 0.1)),
        ("BNA", power(lambda x: 1 + 1 / x), "fails", None),
        ("BNA", lambda x, k: math.log(0.8 * (1 - 1 / x) ** k + 0.2 * (1 + 4 / x) ** k), None, None),
        ("AGEV", two_values(lambda x: 1 / x), None, None),
        ("VRCM-1", power(math.sqrt), None, None),
        ("work-LE", power(math.sqrt), None, None),
        ("BRE", lambda x, k: 0 if k == 1 else None, None, None),
        ("BNA", lambda x, k: None if k == 2 else 0, None, None),
        ("BNA-4", lambda x, k: None if k == 3 else 0, None, None),
        ("BRE", power(lambda x: 2), "holds", (0, 0.2)),
        ("BRE", lambda x, k: INF if k > 1 and x == 64 else 0, "fails", None),
        ("BRE", lambda x, k: INF if k > 1 and x in (2, 8) else 0, "holds", (0, 0.2)),
        ("BRE", lambda x, k: INF if k > 1 and x == 16 else 0, "inconclusive", None),
    ],
)
def test_claims_on_formulas(claim, log_moment, outcome, figures):
    found = on_formulas(parse(claim), sweep(lambda x: ONES, log_moment), FIGURES)
    assert (found and (found.outcome, found.evidence, found.wants)) == (outcome and (outcome, "exact", set()))
    assert not figures or (found.figure, found.threshold) == pytest.approx(figures, abs=1e-6)


@pytest.mark.parametrize(
    ("variances", "vanishes"),
    [
        ([9, 9, 1, 1, 1, 0.83], False),
        ([1, 1, 1, 0.81, 0.81, 0.81], True),
        ([0.0011] * 6, False),
        ([0.0009] * 6, True),
    ],
)
def test_a_variance_vanishes_if_it_falls_or_is_tiny(variances, vanishes):
    assert variance_vanishes(sweep(lambda x: ONES, power(lambda x: 1 + variances[X.index(x)]))) == vanishes


def scheme(order, constant=3.0, truth=2.0):
    """γ ~ 5·ε^truth, and m_k ~ constant^(k - 1)·ε^order(k)."""

    def moment_term(k):
        return Term(k * truth + order(k), k * math.log(5) + (k - 1) * math.log(constant), "a cycle")

    return SimpleNamespace(truth_term=lambda: Term(truth, math.log(5)), moment_term=moment_term)


@pytest.mark.parametrize(
    ("claim", "proved", "outcome", "figures", "words"),
    [
        ("BRM-3", scheme(lambda k: 0), "holds", (0, 0), "γ ~ 5·ε^2 and m_3 ~ 9"),
        ("LE", scheme(lambda k: -0.25, truth=0.5), "fails", (-0.25, 0), "m_2 ~ 3·ε^-0.25. The cause is a cycle"),
        ("BRE", scheme(lambda k: -INF), "fails", (-INF, 0), "infinite for small ε. The cause is a cycle"),
        ("BNA", scheme(lambda k: -INF), "fails", (-INF, 0), "infinite for small ε. The cause is a cycle"),
        ("VRE", scheme(lambda k: 0), "fails", (3, 1), "a cycle"),
        ("VRE", scheme(lambda k: 0, 1), "holds", (1, 1), "m_2 ~ 1"),
        ("VRE", scheme(lambda k: -1, 1), "fails", (-1, 0), "a cycle"),
        ("BNA", scheme(lambda k: 1 - k, 1), "fails", (-0.5, 0), "of order ε^-0.5. The cause is a cycle"),
        ("BNA", scheme(lambda k: 0, 1.5), "holds", (0, 0), "of order ε^0"),
        ("AGEM", scheme(lambda k: 1 - k), "fails", (-1e-4, 0), "a cycle"),
        ("AGEV", scheme(lambda k: 1 - k), "fails", (-5e-5, 0), "a cycle"),
    ],
)
def test_proofs(claim, proved, outcome, figures, words):
    found = prove(proved, parse(claim))
    assert (found.outcome, found.evidence) == (outcome, "proved")
    assert (found.figure, found.threshold) == pytest.approx(figures)
    assert found.reason.endswith(words)


@pytest.mark.parametrize(
    ("claim", "constant", "truth"), [("BRE", 3, 0), ("BRE", 3, INF), ("BRM-1", 3, 2), ("work-LE", 3, 2), ("BNA", 1, 2)]
)
def test_where_there_is_no_proof(claim, constant, truth):
    assert prove(scheme(lambda k: 0, constant, truth), parse(claim)) is None


def learning(errors, bias=0.0, exact=True, mean=1.0):
    points = sweep(lambda x: mean * ONES)
    for p in points:
        own = np.asarray(errors(p.rarity), float)
        means = math.log1p(bias) * (np.arange(len(own)) < 3) - p.rarity
        p.learning = SimpleNamespace(moments=SimpleNamespace(rows=np.column_stack([means, own, [exact] * len(own)])))
    return points


LEARNED = [*map(parse, ["weak-P-BRE", "expected-BRE", "strong-P-BRE"])]
RUNS = grid(1000)


def outcomes(points):
    return [found.outcome for found in learners.findings(points, [*LEARNED, BRE], beyond(Z)).values()]


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        (lambda x: RUNS / 10, "holds holds holds"),
        (lambda x: 0 * RUNS, "holds holds holds"),
        (lambda x: x + RUNS, "fails fails fails"),
        (lambda x: np.where(RUNS > 0.85, x, 0.1), "fails fails fails"),
        (lambda x: np.where(RUNS > 0.94, x, 0.1), "holds fails fails"),
        (lambda x: np.where(RUNS > 0.54, 999, x), "fails holds holds"),
        (lambda x: 1e-4 * RUNS**-0.1, "holds holds inconclusive"),
        (lambda x: 1e-4 * RUNS**-0.25, "holds inconclusive inconclusive"),
        (lambda x: 1e-4 * RUNS**-0.45, "holds inconclusive fails"),
        (lambda x: 1e-5 * RUNS**-0.9, "holds inconclusive fails"),
        (lambda x: 1e-5 * RUNS**-1.2, "holds fails fails"),
        (lambda x: 0.01 + 1e-6 * RUNS**-1.0, "holds holds holds"),
        (lambda x: 0.01 + 1e-5 * RUNS**-1.0, "holds inconclusive inconclusive"),
        (lambda x: np.where((x == 64) & (RUNS < 0.101), INF, 1), "fails fails fails"),
        (lambda x: np.where((x == 64) & (RUNS < 0.1), INF, 1), "inconclusive inconclusive inconclusive"),
        (lambda x: [INF] * 26 + [1] * 38, "fails fails fails"),
        (lambda x: [INF] * 24 + [1] * 40, "inconclusive inconclusive inconclusive"),
        (lambda x: np.where((x == 2) & (RUNS < 0.01), INF, 1), "holds inconclusive inconclusive"),
    ],
)
def test_learners(errors, expected):
    assert outcomes(learning(errors)) == expected.split()


def test_a_learners_series_and_distribution():
    """For an even r the 90% quantile has the error √(0.09/n), and r² has the mean 1/3 and the variance 4/45."""
    found = learners.findings(learning(lambda x: RUNS), LEARNED, beyond(Z))
    mean, distribution = found[LEARNED[1]].curves[:2]
    assert (mean.y[0], mean.error[0]) == pytest.approx((math.log(4 / 3), 0.75 * math.sqrt(4 / 45_000)), rel=1e-3)
    assert np.array(distribution.y) - distribution.x == pytest.approx([0.0005] * 41)
    assert (distribution.y[0], distribution.y[-1]) == (0.001, 1)
    growing = learners.findings(learning(lambda x: np.where(RUNS > 0.8, x * RUNS, 0)), LEARNED, beyond(Z))
    quantile = growing[LEARNED[0]].curves[0]
    assert quantile.name == "sampled (1 + 90% quantile of error²)"
    assert (quantile.y[0], quantile.error[0]) == pytest.approx((math.log(4.24), 7.2 / 4.24 * 0.0095), rel=5e-3)
    lost = learners.findings(learning(lambda x: [INF, 1, 1, 1]), LEARNED, beyond(Z))[LEARNED[0]]
    assert (lost.figure, lost.wants) == (0.25, {3, 4, 5})


def test_a_biased_learner():
    assert outcomes(learning(lambda x: RUNS, 4e-7)) == outcomes(learning(lambda x: RUNS, 0.5, False)) == ["holds"] * 3
    assert outcomes(learning(lambda x: RUNS, -6e-7)) == ["fails"] * 4
    assert outcomes(learning(lambda x: RUNS, mean=2)) == ["fails"] * 3
    found = learners.findings(learning(lambda x: RUNS, -0.25), [BRE], beyond(Z))[BRE]
    assert "3 of 1000 learned schemes are biased, the worst with an exact mean of 0.75 times" in found.reason


@pytest.mark.parametrize(
    ("strong", "weak", "expected"),
    [
        ("holds sampled", "inconclusive sampled", "holds holds"),
        ("inconclusive exact", "fails sampled", "fails fails"),
        ("inconclusive sampled", "holds exact", "inconclusive holds"),
        ("fails proved", "holds sampled", "fails holds"),
        ("holds sampled", "fails sampled", "fails fails"),
        ("holds witnessed", "fails sampled", "holds holds"),
        ("holds exact", "fails witnessed", "holds holds"),
        ("holds proved", "fails exact", "holds holds"),
        ("holds exact", "fails proved", "fails fails"),
    ],
)
def test_the_stronger_evidence_wins_and_in_a_tie_the_refutation(strong, weak, expected):
    own = {c: Finding(text.split()[0], "so", evidence=text.split()[1]) for c, text in ((BRE, strong), (LE, weak))}
    result = reconcile(own)
    assert [found.outcome for found in result.values()] == expected.split()
    for claim, found in result.items():
        link = "it follows from BRM-2: so" if found.holds else "it would imply LE-2, which fails: so"
        assert found.reason == ("so" if found.outcome == own[claim].outcome else link)


def judged(points, claim, **options):
    found = judge(points, [parse(claim)], 1e-5, **options).findings[parse(claim)]
    return f"{found.outcome} {found.evidence}"


@pytest.mark.parametrize(
    ("claim", "draws", "log_moment", "expected"),
    [
        ("BRE", lambda x: ONES, None, "holds sampled"),
        ("BRE", lambda x: 2 * ONES, None, "fails sampled"),
        ("BRE", lambda x: ONES, power(lambda x: 1), "holds exact"),
        ("BRE", lambda x: ONES / 2, power(lambda x: 1), "fails exact"),
        ("BRE", lambda x: ONES, lambda x, k: 1e-5 * k, "fails exact"),
        ("BRE", lambda x: 0 * ONES, power(lambda x: 1e9), "inconclusive exact"),
        ("BRE", lambda x: 0 * ONES, power(lambda x: 1e9 * x), "fails exact"),
        ("BRE", lambda x: ONES / 2, lambda x, k: 0 if k == 1 else None, "fails sampled"),
        ("unbiased", lambda x: 0 * ONES, power(lambda x: 1e9), "holds exact"),
        ("unbiased", lambda x: ONES / 2, power(lambda x: 1), "fails exact"),
        ("unbiased", lambda x: ONES, None, "holds sampled"),
    ],
)
def test_a_claim_answers_for_its_mean_and_its_simulator(claim, draws, log_moment, expected):
    assert judged(sweep(draws, log_moment), claim) == expected


def test_proofs_faults_and_the_step_cap():
    exact, provable, fault = sweep(lambda x: ONES, power(lambda x: 1)), scheme(lambda k: 0), Finding("fails", "")
    assert judged(exact, "BRE", provable=provable) == judged(exact, "unbiased", provable=provable) == "holds proved"
    assert judged(sweep(lambda x: ONES), "unbiased", provable=provable) == "holds sampled"
    assert judged(exact, "BRE", fault=fault) == "fails sampled"
    assert judged(exact, "unit-likelihood", fault=fault) == judged(exact, "coverage") == "inconclusive sampled"
    assert judged(sweep(lambda x: ONES, capped=1), "BRE") == "inconclusive sampled"


def test_the_mean_and_each_rule_get_a_quarter_of_alpha():
    """Six points make 14 tests of the mean. A constant m_2 of 2 has the error 0.01, and 5,000 carriers."""
    points = sweep(lambda x: hits(2))[::-1]
    found = judge(points, [UNBIASED], 4 * 14 * beyond(Z)).findings[UNBIASED]
    assert found.bounds[1] == pytest.approx((Z + 8.5 * 0.01 / math.sqrt(6)) / math.sqrt(6 * 9999))
    judgement = judge(points, [BRE], 4 * beyond(Z))
    found = judgement.findings[BRE]
    assert found.bounds[1] == pytest.approx((Z + 8.5 * 1.5 / math.sqrt(5000)) * 0.01 / math.log(2) / 2**0.5, rel=1e-3)
    assert [p.rarity for p in judgement.points] == [p.rarity for p in points[::-1]] == X
    assert found.wants == set(range(6))  # for the mean


def test_what_a_judgement_wishes_for():
    asking = Finding("holds", "", frozenset([1]), auditable=True, wants_tally=frozenset([2]))
    own = {parse("BNA"): asking, UNBIASED: asking, parse("BRM-5"): Finding("fails", "")}
    wishes = Judgement(own, {UNBIASED: asking, BRE: Finding("inconclusive", "", frozenset([4]))}).wishes
    assert (wishes.confirming.draws, wishes.confirming.tallies, wishes.audit) == ({UNBIASED: {1}}, {2}, {2, 3})
    assert (wishes.needed.draws, wishes.needed.tallies) == ({BRE: {4}}, set())
    assert Judgement({BRE: Finding("fails", "")}, {}).wishes.audit is None


@pytest.mark.parametrize(("clause", "text"), [("it is", "It is."), ("m_2 is", "m_2 is."), ("γ is", "γ is.")])
def test_a_verdict_is_a_sentence_with_finite_figures(clause, text):
    verdict = Finding("holds", clause, figure=INF, bounds=(1, 2), threshold=3).verdict("BRE")
    assert (verdict.reason, verdict.figure, verdict.bounds, verdict.threshold) == (text, None, (1, 2), 3)
    assert Finding("holds", clause, bounds=(1, INF)).verdict("BRE").bounds is None


def test_a_curve_leaves_out_what_is_not_finite():
    made = curve(sampled([1, -INF, 3], [2, 4, INF], [0.5, INF, 0], [30, 29, 0]), "sampled")
    assert (made.x, made.y, made.error, made.trusted) == ((2, 4), (1, None), (0.5, 0), (True, False))


def test_a_remark_names_the_points_that_were_searched():
    def remark(*states):
        points = sweep(lambda x: ONES, x=X[: len(states)])
        for p, state in zip(points, states, strict=True):
            search = SimpleNamespace(program=SimpleNamespace(bypassed=state))
            p.tally, p.unaudited = (None, state) if isinstance(state, str) else (SimpleNamespace(search=search), None)
        return with_remark(Finding("holds", "so"), points, "ran").reason

    assert remark(False, False) == "so. The audit ran"
    assert remark("why", "why") == "so. The scheme was not audited: why"
    assert remark(False, "why") == "so. The audit of point p0 ran. The scheme was not audited at point p1: why"
    assert "could not be steered" in remark(False, True)


@pytest.mark.parametrize(("ties", "heaviness"), [(1, 10), (2, 1 / math.log(1 + 1 / 8.5))])
def test_it_takes_two_ties_with_the_threshold_to_show_a_lattice(ties, heaviness):
    assert hill(np.exp(np.append(np.zeros(ties), np.arange(21.0 - ties))), 20).heaviness == pytest.approx(heaviness)


def test_a_learners_tail_is_the_largest_eighth_of_its_runs():
    """Only the top eighth lies above the rest, so a longer tail would begin at a gap."""
    errors = 1e-5 * np.where(RUNS < 0.126, RUNS**-1.2, 0)
    found = learners.findings(learning(lambda x: errors), LEARNED, beyond(Z))[LEARNED[1]]
    assert (found.outcome, found.figure) == ("fails", pytest.approx(1.2, abs=0.06))
