"""The `ris` command: parse the arguments, run the command, and turn any error into one line and an exit status."""

import os
import sys
from collections.abc import Sequence

from ris.cli.arguments import BAD_INPUT, BROKEN_PIPE, INTERRUPTED, parser
from ris.core.progress import from_command

LONGEST_ERROR = 600  # An error is cut to so many characters, since it may quote a file.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process, and return its exit status."""
    if arguments is None:
        from_command.set()
    arguments = [*(sys.argv[1:] if arguments is None else arguments)]
    for stream in (sys.stdout, sys.stderr):  # a terminal may have no γ
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = parser().parse_args(arguments)
        options.arguments = arguments
        from ris.cli import commands  # it loads NumPy, which --help does without

        return getattr(commands, options.command)(options)
    except KeyboardInterrupt:
        print("ris: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return BROKEN_PIPE
    except (ValueError, OSError, ImportError, MemoryError) as error:
        from ris.core.text import printable

        one_line = " ".join((str(error) or "out of memory").split())
        print("ris:", printable(one_line[:LONGEST_ERROR]), file=sys.stderr)
        return BAD_INPUT
