"""A failure in short: the lines of the user's own code that led to it, and its message."""

import ast
import linecache
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pluggy
import pytest

MOST_LINES = 8  # of the user's code; the innermost are kept
MOST_CHARACTERS = 1500  # of a message
RIS = Path(__file__).parents[1]
STANDARD = Path(sysconfig.get_path("stdlib"))
RUNNERS = (Path(pluggy.__file__).parent, Path(pytest.__file__).parents[1] / "_pytest")
SHIPPED = "<dynamic-code>"  # in place of its file, in code that a recent cloudpickle has sent to a worker
FRAME = re.compile(r'^[ |]*File "(.+)", line (\d+), in (.+)$', re.MULTILINE)


def described(error: BaseException, test_file: Path, folder: Path) -> str | None:
    """Files under ``folder`` are named from there. None if no line of the user's led to the error."""
    errors = list(_causes(error))
    frames = dict.fromkeys(frame for cause in errors for frame in _users_frames(cause, test_file))
    if not frames:
        return None
    lines = []
    for file, number, function in list(frames)[-MOST_LINES:]:
        name = file.relative_to(folder) if file.is_relative_to(folder) else file
        lines += [f"{name}:{number}: in {function}", f"    {linecache.getline(str(file), number).strip()}"]
    single = next((cause for cause in errors if not isinstance(cause, BaseExceptionGroup)), error)
    return "\n".join([*lines, "".join(traceback.format_exception_only(single)).strip()[:MOST_CHARACTERS]])


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and then what it was raised from. A group is followed into its first member."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__


def _users_frames(error: BaseException, test_file: Path) -> Iterator[tuple[Path, int, str]]:
    """Outermost first. An installed package's frame counts if ris called it, as it would call a sampler."""
    for stack in _stacks(error):
        for (caller, *_), (file, number, function) in pairwise([("", "", ""), *stack]):
            path = Path(file)
            is_called = _is_installed(path) and Path(caller).is_relative_to(RIS) and not path.is_relative_to(RIS)
            if file == SHIPPED:
                yield _home(function, int(number), test_file), int(number), function
            elif path == test_file or _is_users(path) or is_called:
                yield path, int(number), function


def _is_installed(path: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & {*path.parts})


def _is_users(path: Path) -> bool:
    """Cython's paths are relative, as are names like <string>."""
    return (
        path.is_absolute() and not _is_installed(path) and not any(map(path.is_relative_to, (STANDARD, RIS, *RUNNERS)))
    )


def _home(function: str, line: int, test_file: Path) -> Path:
    """The one file of the user's that has this function at this line. If there are several, it stays unnamed."""
    loaded = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
    homes = set()
    for file in {test_file, *filter(_is_users, (Path(name) for name in loaded if isinstance(name, str)))}:
        with suppress(OSError, SyntaxError, ValueError):
            for node in ast.walk(ast.parse(file.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.Lambda) and getattr(node, "name", "<lambda>") == function:
                    if node.lineno <= line <= (node.end_lineno or line):
                        homes.add(file)
    return homes.pop() if len(homes) == 1 else Path(SHIPPED)


def _stacks(error: BaseException) -> list[list[tuple[str, str, str]]]:
    """An error in a worker process comes with a cause that holds its tracebacks as text, the innermost first."""
    if error.__traceback__:
        frames = traceback.walk_tb(error.__traceback__)
        return [[(frame.f_code.co_filename, str(number or 0), frame.f_code.co_name) for frame, number in frames]]
    text = "".join(traceback.format_exception_only(error))
    return [FRAME.findall(part) for part in reversed(text.split("Traceback (most recent call last):"))]
