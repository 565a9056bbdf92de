"""The grammar of a model file. Names are only collected here; the compiler looks them up."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from ris.prism.expressions import END, NAME, STRING, Expression, Text, Token, Tokens, expression

T = TypeVar("T")

HAS_RATES = {"dtmc": False, "probabilistic": False, "ctmc": True, "stochastic": True}  # by the model's type
OTHER_TYPES = {
    **dict.fromkeys(("mdp", "nondeterministic"), "an MDP"),
    **dict.fromkeys(("pomdp", "observables", "observable"), "a partially observable MDP (POMDP)"),
    **dict.fromkeys(("pta", "popta", "invariant", "clock"), "a probabilistic timed automaton (PTA)"),
    **dict.fromkeys(("smg", "csg", "tsg", "player"), "a stochastic game"),
    **dict.fromkeys(("ma", "ctmdp"), "a continuous-time MDP or Markov automaton"),
    **dict.fromkeys(("idtmc", "imdp", "ipomdp"), "an interval model"),
    "lts": "a labelled transition system (LTS)",
}
INT, DOUBLE, BOOL = "int", "double", "bool"
CONSTANT_TYPES = {INT: INT, DOUBLE: DOUBLE, BOOL: BOOL, "rate": DOUBLE, "prob": DOUBLE}


class Constant(NamedTuple):
    """A constant. It has no value where the file leaves that to the user."""

    name: Token
    type: str
    value: Expression | None


class Variable(NamedTuple):
    """A variable. An integer with no range is unbounded."""

    name: Token
    is_bool: bool
    range: tuple[Expression, Expression] | None
    initial: Expression | None


class Update(NamedTuple):
    """One outcome of a command, with its probability or rate. That is 1 where it is left out."""

    token: Token
    weight: Expression | None
    assignments: list[tuple[Token, Expression]]


class Command(NamedTuple):
    """``[action] guard -> updates;``, where the action may be empty."""

    token: Token
    action: str
    guard: Expression
    updates: list[Update]


class Module(NamedTuple):
    """A module. A copy of another has its ``base`` and ``renaming``, and nothing of its own."""

    name: Token
    variables: list[Variable]
    commands: list[Command]
    base: Token | None
    renaming: dict[str, Token]


class Reward(NamedTuple):
    """What is earned where the guard holds: on each transition of an action, or with None by being there."""

    action: str | None
    guard: Expression
    value: Expression


@dataclass
class Syntax:
    """A whole file."""

    source: Text
    has_rates: bool | None = None
    constants: dict[str, Constant] = field(default_factory=dict)
    formulas: dict[str, Expression] = field(default_factory=dict)
    labels: dict[str, Expression] = field(default_factory=dict)
    globals: list[Variable] = field(default_factory=list)
    modules: dict[str, Module] = field(default_factory=dict)
    rewards: list[tuple[str, list[Reward]]] = field(default_factory=list)  # each structure, with its name if it has one
    initial: Expression | None = None  # of `init ... endinit`


def parse_model(source: Text) -> Syntax:
    """Read a DTMC or a CTMC. Any other kind of model is refused by name."""
    tokens, model = Tokens(source), Syntax(source)
    first = tokens.peek()
    while tokens.peek().kind != END:
        _refuse_other_types(tokens.peek())
        if tokens.peek().text not in DECLARATIONS:
            raise tokens.missing("a declaration, such as const, formula, module, label or rewards")
        DECLARATIONS[tokens.peek().text](tokens, model)
    if not model.modules:
        raise tokens.peek().error("the model has no module")
    if model.has_rates is None:
        raise first.error("the file names no type, so it is an MDP; if it is a chain, begin it with dtmc or ctmc")
    return model


def _refuse_other_types(token: Token) -> None:
    if token.text in OTHER_TYPES:
        raise token.error(f"the model is {OTHER_TYPES[token.text]}, not a DTMC or a CTMC")
    if token.text == "system":
        raise token.error("system ... endsystem is not supported: modules always synchronise on their shared actions")


def _define(table: dict[str, T], name: Token, value: T, taken: Container[str] = ()) -> None:
    if (key := name.text.strip('"')) in table or key in taken:
        raise name.error(f"{name} is defined twice")
    table[key] = value


def _type(tokens: Tokens, model: Syntax) -> None:
    word = tokens.take()
    if model.has_rates is not None:
        raise word.error("the model's type is given twice")
    model.has_rates = HAS_RATES[word.text]


def _constant(tokens: Tokens, model: Syntax) -> None:
    tokens.accept("const")
    is_typed = tokens.peek().text in CONSTANT_TYPES and tokens.peek(1).kind == NAME
    kind = CONSTANT_TYPES[tokens.take().text] if is_typed else INT
    name = tokens.of_kind(NAME)
    value = expression(tokens) if tokens.accept("=") else None
    tokens.expect(";")
    _define(model.constants, name, Constant(name, kind, value), model.formulas)


def _formula_or_label(tokens: Tokens, model: Syntax) -> None:
    is_label = tokens.take().text == "label"
    name = tokens.of_kind(STRING if is_label else NAME)
    tokens.expect("=")
    value = expression(tokens)
    tokens.expect(";")
    if is_label:
        _define(model.labels, name, value)
    else:
        _define(model.formulas, name, value, model.constants)


def _global(tokens: Tokens, model: Syntax) -> None:
    tokens.take()
    model.globals.append(_variable(tokens))


def _variable(tokens: Tokens) -> Variable:
    name = tokens.of_kind(NAME)
    tokens.expect(":")
    _refuse_other_types(kind := tokens.peek())
    ends = None
    if tokens.accept("["):
        low = expression(tokens)
        tokens.expect("..")
        ends = low, expression(tokens)
        tokens.expect("]")
    elif not tokens.accept(BOOL, INT):
        raise tokens.missing("a range such as [0..5], or bool, or int")
    initial = expression(tokens) if tokens.accept("init") else None
    tokens.expect(";")
    return Variable(name, kind.text == BOOL, ends, initial)


def _module(tokens: Tokens, model: Syntax) -> None:
    tokens.take()
    name = tokens.of_kind(NAME)
    module = Module(name, [], [], tokens.of_kind(NAME) if tokens.accept("=") else None, {})
    if module.base:
        tokens.expect("[")
        while not module.renaming or tokens.accept(","):
            old = tokens.of_kind(NAME)
            tokens.expect("=")
            _define(module.renaming, old, tokens.of_kind(NAME))
        tokens.expect("]")
    while not tokens.accept("endmodule"):
        if not module.base and tokens.peek().text == "[":
            module.commands.append(_command(tokens))
        elif not module.base and tokens.peek(1).text == ":":
            module.variables.append(_variable(tokens))
        else:
            raise tokens.missing("'endmodule'" if module.base else "a variable, a command or 'endmodule'")
    _define(model.modules, name, module)


def _action(tokens: Tokens) -> str:
    tokens.expect("[")
    name = tokens.take().text if tokens.peek().kind == NAME else ""
    tokens.expect("]")
    return name


def _command(tokens: Tokens) -> Command:
    first, action, guard = tokens.peek(), _action(tokens), expression(tokens)
    tokens.expect("->")
    updates = [_update(tokens)]
    while tokens.accept("+"):
        updates.append(_update(tokens))
    tokens.expect(";")
    return Command(first, action, guard, updates)


def _update(tokens: Tokens) -> Update:
    first, weight = tokens.peek(), None
    if first.text == "[":
        raise first.error("the model is an interval model, not a DTMC or a CTMC")
    is_bare = tokens.peek(1).text != "?" if first.text == "true" else first.text == "(" and tokens.peek(2).text == "'"
    if not is_bare:
        weight = expression(tokens)
        tokens.expect(":")
    if tokens.accept("true"):
        return Update(first, weight, [])
    assignments: list[tuple[Token, Expression]] = []
    while not assignments or tokens.accept("&"):
        tokens.expect("(")
        name = tokens.of_kind(NAME)
        tokens.expect("'")
        tokens.expect("=")
        assignments.append((name, expression(tokens)))
        tokens.expect(")")
    return Update(first, weight, assignments)


def _rewards(tokens: Tokens, model: Syntax) -> None:
    tokens.take()
    name = ""
    if tokens.peek().kind == STRING:
        name = (token := tokens.take()).text.strip('"')
        if name in dict(model.rewards):
            raise token.error(f"the rewards {token.text} are defined twice")
    items = []
    while not tokens.accept("endrewards"):
        action = _action(tokens) if tokens.peek().text == "[" else None
        guard = expression(tokens)
        tokens.expect(":")
        items.append(Reward(action, guard, expression(tokens)))
        tokens.expect(";")
    model.rewards.append((name, items))


def _initial(tokens: Tokens, model: Syntax) -> None:
    word = tokens.take()
    if model.initial:
        raise word.error("init ... endinit is given twice")
    model.initial = expression(tokens)
    tokens.expect("endinit")


DECLARATIONS = {
    **dict.fromkeys(HAS_RATES, _type),
    **dict.fromkeys(("const", "rate", "prob"), _constant),
    **dict.fromkeys(("formula", "label"), _formula_or_label),
    "global": _global,
    "module": _module,
    "rewards": _rewards,
    "init": _initial,
}
