"""A model's modules, variables and initial state, and the register of each expression."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ris.core.checks import unknown
from ris.core.protocols import Floats
from ris.prism import machine as ops
from ris.prism.circuit import Circuit, Wholes
from ris.prism.expressions import DEEPEST, NUMBER, STRING, Expression, Token
from ris.prism.syntax import BOOL, DOUBLE, INT, Constant, Module, Syntax, Variable

# A model's modules and variables, after renaming.

MOST_VARIABLES = 10_000  # Each register holds a bit for each variable, so their number is limited.
MOST_COMMANDS = 200_000  # A model may have so many commands after renaming.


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


# What a model's names stand for, and the register of each expression.

LONGEST_NUMBER = 400  # Reading a number of more characters could take long.
LARGEST_EXPONENT = 999  # So could reading one with a larger exponent.
LIKENESS = 0.7  # From this likeness on, a known name is offered for an unknown one.

ARITHMETIC = {"+": ops.ADD, "-": ops.SUB, "*": ops.MUL, "/": ops.DIV, "^": ops.POW}
ARITHMETIC |= {"pow": ops.POW, "mod": ops.MOD, "log": ops.LOG, "min": ops.MIN, "max": ops.MAX}
COMPARISONS = {"<": ops.LESS, "<=": ops.AT_MOST, ">": ops.LESS, ">=": ops.AT_MOST, "=": ops.EQUAL, "!=": ops.UNEQUAL}
LOGIC = {"&": ops.AND, "|": ops.OR, "<=>": ops.EQUAL, "=>": ops.OR}
ASSOCIATIVE = ("+", "&", "|", "min", "max")


class Typed(NamedTuple):
    """A register with its type. Integers and doubles are both numbers, which are checked where they must be whole."""

    register: int
    is_bool: bool


class Scope:
    """The names of one model, with the user's values for its constants. A name is compiled when it is first used."""

    def __init__(self, syntax: Syntax, given: Mapping[str, Expression]) -> None:
        self.syntax = syntax
        self.modules = instances(syntax)
        self.variables = declared(syntax, self.modules)
        self.numbers = {variable.name: number for number, variable in enumerate(self.variables)}
        self.circuit = Circuit(syntax.source.name, len(self.variables))
        self._wholes = Wholes(self.circuit)
        self.labels: dict[str, int] = {}  # the built-in ones, once the model is compiled
        self._constants = dict(syntax.constants)
        for name, value in given.items():
            known = self._constants.get(name, Constant(value.token, DOUBLE, None))
            self._constants[name] = known._replace(value=value)
        self._terms: dict[tuple[str, Instance | None], Typed | None] = {}  # None while one is being compiled
        self._depth = 0
        for name in given:
            self._defined(name, self._constants[name].name, None)

    def condition(self, expression: Expression, module: Instance | None = None) -> int:
        """The register of an expression that must be true or false."""
        return self.term(expression, module, is_bool=True).register

    def number(self, expression: Expression, module: Instance | None = None) -> int:
        """The register of an expression that must be a number."""
        return self.term(expression, module, is_bool=False).register

    def value(self, expression: Expression, kind: str, module: Instance | None = None) -> Fraction:
        """The value of an expression that must be a constant of the given type."""
        register = self.term(expression, module, kind == BOOL).register
        if self.circuit.reads[register]:
            raise expression.token.error("this must be a constant, but it depends on a variable")
        if (value := self.circuit.constants.get(register)) is None:
            raise expression.token.error("this constant is not a finite number")
        if kind == INT and value.denominator > 1:
            raise expression.token.error("this must be a whole number; floor() or ceil() makes one")
        return value

    def term(self, expression: Expression, module: Instance | None, is_bool: bool | None = None) -> Typed:
        """Compile an expression under a module's renaming, and check its type if ``is_bool`` names one."""
        token = expression.token
        if self._depth == DEEPEST:
            raise token.error(f"the expression, with its formulas, is nested more than {DEEPEST} levels deep")
        self._depth += 1
        try:
            found = self._compound(expression, module) if expression.operands else self._word(token, module)
        finally:
            self._depth -= 1
        return found if is_bool is None else _checked(found, token, is_bool)

    def _word(self, token: Token, module: Instance | None) -> Typed:
        circuit = self.circuit
        if token.kind == NUMBER:
            return Typed(circuit.constant(_literal(token), token), False)
        if token.text in ("true", "false"):
            return Typed(circuit.one if token.text == "true" else circuit.zero, True)
        if token.kind == STRING:
            if (label := token.text.strip('"')) in self.syntax.labels:
                return self._defined(token.text, token, None)
            if label in self.labels:
                return Typed(self.labels[label], True)
            raise token.error(str(unknown("label", label, [*self.syntax.labels, *self.labels], LIKENESS)))
        name = module.renamed(token.text) if module else token.text
        if name in self.numbers:
            return Typed(self.numbers[name], self.variables[self.numbers[name]].syntax.is_bool)
        if name in self.syntax.formulas:  # it is expanded first, and what it reads is then renamed
            return self._defined(name, token, module if module and module.renaming else None)
        if name in self._constants:
            return self._defined(name, token, None)
        raise token.error(
            str(unknown("name", name, [*self.numbers, *self._constants, *self.syntax.formulas], LIKENESS))
        )

    def _defined(self, name: str, use: Token, module: Instance | None) -> Typed:
        """A constant, a formula or a label in quotes."""
        if (name, module) not in self._terms:
            self._terms[name, module] = None
            if name in self.syntax.formulas:
                term = self.term(self.syntax.formulas[name], module)
            elif name not in self._constants:
                term = self.term(self.syntax.labels[name.strip('"')], None, is_bool=True)
            elif (constant := self._constants[name]).value is None:
                missing = ", ".join(other for other, each in self._constants.items() if each.value is None)
                raise constant.name.error(f"give {missing} a value, as in --set {name}=...")
            else:
                term = Typed(self.circuit.constant(self.value(constant.value, constant.type)), constant.type == BOOL)
            self._terms[name, module] = term
        if (known := self._terms[name, module]) is None:
            raise use.error(f"{name} is defined in terms of itself")
        return known

    def _compound(self, expression: Expression, module: Instance | None) -> Typed:
        token, operands, joints = expression
        terms = []
        for operand in operands:  # a comprehension would take a frame of Python's stack
            terms.append(self.term(operand, module))
        if token.text == "?":
            return self._choice(expression, terms)
        if token.text in COMPARISONS:
            return self._comparisons(expression, terms)
        is_bool = token.text in (*LOGIC, "!")
        registers = [_checked(term, of.token, is_bool).register for term, of in zip(terms, operands, strict=True)]
        if token.text in ASSOCIATIVE and all(joint.text == token.text for joint in joints):
            return Typed(self.circuit.join((ARITHMETIC | LOGIC)[token.text], registers), is_bool)
        if not registers[1:]:
            return Typed(self._unary(token, registers[0]), is_bool)
        if token.text == "=>":  # it groups to the right
            premises = [self.circuit.make(ops.NOT, register) for register in registers[:-1]]
            return Typed(self.circuit.join(ops.OR, [*premises, registers[-1]]), True)
        result = registers[0]
        for joint, register in zip(joints or [token], registers[1:], strict=True):
            result = self.circuit.make((ARITHMETIC | LOGIC)[joint.text], result, register, place=joint)
        return Typed(result, is_bool)

    def _unary(self, token: Token, register: int) -> int:
        make, zero = self.circuit.make, self.circuit.zero
        if token.text == "!":
            return make(ops.NOT, register)
        if token.text == "-":
            return make(ops.SUB, zero, register)
        register = self._wholes.quotient(register)
        if token.text == "ceil":
            return make(ops.SUB, zero, make(ops.FLOOR, make(ops.SUB, zero, register), place=token))
        if token.text == "round":
            register = make(ops.ADD, register, self.circuit.constant(Fraction(1, 2)))
        return make(ops.FLOOR, register, place=token)

    def _comparisons(self, expression: Expression, terms: list[Typed]) -> Typed:
        result = terms[0]
        for joint, term in zip(expression.joints, terms[1:], strict=True):
            is_bool = result.is_bool and joint.text in ("=", "!=")
            sides = [_checked(side, joint, is_bool).register for side in (result, term)]
            sides = sides if is_bool else self._wholes.sides(*sides)
            result = Typed(self.circuit.make(COMPARISONS[joint.text], *sides[:: -1 if ">" in joint.text else 1]), True)
        return result

    def _choice(self, expression: Expression, terms: list[Typed]) -> Typed:
        result, is_bool = terms[-1]
        for at in reversed(range(0, len(terms) - 1, 2)):
            condition = _checked(terms[at], expression.operands[at].token, True)
            value = _checked(terms[at + 1], expression.operands[at + 1].token, is_bool)
            result = self.circuit.make(ops.CHOOSE, condition.register, value.register, result)
        return Typed(result, is_bool)


def _checked(term: Typed, token: Token, is_bool: bool) -> Typed:
    if term.is_bool != is_bool:
        kinds = ("a number", "a condition (true or false)")
        raise token.error(f"expected {kinds[is_bool]} here, but found {kinds[term.is_bool]}")
    return term


def _literal(token: Token) -> Fraction:
    if len(token.text) > LONGEST_NUMBER or abs(int(token.text.lower().partition("e")[2] or 0)) > LARGEST_EXPONENT:
        raise token.error(f"the number {token} is too long, or beyond the range of floats")
    return Fraction(token.text)


# The range of each variable, and the state in which paths start.

UNBOUNDED = 2**31 - 1  # An integer with no range may grow to this size, as in PRISM.
WIDEST = 2**51  # A declared range stays within this, so that floats hold its values and differences exactly.
MOST_TRIED = 20_000  # The search for an initial state tries at most so many.


def ranges(scope: Scope) -> Floats:
    """The least and the greatest value of each variable."""
    found = []
    for name, variable, module in scope.variables:
        low, high = (0, 1) if variable.is_bool else (-UNBOUNDED, UNBOUNDED)
        if variable.range:
            low, high = (int(scope.value(end, INT, module)) for end in variable.range)
            if not -WIDEST <= low <= high <= WIDEST:
                fault = f"{low}..{high}, is empty" if -WIDEST <= high < low <= WIDEST else "goes beyond ±2^51"
                raise variable.name.error(f"the range of {name}, {fault}")
        found.append((low, high))
    return np.array(found, float).reshape(-1, 2)


def declared_start(scope: Scope, ends: Floats) -> Floats:
    """The state that the declarations give. A variable with no value of its own starts at its lower bound, or at 0."""
    state = np.zeros(len(ends))
    for number, (name, variable, module) in enumerate(scope.variables):
        low, high = map(int, ends[number])
        value = low if variable.range else 0
        if variable.initial:
            if scope.syntax.initial:
                raise variable.name.error(f"{name} has a value of its own, but the model has init ... endinit")
            value = int(scope.value(variable.initial, BOOL if variable.is_bool else INT, module))
            if not low <= value <= high:
                raise variable.initial.token.error(f"{name} starts outside its range, {low}..{high}")
        state[number] = value
    return state


def being_in(scope: Scope, state: Floats) -> int:
    """The register of the condition that holds in this state alone."""
    circuit = scope.circuit
    equal = (circuit.make(ops.EQUAL, number, circuit.constant(int(value))) for number, value in enumerate(state))
    return circuit.join(ops.AND, equal)


def chosen_start(
    scope: Scope, ends: Floats, conditions: list[Expression], holds: Callable[[int], Callable[[Floats], bool]]
) -> Floats:
    """The one state that meets the conditions: the model's ``init ... endinit``, the user's start, or both.

    ``holds`` makes a test of states from a register. Without ``init ... endinit``, a variable that the conditions do
    not mention keeps its declared value.
    """
    circuit, token = scope.circuit, conditions[-1].token
    condition = circuit.join(ops.AND, map(scope.condition, conditions))
    values = [range(int(low), int(high) + 1) for low, high in ends]
    for number, value in enumerate(declared_start(scope, ends)):
        if not scope.syntax.initial and not circuit.reads[condition] >> number & 1:
            values[number] = range(int(value), int(value) + 1)
    for number, fixed in _fixed(scope, condition):
        values[number] = range(fixed, fixed + (fixed in values[number]))
    states = itertools.islice(itertools.product(*(each[:MOST_TRIED] for each in values)), MOST_TRIED)
    found = [*itertools.islice(filter(holds(condition), (np.array(state, float) for state in states)), 2)]
    if found[1:] or math.prod(map(len, values)) > MOST_TRIED:
        fault = "allows several initial states" if found[1:] else "leaves too many initial states to try"
        raise token.error(f"this {fault}; give each variable its value, as in --start 'x=1 & y=0'")
    if not found:
        raise token.error("no initial state meets this condition")
    return found[0]


def _fixed(scope: Scope, condition: int) -> Iterator[tuple[int, int]]:
    """The variables to which a conjunction gives one value."""
    circuit = scope.circuit
    for part in circuit.parts(ops.AND, condition):
        code, operands = circuit.operations.get(part, (None, (part,)))
        if (variable := min(operands)) < circuit.variables:
            if code is None or code == ops.NOT:
                yield variable, int(code is None)
            elif code == ops.EQUAL and max(operands) in circuit.constants:
                yield variable, int(circuit.constants[max(operands)])
