"""Models in the PRISM language, against Storm. It needs RIS_REFERENCE_DATA.

Run as a module, it times and covers the models that are too large to list: see python -m benchmarks.prism --help.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import ris
from benchmarks.timing import race
from ris.prism.distance import Distances
from ris.prism.paths import Effort, Paths, Route
from validation import prism_models as models

LISTED = [
    ("brp.pm", {"N": 2048, "MAX": 6}, "P=? [ F s=5 ]"),
    ("crowds.pm", {"TotalRuns": 6, "CrowdSize": 10}, "P=? [ F observe0>1 ]"),
    ("jackson.sm", {"c": 400}, "P=? [ q2>0 U q2=c ]"),
    ("cluster.sm", {"N": 128}, 'P=? [ F<=10 !"minimum" ]'),
    ("tandem.sm", {"c": 511}, "P=? [ F<=0.2 sc=c ]"),
    ("embedded.sm", {"MAX_COUNT": 200}, 'R{"up"}=? [ F "down" ]'),
]
MEASURES = [
    ("cluster.sm", {"N": 64}, 'S=? [ !"minimum" ]'),
    ("cluster.sm", {"N": 64}, 'R{"time_not_min"}=? [ C<=100 ]'),
    ("tandem.sm", {"c": 255}, "S=? [ sc<c ]"),
    ("tandem.sm", {"c": 255}, 'R{"customers"}=? [ C<=1 ]'),
    ("embedded.sm", {"MAX_COUNT": 200}, 'S=? [ "fail_main" ]'),
    ("embedded.sm", {"MAX_COUNT": 200}, 'R{"up"}=? [ C<=60 ]'),
]
AGREEMENT = 1e-3  # Storm's default solvers stop when their values change by less than 1e-6
THEIR_STEPS, OUR_STEPS = 5000, 5e6


def folder() -> Path:
    return Path(os.environ["RIS_REFERENCE_DATA"], "prism")


def unlistable() -> list[dict]:
    return [row for row in json.loads((folder() / "index.json").read_text("utf-8")) if not row["listable"]]


def settings(constants: dict) -> str:
    return ",".join(f"{name}={value}" for name, value in constants.items())


def in_storm(file: str, constants: dict, question: str):
    import stormpy

    program = stormpy.parse_prism_program(str(folder() / file), prism_compatibility=True)
    if constants:
        program = stormpy.instantiate_constants(program, settings(constants))[0]
    return program, stormpy.parse_properties(question, program)


def listing(cases: list = LISTED, rounds: int = 3) -> Iterator[list[str]]:
    """Each side is timed from the file to the value. Both stop listing where paths end."""
    import stormpy

    for file, constants, question in cases:

        def theirs(case=(file, constants, question)):
            program, properties = in_storm(*case)
            model = stormpy.build_model(program, properties)
            return stormpy.model_checking(model, properties[0]).get_value(model.initial_states[0]), model.nr_states

        def ours(file=file, constants=constants, question=question):
            return ris.exact(ris.read_model(folder() / file, property=question, parameters=constants)).value

        (our_time, value), (their_time, (other, states)) = race(ours, theirs, rounds=rounds, clock=time.process_time)
        peer = "Storm" if abs(other / value - 1) < AGREEMENT else f"Storm, which gives {other:.3g} for {value:.3g}"
        times = f"{our_time:.2f} s", f"{their_time:.2f} s", f"{their_time / our_time:.1f}×"
        yield [f"`{file}`, `{question}`, {states:,} states", peer, *times]


def measures() -> Iterator[list[str]]:
    """One round each, as Storm takes minutes."""
    return listing(MEASURES, rounds=1)


def steps() -> Iterator[list[str]]:
    """Plain paths. Ours also watch the target and the distance, and their self-loops are not counted."""
    import stormpy
    import stormpy.simulator

    for row in unlistable()[:2]:
        question = ris.read_model(
            folder() / row["file"], property=row["property"], parameters=row["constants"]
        ).question
        registers = Distances(question).routes(question.target)
        paths = Paths(question, registers)
        program, _ = in_storm(row["file"], row["constants"], row["property"])
        simulator = stormpy.simulator.create_simulator(program, seed=1)

        def theirs(step=simulator.step):
            for _ in range(THEIR_STEPS):
                step()
            return THEIR_STEPS

        def bare(engine=simulator._engine):
            return theirs(partial(engine.step, 0))

        def ours(paths=paths, route=Route(registers[0])):  # noqa: B008
            return paths.climb(route, paths.start, -np.inf, Effort(100, OUR_STEPS), np.random.default_rng()).steps

        speed, *others = (made / seconds for seconds, made in race(ours, theirs, bare, clock=time.process_time))
        for peer, other in zip(("Storm's simulator", "its engine, reporting no state"), others, strict=True):
            yield [f"Steps of `{row['file']}`", peer, f"{speed:,.0f}/s", f"{other:,.0f}/s", f"{speed / other:.0f}×"]


def command_line(row: dict, error: float) -> str:
    """One whole command on two cores."""
    command = [sys.executable, "-m", "ris", "estimate", folder() / row["file"], "--property", row["property"]]
    command += ["--set", settings(row["constants"])] * bool(row["constants"])
    start = time.perf_counter()
    done = subprocess.run(
        [*command, "--rel-error", str(error), "--workers", "2", "--json"], capture_output=True, check=True
    )
    seconds, result = time.perf_counter() - start, json.loads(done.stdout)
    return f"{seconds:.0f} s, {result['value'] / row['value']:.3f} ± {result['relative_error']:.1%} of the truth"


def coverage(row: dict, seeds: int, error: float) -> str:
    """Each seed has a pilot of its own."""
    model = ris.read_model(folder() / row["file"], property=row["property"], parameters=row["constants"])
    results = [ris.estimate(model, rel_error=error) for _ in range(seeds)]
    covered = sum(low <= row["value"] <= high for low, high in (result.interval() for result in results))
    warned, ratios = sum(bool(result.warnings) for result in results), [each.value / row["value"] for each in results]
    mean = f"{np.mean(ratios):.3f} ± {np.std(ratios) / seeds**0.5:.3f}"
    return f"{covered} of {seeds} cover, {warned} warn, and their mean is {mean} of the truth"


def splitting_coverage(seeds: int = 60) -> Iterator[list[str]]:
    """The long run and windows of time, on models whose values are known in closed form."""
    queue = "ctmc module m  q : int;  [] true -> 1 : (q'=q+1);  [] q>0 -> 2 : (q'=q-1);  endmodule"
    for name, text, question, truth in [
        ("A queue", queue, "S=? [ q>30 ]", 2.0**-31),
        ("40 voters", models.voters(40, 5), 'S=? [ "out" ]', models.voters_value(40, 5)),
        ("40 voters", models.voters(40, 4), "R=? [ I=3 ]", models.voters_value(40, 4, 3)),
        (
            "A cascade",
            models.cascade(6, 60),
            "P=? [ F[5,5] made>=45 ]",
            models.binomial_tail(60, models.poisson_tail(5, 6), 45),
        ),
    ]:
        model = models.read(text, question)
        results = [ris.estimate(model, rel_error=0.1) for _ in range(seeds)]
        covered = sum(low <= truth <= high for low, high in (result.interval() for result in results))
        yield [
            name,
            f"`{question}`",
            f"{truth:.1e}",
            f"{covered} of {seeds}",
            str(sum(bool(r.warnings) for r in results)),
        ]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description="Times the models that are too large to list, or covers them.")
    arguments.add_argument(
        "rows", nargs="*", type=int, help="0 to 3: database.sm, urn.pm twice, hill.sm (default: all)"
    )
    arguments.add_argument("--seeds", type=int, help="count the intervals that cover, over so many seeds")
    arguments.add_argument("--error", type=float, default=0.05)
    options = arguments.parse_args()
    for number, row in enumerate(unlistable()):
        if number in options.rows or not options.rows:
            measured = (
                coverage(row, options.seeds, options.error) if options.seeds else command_line(row, options.error)
            )
            print(row["file"], settings(row["constants"]), measured, flush=True)
