"""Runs the fast tests against a seeded random sample of one-token faults. docs/mutation.md gives the method.

Cosmic Ray finds and makes the mutants. They are run here, because its own runner edits the checkout, cannot sample,
and starts an interpreter for every test of every mutant.
"""

import argparse
import ast
import difflib
import importlib
import json
import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

ROOT = Path(__file__).resolve().parents[1]
RULES = "findings trends growth tails mean checks moments audited learners baseline judge"
PARTS = {
    "rules": [f"ris/certification/{name}.py" for name in RULES.split()],
    "intervals": ["ris/core/results.py", "ris/core/moments.py", "ris/core/diagnostics.py"],
    "markov": [f"ris/markov/{name}.py" for name in ("schemes", "learning", "control", "lyapunov")],
    "walks": [f"ris/walks/{name}.py" for name in ("twists", "largest", "heights", "big_jump", "noisy")],
    "static": ["ris/adaptive/*.py"],
}
USUAL_PARTS = ["rules", "intervals", "markov", "walks"]
TESTS = {
    "rules": [
        "tests/certification/rules",
        "tests/certification/test_margins.py",
        "tests/certification/test_audit.py::test_a_sampler_that_cannot_make_one_draw_is_replayed_with_a_few",
    ],
    "intervals": ["tests/core/test_intervals.py", "tests/core/test_moments.py"],
    "markov": ["tests/markov/test_schemes.py"],
    "walks": ["tests/walks/test_schemes.py"],
    "static": ["tests/static", "tests/adaptive"],
}
# Cosmic Ray also turns + into << or @, and == into `is`. Any test kills those, so they would only flatter the rate.
SWAPS = {
    *("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul", "FloorDiv_Mul", "Pow_Mul", "BitAnd_BitOr", "BitOr_BitAnd"),
    *("Eq_NotEq", "NotEq_Eq", "Is_IsNot", "IsNot_Is"),
    *("Lt_LtE", "Lt_Gt", "LtE_Lt", "LtE_GtE", "Gt_GtE", "Gt_Lt", "GtE_Gt", "GtE_LtE"),
    *("Delete_USub", "Delete_Not", "Delete_Invert"),
}
# Imported once, before the forks. None of them may import ris.
PRELOADED = ["hypothesis", "mpmath", "numba", "pandas", "pytest", "scipy.signal", "scipy.stats", "statsmodels.api"]
PASSED, FAILED, NOT_COLLECTED = 0, 1, (2, 4)  # pytest's exit codes
BASELINE_SECONDS = 900
SLOWDOWN = 3  # a mutant's tests may take this many times as long as they did unmutated, on top of --timeout


class Mutant(NamedTuple):
    """One of Cosmic Ray's operators, at one of its places in a file."""

    part: str
    path: str
    line: int
    operator: str
    occurrence: int

    def __str__(self) -> str:
        return f"{self.path}:{self.line} {self.operator.removeprefix('core/')} #{self.occurrence}"


def operators() -> dict[str, object]:
    """Cosmic Ray's operators that make a plausible slip."""
    chosen = {}
    for name in sorted(plugins.operator_names()):
        kind = plugins.get_operator(name)
        swap = re.search(r"Operator_(\w+)", name)
        if not kind.arguments() and (not swap or swap[1] in SWAPS):
            chosen[name] = kind()
    return chosen


def annotations(source: str) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """Where each type annotation starts and ends."""
    for node in ast.walk(ast.parse(source)):
        for hint in filter(None, (getattr(node, "annotation", None), getattr(node, "returns", None))):
            yield (hint.lineno, hint.col_offset), (hint.end_lineno, hint.end_col_offset)


def population(parts: list[str]) -> Iterator[Mutant]:
    """Every mutant of these parts, in a fixed order."""
    chosen = operators()
    files = [(part, path) for part in parts for pattern in PARTS[part] for path in sorted(Path().glob(pattern))]
    for part, path in files:
        source = path.read_text("utf-8")
        nodes, hints = [*ast_nodes(get_ast(source))], [*annotations(source)]
        for name, operator in chosen.items():
            starts = (start for node in nodes for start, _ in operator.mutation_positions(node))
            for occurrence, start in enumerate(starts):
                if not any(first <= start < last for first, last in hints):
                    yield Mutant(part, str(path), start[0], name, occurrence)


def in_child(work: Callable[[], int], seconds: float, gigabytes: float) -> int:
    """The exit code of a capped fork, or minus the signal that ended it. Its output goes to the file ``log``."""
    sys.stdout.flush()
    if not (child := os.fork()):
        code = 3
        try:
            os.setpgid(0, 0)
            log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            for stream in (1, 2):
                os.dup2(log, stream)
            resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            signal.setitimer(signal.ITIMER_REAL, seconds)  # with no handler, so it also ends a compiled loop
            code = int(work())
            sys.stdout.flush()
        finally:
            os._exit(code)
    try:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    finally:
        with suppress(ProcessLookupError):  # end whatever it has left behind
            os.killpg(child, signal.SIGKILL)


def run_tests(tests: list[str], plugin: object = None) -> int:
    """Run these tests in this order, up to the first failure."""
    import pytest

    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    options = "-xq --tb=line --assert=plain -o addopts= --import-mode=importlib -p pytester -p ris.pytest_plugin"
    return pytest.main([*options.split(), "-p", "no:cacheprovider", *tests], [plugin] if plugin else [])


def measure(tests: list[str]) -> int:
    """Write each test's duration, and the tests that run each line, to baseline.json."""
    import coverage

    tracer, seconds = coverage.Coverage(data_file=None, include=[f"{Path.cwd()}/ris/*"]), Counter()

    class Recorder:
        def pytest_runtest_logstart(self, nodeid: str) -> None:
            tracer.switch_context(nodeid)

        def pytest_runtest_logreport(self, report: object) -> None:
            seconds[report.nodeid] += report.duration

    tracer.start()
    code = run_tests(tests, Recorder())
    tracer.stop()
    data = tracer.get_data()
    lines = {os.path.relpath(path): data.contexts_by_lineno(path) for path in data.measured_files()}
    Path("baseline.json").write_text(json.dumps({"seconds": seconds, "lines": lines}))
    return code


def tests_for(mutant: Mutant, source: str, baseline: dict) -> list[str]:
    """The tests that run its line, cheapest first. A constant, a default or a compiled line gets those of its file."""
    lines = baseline["lines"].get(mutant.path, {})
    functions = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef))
    in_body = any(node.body[0].lineno <= mutant.line <= node.end_lineno for node in functions)
    tests = (in_body and lines.get(str(mutant.line))) or [test for own in lines.values() for test in own]
    if not in_body:  # a test that runs none of the parts looks at what importing has left, such as the guards
        files = [str(path) for patterns in PARTS.values() for pattern in patterns for path in Path().glob(pattern)]
        busy = {test for file in files for own in baseline["lines"].get(file, {}).values() for test in own}
        tests = [*tests, *(baseline["seconds"].keys() - busy)]
    return sorted({*tests} & baseline["seconds"].keys(), key=lambda test: (baseline["seconds"][test], test))


def trial(mutant: Mutant, baseline: dict, options: argparse.Namespace) -> tuple[str, str]:
    """What becomes of a mutant, and its diff."""
    path = Path(mutant.path)
    source, before = path.read_text("utf-8"), path.stat()
    mutated = mutate_code(source, plugins.get_operator(mutant.operator)(), mutant.occurrence)
    diff = "\n".join([*difflib.unified_diff(source.splitlines(), mutated.splitlines(), n=0, lineterm="")][3:])
    try:
        compile(mutated, mutant.path, "exec")
    except SyntaxError:
        return "invalid", diff
    if not (tests := tests_for(mutant, source, baseline)):
        return "survived", diff
    # Python and numba both tell a stale cache by the source's time. numba's is put back, so no mutant's code stays.
    shutil.rmtree("numba")
    shutil.copytree("numba-unmutated", "numba")
    path.write_text(mutated, "utf-8")
    os.utime(path, (before.st_atime, before.st_mtime + 60))
    seconds = options.timeout + SLOWDOWN * sum(baseline["seconds"][test] for test in tests)
    code = in_child(lambda: run_tests(tests), seconds, options.memory)
    path.write_text(source, "utf-8")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    if code > 0 and code not in (FAILED, *NOT_COLLECTED):
        sys.exit(f"pytest itself broke on {mutant}:\n{Path('log').read_text()}")
    return {PASSED: "survived", -signal.SIGALRM: "timed out"}.get(code, "killed"), diff


def prepare(copy: Path, options: argparse.Namespace) -> dict:
    """Move into a copy of the checkout, and measure the tests there."""
    for folder in ("ris", "tests", "validation", "calibration", "benchmarks", "docs"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("conftest.py", "pyproject.toml"):
        shutil.copy2(ROOT / name, copy)
    os.chdir(copy)
    sys.path.insert(0, str(copy))
    Path("numba").mkdir()
    os.environ.update(PYTHONPATH=str(copy), NUMBA_CACHE_DIR=str(copy / "numba"))
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"))
    for module in PRELOADED:
        importlib.import_module(module)
    tests = [test for part in options.parts for test in TESTS[part]]
    for work in (run_tests, measure):  # the first run compiles the kernels, which would distort the durations
        if in_child(lambda work=work: work(tests), BASELINE_SECONDS, options.memory):
            sys.exit(f"the tests fail with no mutant:\n{Path('log').read_text()}")
    shutil.copytree("numba", "numba-unmutated")
    sys.dont_write_bytecode = True
    return json.loads(Path("baseline.json").read_text())


def main() -> None:
    """Draw the sample, try each mutant, and print the survivors and the counts."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--size", type=int, default=200, help="mutants in the sample")
    parser.add_argument("--seed", type=int, default=0, help="of the sample")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=USUAL_PARTS, help="what to mutate")
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="try just these numbers of the sample")
    parser.add_argument("--timeout", type=float, default=20, help="seconds a mutant gets beyond its tests' own time")
    parser.add_argument("--memory", type=float, default=4, help="GiB of address space for a mutant")
    options = parser.parse_args()
    if options.size < 1 or not all(1 <= number <= options.size for number in options.only or ()):
        parser.error("--size must be positive, and --only takes numbers from 1 to the size")
    started, counts = time.monotonic(), {part: Counter() for part in (*options.parts, "all")}
    with tempfile.TemporaryDirectory(prefix="ris-mutate-") as copy:
        baseline = prepare(Path(copy).resolve(), options)
        mutants = [*population(options.parts)]
        random.Random(options.seed).shuffle(mutants)  # so a larger sample begins with the smaller one
        print(f"{min(options.size, len(mutants))} of {len(mutants)} mutants, seed {options.seed}")
        for number, mutant in enumerate(mutants[: options.size], 1):
            if not options.only or number in options.only:
                fate, diff = trial(mutant, baseline, options)
                print(f"{number:4} {fate:9} {mutant}" + (f"\n{diff}" if fate == "survived" else ""))
                for part in (mutant.part, "all"):
                    counts[part][fate] += 1
        os.chdir(ROOT)
    for part, count in counts.items():
        caught, survived = count["killed"] + count["timed out"], count["survived"]
        if caught + survived:
            rate = f"{caught / (caught + survived):.1%}"
            print(f"{part}: {caught} killed ({count['timed out']} by the time cap), {survived} survived, {rate}")
    print(f"{counts['all']['invalid']} did not compile and are not counted. {time.monotonic() - started:.0f} s")


if __name__ == "__main__":
    main()
