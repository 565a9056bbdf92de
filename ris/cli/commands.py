"""The four commands. Each prints its result, and returns the exit status.

What only models or only tables need is imported where it is used, so that neither waits for the other.
"""

import json
import math
import shlex
import textwrap
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ris import estimating
from ris.cli.arguments import BAD_INPUT, DONE, FAILED, INCONCLUSIVE, INTERRUPTED
from ris.core import job
from ris.core.checks import writable
from ris.core.diagnostics import ENOUGH, Cause, has
from ris.core.job import watched
from ris.core.pool import Pool, connected
from ris.core.progress import CUT_SHORT, progress
from ris.core.results import Estimate, from_moments, warned
from ris.core.streams import choose_seed
from ris.core.text import label, printable, wrapped
from ris.report.gate import UNCHECKED

if TYPE_CHECKING:
    from ris.certificate import Certificate
    from ris.cli.subjects import ModelFile

FAR_OFF = 4.5  # An estimate so many standard errors from the truth gets a warning.
FALSE_ALARM = 1e-6  # Independent rows are called alike with at most this chance.
HOW_TO_SWEEP = (
    "certifying a model takes both --sweep, with a parameter of the model and its values, and --scheme, as in "
    "--sweep p=1e-2,1e-4,1e-6 --scheme bfb. For the value of one model, use ris exact or ris estimate"
)
COSTLY_DRAWS = (
    "A draw of splitting costs more as the event gets rarer. Only the claims work-BRE and work-LE count that."
)


class _Reply(NamedTuple):
    """What is printed for one question, and the exit status that it asks for."""

    data: dict[str, Any]
    text: object
    notes: list[str]
    status: int = DONE


def exact(options: Namespace) -> int:
    """Solve the model in a file."""
    return _ask(options, _solved)


def estimate(options: Namespace) -> int:
    """Estimate the value of the model in a file. After Ctrl-C, print what is known so far."""
    from ris.cli.subjects import scheme_name

    name = scheme_name(options)
    request = job.Job.checked(None, options.rel_error, options.seed, Pool(options.workers), options.seconds)
    with connected(options.scheduler) as executor:
        request = replace(request, pool=replace(request.pool, executor=executor))
        return _ask(options, partial(_estimated, request, name, options.importance))


def _ask(options: Namespace, answer: Callable[["ModelFile"], _Reply]) -> int:
    """_Reply the one question, or each of a file. One that is refused does not stop the others."""
    from ris.cli.subjects import ModelFile, subjects_in

    if options.properties is None:
        data, text, notes, status = answer(ModelFile(options))
        _emit(options.json, data, text, notes)
        return status
    rows, statuses = [], set()
    for question, subject in subjects_in(options).items():
        try:
            found = answer(subject())
        except ValueError as error:
            found = _Reply({"error": str(error)}, f"refused: {error}", [], BAD_INPUT)
        except KeyboardInterrupt:
            found = _Reply({"error": "interrupted"}, "interrupted", [], INTERRUPTED)
        rows.append({"property": question, **found.data, "notes": [*found.notes]})
        statuses.add(found.status)
        if not options.json:
            _emit(False, {}, f"{' '.join(question.split())}\n{textwrap.indent(str(found.text), '  ')}", found.notes)
        if found.status == INTERRUPTED:
            break
    if options.json:
        _emit(True, {"properties": rows}, None, [])
    return next((status for status in (INTERRUPTED, BAD_INPUT, INCONCLUSIVE) if status in statuses), DONE)


def _solved(subject: "ModelFile") -> _Reply:
    model = subject.model()
    with progress("Solving"):
        result = estimating.exact(model)
    if refusal := getattr(model, "refusal", None):
        subject.notes.append(f"{refusal}, but bounds from its first states agree. ris estimate gives them.")
    return _Reply({"value": result.value, "log_value": result.log_value}, result, subject.notes)


def _estimated(request: job.Job, name: str | None, importance: list[str] | None, subject: "ModelFile") -> _Reply:
    """The value of a run whose paths did not end is withheld."""
    from ris.cli.subjects import sampler

    model, status = subject.model(), DONE
    chosen = sampler(model, name, request.seed, importance) if name else model
    try:
        result = watched(request, partial(estimating.answer, chosen))
    except KeyboardInterrupt as interrupt:
        if (so_far := vars(interrupt).get("so_far")) is None:
            raise
        result, status = so_far, INTERRUPTED
    if name and result.n:
        result = replace(result, scheme=name)
    if has(result.warnings, Cause.STEP_CAP):
        withheld = _figures(result) | {"value": None, "log_value": None}
        return _Reply(withheld, f"No estimate. {result.warnings[0]}", subject.notes, INCONCLUSIVE)
    if not result.hits and (result.n or result.warnings):
        status = status or INCONCLUSIVE
    return _Reply(_figures(result), result, subject.notes, status)


def certify(options: Namespace) -> int:
    """Judge claims about a scheme on a parametric model, or about a table of draws."""
    from ris.certification.claims import parse_all

    claims = parse_all(part for given in options.claim for part in given.split(","))
    if options.report:
        writable(options.report)
    on_model = options.sweep is not None or options.scheme is not None
    certificate, notes = (_certify_model if on_model else _certify_table)(options, claims)
    seed = [] if certificate.seed is None or options.seed is not None else ["--seed", str(certificate.seed)]
    replay = shlex.join(["ris", *options.arguments, *seed])
    name = f"{options.file.name} under {certificate.name}" if on_model else options.file.name
    certificate = replace(certificate, name=name, replay=replay, notes=(*notes, *certificate.notes))
    if options.require_anchor and not certificate.anchored:
        certificate = _withheld(certificate)
    if on_model:
        _emit(options.json, asdict(certificate), certificate, [])
    else:
        certificate = _print_table_certificate(options, certificate)
    if options.report:
        certificate.report(options.report)
    if CUT_SHORT in notes:
        return INTERRUPTED
    if any(verdict.outcome == "fails" for verdict in certificate.values()):
        return FAILED
    return DONE if certificate else INCONCLUSIVE


def _withheld(certificate: "Certificate") -> "Certificate":
    """The certificate with no claim left holding, for want of an anchor."""
    reason = "--require-anchor was given, and no point is anchored. Give the truth at some points"
    verdicts = {
        claim: replace(verdict, outcome="inconclusive", reason=reason) if verdict.outcome == "holds" else verdict
        for claim, verdict in certificate.items()
    }
    return replace(certificate, verdicts=verdicts)


def _print_table_certificate(options: Namespace, certificate: "Certificate") -> "Certificate":
    """Print it, and return it with the lack of an anchor as its first note."""
    lead = _lead(certificate.anchored)
    noted = certificate if certificate.anchored else replace(certificate, notes=(UNCHECKED, *certificate.notes))
    _emit(options.json, lead | asdict(noted), _led(lead, str(certificate)), [])
    return noted


def _lead(anchored: bool) -> dict[str, Any]:
    """What the output on a table begins with."""
    return {"anchored": True} if anchored else {"warning": UNCHECKED, "anchored": False}


def _led(lead: dict[str, Any], text: str) -> str:
    return f"{wrapped(lead['warning'])}\n\n{text}" if "warning" in lead else text


def _certify_model(options: Namespace, claims: Any) -> tuple["Certificate", list[str]]:
    """The certificate, named after its scheme, and the notes."""
    from ris.certification import gathering
    from ris.certifying import stages
    from ris.cli.subjects import SPLITTING, ModelFile, assignment, refuse, sampler, scheme_for_sweep, scheme_name

    if options.sweep is None:
        raise ValueError(HOW_TO_SWEEP)
    refuse(options, ("columns",), "a model")
    name = scheme_name(options)
    parameter, values = assignment("--sweep", options.sweep)
    seed, subject = choose_seed(options.seed), ModelFile(options)
    if name is None and not subject.is_source:
        raise ValueError(HOW_TO_SWEEP)
    models = {value.strip(): subject.model(**{parameter: value}) for value in values.split(",")}
    chosen = name or scheme_for_sweep(models.values())
    if chosen == SPLITTING:
        subject.notes.append(COSTLY_DRAWS)
    with progress("Certifying") as show, connected(options.scheduler) as executor:
        pool = Pool(options.workers, executor, lambda run, done, total: show(done, total)).within(options.seconds)
        plan = gathering.CertificationPlan(claims=claims, seed=seed, pool=pool)
        scheme = gathering.SchemeUnderTest(
            lambda value: sampler(models[value], chosen, seed, options.importance), [*models]
        )
        so_far = []
        try:
            for certificate in stages(scheme, plan):
                so_far = [replace(certificate, name=options.scheme or chosen)]
        except KeyboardInterrupt:
            if not so_far:
                raise
            return so_far[0], [CUT_SHORT, *subject.notes]
    return so_far[0], subject.notes


def _certify_table(options: Namespace, claims: Any) -> tuple["Certificate", list[str]]:
    from ris.certification.claims import Claim, wanted
    from ris.certification.points import BATCH
    from ris.certifying import certify_recorded
    from ris.cli.subjects import CHAIN_OPTIONS, refuse
    from ris.readers.models import is_model
    from ris.readers.tables import read_table

    sums = replace(wanted(claims.values()), batch=BATCH if Claim("coverage") in claims.values() else 0)
    try:
        refuse(options, (*CHAIN_OPTIONS, "importance", "seconds"), "a table; for a model, give --sweep and --scheme")
        with progress("Reading rows") as show:
            samples = read_table(options.file, sums, lambda rows: show(rows, None), options.columns)
    except ValueError:
        if is_model(options.file):
            raise ValueError(f"{options.file} is a model: {HOW_TO_SWEEP}") from None
        raise
    if None in samples:
        raise ValueError(
            f"{options.file}: there is no column eps, which says to which point of the sweep a row belongs. "
            f"Name the columns in their order, as in --columns eps,y,truth. {samples.usage}"
        )
    draws = {label(eps): (sample.finished(), sample.log_truth) for eps, sample in samples.items()}
    return certify_recorded(draws, claims), samples.notes


def diagnose(options: Namespace) -> int:
    """Give the estimate and the warnings of each run in a table."""
    from ris.certification.checks import repeat_lag
    from ris.certification.claims import wanted
    from ris.certification.points import Anchor, Gap
    from ris.readers.tables import read_table

    with progress("Reading rows") as show:
        samples = read_table(options.file, wanted([]), lambda rows: show(rows, None), options.columns)
    points, texts = [], []
    for eps, sample in samples.items():
        moments = sample.finished()
        result = from_moments(moments, None)
        if sample.log_truth is not None and moments.hits >= ENOUGH:
            if (gap := Gap.between(moments, Anchor("truth", sample.log_truth))).misses(FAR_OFF):
                result = warned(result, f"The estimate is {gap.ratio()} times the truth, beyond its error.")
        if lag := repeat_lag(moments.head, FALSE_ALARM):
            result = warned(result, f"Rows {lag:,} apart are alike: the draws are sorted, or not independent.")
        shape = "not assessable" if result.pareto_k is None else f"{result.pareto_k:.2f}"
        health = f"{result.hits:,} hits, effective size {result.effective_size:,.1f}"
        health += f", largest share {result.largest_share:.2%}"
        heading = f"eps = {label(eps)}\n" if len(samples) > 1 else ""
        texts.append(f"{heading}{result}\n{health}, Pareto k-hat {shape}")
        points.append(_figures(result) | {"eps": eps})
    lead = _lead(any(sample.log_truth is not None for sample in samples.values()))
    data = points[0] if len(points) == 1 else {"points": points}
    _emit(options.json, lead | data, _led(lead, "\n\n".join(texts)), samples.notes)
    return DONE


def _emit(as_json: bool, data: dict[str, Any], text: object, notes: list[str]) -> None:
    """Print a result with its notes: ``data`` as one JSON object, or else ``text``."""
    if as_json:
        print(json.dumps(_strict({**data, "notes": [*data.get("notes", ()), *notes]}), allow_nan=False))
    else:
        print(printable("\n".join([str(text), *(f"note: {note}" for note in notes)])))


def _strict(data: Any) -> Any:
    """JSON has no infinity: it becomes null."""
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [*map(_strict, data)]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _figures(result: Estimate) -> dict[str, Any]:
    """An estimate's fields, as --json prints them."""
    names = "value log_value relative_error n hits effective_size largest_share pareto_k seed scheme method warnings"
    return {name: getattr(result, name) for name in names.split()} | {
        "interval": result.interval(),
        "log_interval": result.log_interval(),
    }
