"""A model's modules and variables, after renaming."""

from dataclasses import dataclass
from typing import NamedTuple

from ris.core.checks import unknown
from ris.prism.language.syntax import Module, Syntax, Variable
from ris.prism.language.tokens import Token

MOST_VARIABLES = 10_000  # each register holds a bit for each
MOST_COMMANDS = 200_000  # after renaming


@dataclass(frozen=True, eq=False)
class Instance:
    """A module: the text of ``body``, with some names replaced."""

    name: Token
    body: Module
    renaming: dict[str, Token]

    def renamed(self, name: str) -> str:
        """What a name in the body stands for here."""
        return self.renaming[name].text if name in self.renaming else name


class Declared(NamedTuple):
    """A variable, with the module that may write it. A global has none."""

    name: str
    syntax: Variable
    module: Instance | None


def instances(syntax: Syntax) -> list[Instance]:
    """The modules, in order. A copy of a copy takes both renamings."""
    found = {name: Instance(module.name, module, {}) for name, module in syntax.modules.items() if not module.base}
    _check_size(syntax)
    for name, module in syntax.modules.items():
        if module.base:
            base = found[module.base.text]
            if formula := next((old for old in module.renaming if old in syntax.formulas), None):
                message = f"formulas are expanded before renaming, so rename what {formula} reads, and not {formula}"
                raise module.renaming[formula].error(message)
            twice = {old: module.renaming.get(new.text, new) for old, new in base.renaming.items()}
            found[name] = Instance(module.name, base.body, module.renaming | twice)
    return [found[name] for name in syntax.modules]


def _check_size(syntax: Syntax) -> None:
    """This comes before the renamings are joined, which is slow for a long line of copies."""
    bodies = {name: module for name, module in syntax.modules.items() if not module.base}
    commands, variables = 0, len(syntax.globals)
    for name, module in syntax.modules.items():
        if module.base:
            if module.base.text not in bodies:
                raise module.base.error(str(unknown("module", module.base.text, bodies)))
            bodies[name] = bodies[module.base.text]
        if (commands := commands + len(bodies[name].commands)) > MOST_COMMANDS:
            raise module.name.error(f"the model has more than {MOST_COMMANDS:,} commands, which is the limit")
        if (variables := variables + len(bodies[name].variables)) > MOST_VARIABLES:
            raise module.name.error(f"the model has more than {MOST_VARIABLES:,} variables, which is the limit")


def declared(syntax: Syntax, modules: list[Instance]) -> list[Declared]:
    """The variables, globals first."""
    found: dict[str, Declared] = {}
    for module, variables in [(None, syntax.globals), *((module, module.body.variables) for module in modules)]:
        for variable in variables:
            name = module.renaming.get(variable.name.text, variable.name) if module else variable.name
            if module and module.name is not module.body.name and name is variable.name:
                raise module.name.error(f"the copy {module.name} must rename the variable {name}")
            if name.text in found or name.text in syntax.constants or name.text in syntax.formulas:
                raise name.error(f"{name} is defined twice")
            found[name.text] = Declared(name.text, variable, module)
    return [*found.values()]
