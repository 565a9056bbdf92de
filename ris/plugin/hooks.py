"""The `certify` fixture. This module loads in every pytest run of our users, so it imports the library on first use."""

import hashlib
import os
import secrets
import shlex
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pytest

from ris.plugin.collector import Collector, described

if TYPE_CHECKING:
    from ris.certificate import Certificate
if TYPE_CHECKING:
    from ris.certificate import Certificate


FULL_PROFILE = 8  # The full profile has so many times the budget of the quick one.
SEED = pytest.StashKey[int]()
RUNNING = pytest.StashKey[pytest.Item]()
BASELINE = pytest.StashKey[list["Certificate"]]()
LEDGER = pytest.StashKey["Ledger"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the options that begin with --ris."""
    group = parser.getgroup("ris", "certification of rare-event schemes")
    group.addoption("--ris-seed", type=int, metavar="N", help="the seed of the run (default: a new one, printed)")
    group.addoption(
        "--ris-profile", choices=("quick", "full"), default="quick", help="full allows eight times the draws"
    )
    group.addoption("--ris-report", metavar="DIR", help="write index.html and certificates.json there")
    group.addoption(
        "--ris-baseline", metavar="FILE", help="fail a scheme whose variance has grown since this certificates.json"
    )
    group.addoption("--ris-scheduler", metavar="ADDRESS", help="draw on the Dask cluster with this scheduler")
    group.addoption(
        "--ris-file", metavar="NAME", help="in a replay, the name that the test's file had in the first run"
    )


def pytest_configure(config: pytest.Config) -> None:
    """Choose the run's seed, or take the controller's on an xdist worker."""
    config.addinivalue_line("markers", "ris_source(text): the statement that a test asserts, shown with its verdicts")
    seed, worker = config.getoption("ris_seed"), getattr(config, "workerinput", None)
    if seed is not None and seed < 0:
        raise pytest.UsageError("--ris-seed must not be negative")
    if given := config.getoption("ris_baseline"):  # read now, since this run's report may replace the file
        from ris.certificate import read_certificates

        try:
            config.stash[BASELINE] = read_certificates(config.invocation_params.dir / given)
        except (OSError, ValueError) as error:
            raise pytest.UsageError(f"--ris-baseline: {error}") from None
    if worker:
        config.stash[SEED] = worker["ris_seed"]
    else:
        config.stash[SEED] = secrets.randbits(32) if seed is None else seed
        config.pluginmanager.register(Collector(config, config.stash[SEED]), "ris-collector")


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node: Any) -> None:
    """Send the seed to an xdist worker."""
    node.workerinput["ris_seed"] = node.config.stash[SEED]


@pytest.fixture
def ris_profile(request: pytest.FixtureRequest) -> str:
    """The profile of the run: quick or full."""
    return request.config.getoption("ris_profile")


@pytest.fixture
def ris_seed(request: pytest.FixtureRequest) -> int:
    """A seed that depends on --ris-seed and the test's node id alone, not on the order of tests or on xdist."""
    return _seed_of(request.node)


@pytest.fixture(scope="session")
def _ris_executor(request: pytest.FixtureRequest) -> Iterator[Any]:
    from ris.core.pool import connected

    with ExitStack() as stack:
        try:
            executor = stack.enter_context(connected(request.config.getoption("ris_scheduler")))
        except (ConnectionError, ImportError) as error:
            raise pytest.fail.Exception(f"--ris-scheduler: {error}", pytrace=False) from None
        yield executor


@pytest.fixture(scope="session")
def certify(request: pytest.FixtureRequest, _ris_executor: Any) -> Callable[..., "Certificate"]:
    """`ris.certify` as a gate: the test fails unless every claim holds and everything in ``refutes`` fails.

    It keeps no state of its own, so one serves all the tests, and all the examples of a test under ``@given``.
    """
    from dataclasses import replace

    from ris import certifying
    from ris.certification.gathering import BUDGET
    from ris.certification.points import ALPHA
    from ris.core.diagnostics import Caveat
    from ris.report.gate import complaint

    config, profile = request.config, request.config.getoption("ris_profile")

    def gate(
        scheme: Any,
        sweep: Iterable[Any],
        claims: str | Iterable[str] = (),
        *,
        refutes: str | Iterable[str] = (),
        anchored: bool = True,
        **options: Any,
    ) -> "Certificate":
        __tracebackhide__ = True
        item = config.stash[RUNNING]
        ledger = item.stash[LEDGER]
        call, marker = ledger.next_call(), item.get_closest_marker("ris_source")
        options.setdefault("executor", _ris_executor)
        options["budget"] = options.get("budget", BUDGET) * (FULL_PROFILE if profile == "full" else 1)
        if options.get("seed") is None:
            options["seed"] = _seed_of(item) + (call << 48)
        name, notes = _name(item) + (f" ({call + 1})" if call else ""), []
        if ledger.most_examples:
            alpha = options.get("alpha", ALPHA)
            options["alpha"] = alpha / ledger.most_examples
            notes.append(
                f"This is one of up to {ledger.most_examples} examples. Over all of them, a wrong verdict on a claim "
                f"has the nominal rate {alpha:g}."
            )
        if "baseline" in options or not ledger.most_examples:  # generated examples differ from run to run
            given = options.get("baseline", config.stash.get(BASELINE, None))
            options["baseline"] = _own_baseline(given, name)
            if given is not None and options["baseline"] is None:
                notes.append(Caveat("This test is new: the baseline has no certificate of it."))
        certificate = certifying.certify(scheme, sweep, claims, refutes=refutes, **options)
        certificate = replace(
            certificate,
            name=name,
            source=str(marker.args[0]) if marker and marker.args else "",
            replay=_replay(item),
            notes=(*notes, *certificate.notes),
            settings={**certificate.settings, "profile": profile, "anchored": anchored},
        )
        ledger.enter(certificate, complaint(certificate))
        return certificate

    return gate


def _own_baseline(given: Any, name: str) -> Any:
    """Of several certificates, or a file of them, the test's own or None. One alone needs no name."""
    from ris.certificate import read_certificates

    given = read_certificates(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(given, list | tuple):
        return given
    return next((each for each in given if each.name == name or (len(given) == 1 and not each.name)), None)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    """Note which test is running, and give it an empty ledger."""
    item.config.stash[RUNNING] = item
    item.stash[LEDGER] = Ledger()


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, Any, None]:
    """Prepare a test that uses the gate: for Hypothesis, and for xdist, which already runs a process a core."""
    with ExitStack() as stack:
        if "certify" in getattr(item, "fixturenames", ()):
            item.stash[LEDGER].most_examples = _adapt(getattr(item, "function", None), _seed_of(item))
            if hasattr(item.config, "workerinput"):
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(1))
        yield


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item, call: pytest.CallInfo[None]) -> Generator[None, Any, None]:
    """Certificates travel on the report, as text: xdist carries nothing richer, and a later crash loses nothing."""
    report = (yield).get_result()
    if issued := item.stash.get(LEDGER, Ledger()).reported:
        from ris.certification.record import dumps
        from ris.report.gate import closing_lines

        report.ris_certificates = dumps(issued)
        report.ris_lines = [*map(closing_lines, issued)]
        verdicts = [(claim, verdict) for certificate in issued for claim, verdict in certificate.items()]
        report.user_properties += [(f"ris {claim}", f"{v.outcome} ({v.evidence})") for claim, v in verdicts]  # JUnit's
    fixtures = getattr(item, "fixturenames", ())
    replay = _replay(item) if {"ris_seed", "certify"} & {*fixtures} else ""
    if report.failed and replay and "Replay: " not in report.longreprtext:
        report.sections.append(("ris replay", replay))
    if not (item.config.getoption("ris_report") or os.environ.get("GITHUB_STEP_SUMMARY")):
        return
    if report.when == "setup":  # sent ahead, since a worker that dies in the test sends no more
        file, line, function = item.location
        place = "" if line is None else f"{file}:{line + 1}: in {function}"
        report.ris_test = {"name": _name(item), "place": place, "replay": replay, "gated": "certify" in fixtures}
    if report.failed and call.excinfo:
        report.ris_failure = described(call.excinfo.value, item.path, item.config.invocation_params.dir)


def _seed_of(item: pytest.Item) -> int:
    key = f"{item.config.stash[SEED]} {_name(item)}"
    return int.from_bytes(hashlib.sha256(key.encode(errors="replace")).digest()[:6], "big")


def _name(item: pytest.Item) -> str:
    """The node id, whose file pytest names from its rootdir. A replay may have another, so it gives the name."""
    file, colons, test = _plain_id(item).partition("::")
    given = item.config.getoption("ris_file")
    if given is not None and os.path.basename(given) in (item.path.name, "", "."):  # outside the rootdir it has none
        file = given
    return file + colons + test


def _plain_id(item: pytest.Item) -> str:
    """The node id without the suffix that xdist's --dist loadgroup adds."""
    head, _, tail = item.nodeid.rpartition("@")
    return head if head.endswith(item.name) and not item.nodeid.endswith(item.name) and tail else item.nodeid


def _replay(item: pytest.Item) -> str:
    config = item.config
    file, colons, test = _name(item).partition("::")
    try:
        path = os.path.relpath(item.path, config.invocation_params.dir)
    except ValueError:  # on another drive
        path = str(item.path)
    options = ["--ris-seed", str(config.stash[SEED]), "--ris-profile", config.getoption("ris_profile")]
    if baseline := config.getoption("ris_baseline"):
        options.append(f"--ris-baseline={baseline}")
    # As a word of its own, the name would be taken for a path when pytest chooses its rootdir.
    return shlex.join(["pytest", path + colons + test, *options, f"--ris-file={file}"])


# The certificates of one test, which under Hypothesis runs many examples.

# Where Hypothesis keeps what its decorators were given. It has no public way to read or change a test's settings.
HYPOTHESIS_SETTINGS, HYPOTHESIS_SEED = "_hypothesis_internal_use_settings", "_hypothesis_internal_use_seed"


def _adapt(test: Any, seed: int) -> int | None:
    """Fit a test under ``@given`` to the gate, and return the most examples that it tries. None for any other test.

    A certificate takes longer than Hypothesis's deadline, so that is lifted. The examples follow the test's seed, so
    that the replay command repeats them, unless the user has fixed them in some other way.
    """
    if not getattr(test, "is_hypothesis_test", False):
        return None
    import hypothesis

    while getattr(inner := getattr(test, "__wrapped__", None), "is_hypothesis_test", False):
        test = inner  # a decorator above @given has only copied its attributes
    given = vars(test)
    given[HYPOTHESIS_SETTINGS] = settings = hypothesis.settings(given[HYPOTHESIS_SETTINGS], deadline=None)
    is_ours = given.get("ris_seeded", False)  # by an earlier case of the same parametrised test
    if is_ours or (given.get(HYPOTHESIS_SEED) is None and not settings.derandomize and not _has_global_seed()):
        hypothesis.seed(seed)(test)
        given["ris_seeded"] = True
    return int(settings.max_examples)


def _has_global_seed() -> bool:
    """Was --hypothesis-seed given?"""
    return getattr(sys.modules.get("hypothesis.core"), "global_force_seed", None) is not None


@dataclass
class Ledger:
    """Keeps the certificates of the latest example, and of the latest ones that the gate stopped."""

    most_examples: int | None = None  # None unless the test runs under Hypothesis
    _example: object = None
    _latest: list["Certificate"] = field(default_factory=list)
    _refuted: list["Certificate"] = field(default_factory=list)
    _undecided: list["Certificate"] = field(default_factory=list)

    @property
    def reported(self) -> list["Certificate"]:
        """One example's certificates. Hypothesis runs its smallest failing example last, so that is the one."""
        return self._refuted or self._undecided or self._latest

    def next_call(self) -> int:
        """How often the gate has been called in this example. It alone varies the seed, so a replay is the same."""
        if self.most_examples:
            from hypothesis.control import current_build_context

            if (example := current_build_context()) is not self._example:
                self._example, self._latest = example, []
        return len(self._latest)

    def enter(self, certificate: "Certificate", complaint: str | None) -> None:
        """Record a certificate, and fail the test if there is a complaint."""
        __tracebackhide__ = True
        self._latest.append(certificate)
        if complaint is None:
            return
        if not self.most_examples:
            pytest.fail(complaint, pytrace=False)
        # Hypothesis tells failures apart by their line, so a refutation does not shrink to a mere doubt.
        from ris.certification.record import unmet

        if any(certificate[claim].outcome != "inconclusive" for claim in unmet(certificate)):
            self._refuted = self._latest
            raise AssertionError(complaint)
        self._undecided = self._latest
        raise AssertionError(complaint)
