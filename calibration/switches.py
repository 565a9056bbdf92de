"""Switches the rules' guards off, or watches which of them step in."""

import sys
from contextlib import ExitStack, contextmanager
from importlib import import_module
from unittest import mock

from ris.certification.findings import GUARDS

import_module("ris.certification.judge")  # which loads every guard


@contextmanager
def replaced(name, stand_in):
    guard = GUARDS[name]
    with ExitStack() as stack:
        for module in [module for key, module in sys.modules.items() if key.startswith("ris.certification.")]:
            if vars(module).get(name) is guard:
                stack.enter_context(mock.patch.object(module, name, stand_in))
        yield


def switched_off(name):
    return replaced(name, lambda *arguments: False)


@contextmanager
def watching():
    """Yields a set, which gains the name of each guard that steps in."""
    stepped_in = set()

    def spy(name):
        def guard(*arguments):
            if result := GUARDS[name](*arguments):
                stepped_in.add(name)
            return result

        return guard

    with ExitStack() as stack:
        for name in GUARDS:
            stack.enter_context(replaced(name, spy(name)))
        yield stepped_in
