"""The command's arguments, schemes and exit statuses. Nothing here loads NumPy, so that `ris --help` is quick."""

import argparse
from pathlib import Path
from typing import Any, Literal, NamedTuple, NoReturn

from ris import __version__

DONE = 0  # The work is done, and every claim holds.
FAILED = 1  # A claim fails.
BAD_INPUT = 2  # The usage or a file is wrong.
INCONCLUSIVE = 3  # A claim is undecided, or an estimate has no hit or has paths that do not end.
INTERRUPTED = 130  # This is how a shell reports Ctrl-C.
BROKEN_PIPE = 141  # This is how a shell reports a reader that has gone, such as `head`.


class BuiltIn(NamedTuple):
    """A scheme of the command. A row of `SCHEMES` is all that a new one needs.

    Its ``family`` says how it is made. A "general" one is the function of its name in `ris.markov`, and needs no list
    of states. A "learned" one is such a function too, and takes a generator. A "steered" one is an approximation that
    `ris.markov.zero_variance` knows by this name.
    """

    family: Literal["general", "learned", "steered", "splitting"]
    meaning: str
    short: str = ""  # another name for it


SCHEMES = {
    "crude": BuiltIn("general", "the model's own law"),
    "simple-failure-biasing": BuiltIn("general", "failures get 0.8, shared as in the model", "sfb"),
    "balanced-failure-biasing": BuiltIn("general", "failures get 0.8, shared equally", "bfb"),
    "balanced-likelihood-ratios": BuiltIn("general", "repairs cancel the ratios of failures", "blr"),
    "zero-variance": BuiltIn("general", "steered by the exact values, or by a system's cuts"),
    "best-path": BuiltIn("steered", "steered by the likeliest path"),
    "disjoint-paths": BuiltIn("steered", "steered by the likeliest path through each first step"),
    "dominant-paths": BuiltIn("steered", "steered by all paths near the likeliest"),
    "interpolated": BuiltIn("steered", "the best path, corrected by a pilot"),
    "cross-entropy": BuiltIn("learned", "learned from pilot paths"),
    "stochastic-approximation": BuiltIn("learned", "learned along one long run"),
    "splitting": BuiltIn("splitting", "copies paths as they near the target; for the PRISM language"),
}
EPILOG = "\n".join(
    [
        "schemes:",
        *(f"  {name:<28}{short and f'also {short}; '}{meaning}" for name, (_, meaning, short) in SCHEMES.items()),
        "",
        "exit status: 0 done or all claims hold, 1 a claim fails, 2 bad usage or input, 3 inconclusive",
    ]
)


class Parser(argparse.ArgumentParser):
    """A parser whose complaints end the command in the same way as any other bad input."""

    def error(self, message: str) -> NoReturn:
        """Raise, where argparse would print the usage and exit."""
        raise ValueError(f"{message} (see {self.prog} --help)")


def parser() -> Parser:
    """The parser of all four commands."""
    style: dict[str, Any] = {
        "epilog": EPILOG,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = Parser("ris", description="Estimate rare-event probabilities, and certify schemes.", **style)
    top.add_argument("--version", action="version", version=f"ris {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, file: str, purpose: str) -> Parser:
        added = commands.add_parser(name, help=purpose, description=purpose, **style)
        added.add_argument("file", metavar=file, type=Path)
        added.add_argument("--json", action="store_true", help="print one JSON object")
        return added

    exact = command("exact", "MODEL", "solve a model")
    estimate = command("estimate", "MODEL", "estimate a model's value, with an interval")
    for answering in (exact, estimate):
        _add_chain_options(answering)
        _add_question_options(answering)
    _add_sampling_options(estimate, scheme_help="one of those below (default: chosen)")
    estimate.add_argument(
        "--rel-error", metavar="E", type=float, help="the standard error over the value (default: 0.01)"
    )
    estimate.add_argument("--seconds", metavar="S", type=float, help="end after about this time, whatever the error")

    certify = command(
        "certify", "MODEL|TABLE", "judge claims about a scheme on a parametric model, or about a table of draws"
    )
    _add_chain_options(certify)
    _add_sampling_options(certify, scheme_help="one of those below (default for the PRISM language: chosen)")
    certify.add_argument("--seconds", metavar="S", type=float, help="end after about this time, whatever is decided")
    _add_claim_options(certify)
    _add_table_options(certify)

    _add_table_options(command("diagnose", "TABLE", "say whether one run's draws can be trusted"))
    return top


def _add_chain_options(command: Parser) -> None:
    add = command.add_argument
    add("--property", metavar="TEXT", help="the question, such as 'P=? [ F<=10 \"down\" ]'")
    add("--target", metavar="T", help="a label, !label, or states such as 3,7 (default: the label target)")
    add("--avoid", metavar="T", help="the same, for where paths give up")
    add("--start", metavar="S", help="a state's number or name (default: the state labelled init)")
    add("--leave-start", action="store_true", help="take one step first, so that the start can be avoided")
    add("--labels", metavar="FILE", type=Path, help="default: the .lab file beside the model")
    add("--set", metavar="p=0.1", action="extend", nargs="+", default=[], help="the value of a parameter or constant")


def _add_question_options(command: Parser) -> None:
    add = command.add_argument
    add("--measure", choices=("gamma", "mttf", "unavailability", "unreliability"), help="of a system")
    add("--mission", metavar="TIME", type=float, help="for a system's unreliability")
    add("--properties", metavar="FILE", type=Path, help="answer each question of a PRISM property file")


def _add_sampling_options(command: Parser, scheme_help: str) -> None:
    add = command.add_argument
    add("--scheme", metavar="NAME", help=scheme_help)
    add("--importance", metavar="EXPR", action="append", help="for splitting: what grows towards the target")
    add("--seed", metavar="N", type=int)
    add("--workers", metavar="N", type=int, help="local cores to use")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")


def _add_table_options(command: Parser) -> None:
    purpose = "names for a table's columns, in their order; call any other one skip"
    command.add_argument("--columns", metavar="eps,y,truth", type=lambda text: text.split(","), help=purpose)


def _add_claim_options(command: Parser) -> None:
    add = command.add_argument
    add("--sweep", metavar="p=1e-2,1e-3,...", help="a parameter or constant, and its values")
    add("--claim", metavar="C", action="extend", nargs="+", required=True, help="such as unbiased, LE, BRM-3")
    add("--require-anchor", action="store_true", help="be inconclusive if there is no truth to check for bias")
    add("--report", metavar="DIR", type=Path, help="write index.html and certificates.json there")
