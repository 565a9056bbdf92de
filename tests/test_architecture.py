"""The shape of the source: no import circle, no private name outside its file, and public names that are documented."""

import ast
import doctest
import inspect
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import ris

SOURCE = Path(ris.__file__).parent
FILES = {
    ".".join(f.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): f
    for f in SOURCE.rglob("*.py")
}
TREES = {module: ast.parse(file.read_text("utf-8")) for module, file in FILES.items()}
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (ris, ris.markov, ris.walks, ris.static, ris.strategies)
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}


def imported(tree):
    """Every module of ours that a file names: at the top, in a function, for typing only, or in a string."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in FILES else PUBLIC[whole].__module__ if whole in PUBLIC else node.module
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            yield ast.literal_eval(node.args[0])


def circle(trees):
    try:
        TopologicalSorter({name: {*imported(tree)} & trees.keys() - {name} for name, tree in trees.items()}).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def is_private(name):
    return isinstance(name, str) and name.isidentifier() and name.startswith("_") and not name.endswith("__")


def borrowed(tree):
    """Private names that a file uses and does not define, also through ``self``, ``getattr`` or a keyword."""
    used, defined = (
        set(),
        {"_replace", "_make", "_asdict", "_getframe", "_current_frames", "_exit"},
    )  # Python documents these
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name | ast.Attribute):
            name = node.id if isinstance(node, ast.Name) else node.attr
            is_own = isinstance(node, ast.Name) or ast.unparse(node.value) == "self"
            (defined if is_own and isinstance(node.ctx, ast.Store) else used).add(name)
        elif isinstance(node, ast.arg):
            defined.add(node.arg)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "replace"):
            used.update(
                getattr(argument, "value", None) for argument in node.args if isinstance(argument, ast.Constant)
            )
            used.update(keyword.arg for keyword in node.keywords)
    return {name for name in used - defined if is_private(name)}


def unexplained(text):
    """The named numbers that share a line, or have no whole sentence beside them or just above. Ranges name columns."""
    lines = ["", *text.splitlines()]
    for node in ast.parse(text).body:
        if isinstance(node, ast.Assign) and (names := ast.unparse(node.targets[0])).isupper():
            value = ast.unparse(node.value)
            is_a_number = any(type(getattr(part, "value", "")) in (int, float) for part in ast.walk(node.value))
            if is_a_number and not re.match(r"range\(|re\.compile|[{A-Z]\w*[('\"]|\{", value):
                above = lines[node.lineno - 1] if lines[node.lineno - 1].startswith("#") else ""
                reason = lines[node.end_lineno].partition("  # ")[2] or above
                if "," in names or not reason.endswith("."):
                    yield names


@pytest.mark.parametrize("package", sorted({module.split(".")[1] for module in FILES if "." in module}))
def test_a_constant_has_its_reason(package):
    files = (file for module, file in FILES.items() if f"{module}.".startswith(f"ris.{package}."))
    assert not [f"{file.name}: {names}" for file in files for names in unexplained(file.read_text("utf-8"))]


def test_a_class_name_means_one_thing():
    names = Counter(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_imports_form_no_circle():
    assert circle(TREES) is None


def test_no_private_name_leaves_its_file():
    """One file reads SciPy's, and tests/steering/test_tails.py fails if those change."""
    assert [module for module, tree in TREES.items() if borrowed(tree)] == ["ris.steering.inversion"]


def test_the_checks_see_what_is_hidden():
    late, named = ast.parse("def f():\n from b import g"), ast.parse("import_module('a').f._x(hasattr(f, '_y'))")
    assert set(circle({"a": late, "b": named})) == {"a", "b"}
    assert borrowed(named) == {"_x", "_y"}
    assert [*unexplained("A, B = 1, 2  # Two.\nC = 3  # few\n# It is so.\nD = 4\nE = 5")] == ["(A, B)", "C", "E"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tests = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    assert any(test.examples for test in tests if test.name == name), "its docstring has no example"
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not sum(runner.run(test).failed for test in tests)
