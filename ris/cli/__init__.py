"""The `ris` command: its arguments, and how it ends."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from ris import __version__

DONE, FAILED, BAD_INPUT, INCONCLUSIVE, INTERRUPTED = 0, 1, 2, 3, 130
SCHEMES = {
    "crude": "the model's own law",
    "simple-failure-biasing": "also sfb; failures get 0.8, shared as in the model",
    "balanced-failure-biasing": "also bfb; failures get 0.8, shared equally",
    "balanced-likelihood-ratios": "also blr; repairs cancel the ratios of failures",
    "zero-variance": "steered by the exact values, or by a system's cuts",
    "best-path": "steered by the likeliest path",
    "disjoint-paths": "steered by the likeliest path through each first step",
    "dominant-paths": "steered by all paths near the likeliest",
    "interpolated": "the best path, corrected by a pilot",
    "cross-entropy": "learned from pilot paths",
    "stochastic-approximation": "learned along one long run",
}
EPILOG = "\n".join(
    [
        "schemes:",
        *(f"  {name:<28}{meaning}" for name, meaning in SCHEMES.items()),
        "",
        "exit status: 0 done or all claims hold, 1 a claim fails, 2 bad usage or input, 3 inconclusive",
    ]
)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parser() -> Parser:
    style = {"epilog": EPILOG, "formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    top = Parser("ris", description="Estimate rare-event probabilities, and certify schemes.", **style)  # type: ignore[arg-type]
    top.add_argument("--version", action="version", version=f"ris {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, file, purpose in (
        ("exact", "MODEL", "solve a model"),
        ("estimate", "MODEL", "estimate a model's value, with an interval"),
        ("certify", "MODEL|TABLE", "judge claims about a scheme on a parametric model, or about a table of draws"),
        ("diagnose", "TABLE", "say whether one run's draws can be trusted"),
    ):
        add = commands.add_parser(name, help=purpose, description=purpose, **style).add_argument  # type: ignore[arg-type]
        add("file", metavar=file, type=Path)
        add("--json", action="store_true", help="print one JSON object")
        if name != "diagnose":
            add("--target", metavar="T", help="a label, !label, or states such as 3,7 (default: the label target)")
            add("--avoid", metavar="T", help="the same, for where paths give up")
            add("--start", metavar="N", type=int, help="default: the state labelled init")
            add("--leave-start", action="store_true", help="take one step first, so that the start can be avoided")
            add("--labels", metavar="FILE", type=Path, help="default: the .lab file beside the model")
            add("--set", metavar="p=0.1", action="extend", nargs="+", default=[], help="a parameter's value")
        if name in ("exact", "estimate"):
            add("--measure", choices=("gamma", "mttf", "unavailability", "unreliability"), help="of a system")
            add("--mission", metavar="TIME", type=float, help="for a system's unreliability")
        if name in ("estimate", "certify"):
            add("--scheme", metavar="NAME", help="one of those below" + " (default: chosen)" * (name == "estimate"))
            add("--seed", metavar="N", type=int)
            add("--workers", metavar="N", type=int, help="local cores to use")
            add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")
        if name == "estimate":
            add("--rel-error", metavar="E", type=float, help="the standard error over the value (default: 0.01)")
        if name == "certify":
            add("--sweep", metavar="p=1e-2,1e-3,...", help="a parameter and its values")
            add("--claim", metavar="C", action="extend", nargs="+", required=True, help="such as unbiased, LE, BRM-3")
            add("--report", metavar="DIR", type=Path, help="write index.html and certificates.json there")
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = [*(sys.argv[1:] if arguments is None else arguments)]
    for stream in (sys.stdout, sys.stderr):  # a terminal may have no γ
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        options = parser().parse_args(arguments)
        options.arguments = arguments
        from ris.cli import commands

        return getattr(commands, options.command)(options)
    except KeyboardInterrupt:
        print("ris: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        from ris.core.text import printable

        print("ris:", printable(" ".join((str(error) or "out of memory").split())[:600]), file=sys.stderr)
        return BAD_INPUT
