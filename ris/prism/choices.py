"""From commands to the interpreter's graph of choices.

Weights add over commands, and multiply over the modules that share an action. In a DTMC each choice of commands then
weighs 1, so dividing by the total makes the choices equally likely. What changes the state (``moves``) is kept apart
from what does not (``stays``), so that a path can skip its self-loops and knows when it is stuck.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ris.prism import machine as ops
from ris.prism.expressions import Token
from ris.prism.scope import Instance, Scope
from ris.prism.syntax import Command, Update

END = 0  # This node follows a transition's last act.


class Option(NamedTuple):
    """A node, and the register of its weight."""

    node: int
    weight: int


class Write(NamedTuple):
    """An assignment, with the guard and the action of its command."""

    variable: int
    value: int
    token: Token
    guard: int
    action: str
    module: Instance


class Factor(NamedTuple):
    """The weight of an update that a move can be made of, or of a shared action, with the guard that it needs."""

    weight: int
    guard: int
    token: Token


class Choices:
    """All the transitions of a model."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self._circuit = scope, scope.circuit
        self.nodes: list[tuple[int, ...]] = [(0,) * 6]
        self.writes: list[Write] = []
        self.factors: list[Factor] = []
        self.guards: dict[str, dict[Instance, list[int]]] = defaultdict(lambda: defaultdict(list))  # by action
        self.totals: dict[str, int] = {}  # the weight of each action, with that of unlabelled commands under ""
        sharing: dict[str, dict[Instance, list[Command]]] = defaultdict(lambda: defaultdict(list))
        for module in scope.modules:
            for command in module.body.commands:
                sharing[module.renamed(command.action)][module].append(command)
        self._circuit.check_size(_least_size(scope))
        options, stays = [], []
        for action, parties in sharing.items():
            groups = [parties] if action else [{module: commands} for module, commands in parties.items()]
            found = [self._together(action, group) for group in groups]
            options += [option for option, _ in found]
            stays += [weight for _, weight in found]
            self.totals[action] = self._circuit.join(ops.ADD, (w for option, s in found for w in (option.weight, s)))
        self.entry, self.moves = self._any_of(options)
        self.stays = self._circuit.join(ops.ADD, stays)
        self.total = self._circuit.make(ops.ADD, self.moves, self.stays)
        self.guards = {action: dict(guards) for action, guards in self.guards.items()}

    @property
    def registers(self) -> set[int]:
        """Those that the graph reads."""
        weights = {register for node in self.nodes[1:] for register in node[ops.FIRST_WEIGHT : ops.SECOND_WEIGHT + 1]}
        return weights | {write.value for write in self.writes}

    def _together(self, action: str, parties: dict[Instance, list[Command]]) -> tuple[Option, int]:
        """The moves of modules that all take the action, and the weight with which they all stay.

        It is built from the last module back. Once one module has moved, those after it may move or stay.
        """
        make, one = self._circuit.make, self._circuit.one
        moving, rest = Option(END, self._circuit.zero), Option(END, one)
        all_stay = all_rest = one
        for position, (module, commands) in reversed([*enumerate(parties.items())]):
            found = [self._command(command, module, action, rest, is_shared=len(parties) > 1) for command in commands]
            moves = self._any_of([option for option, _ in found])
            stays = self._circuit.join(ops.ADD, (weight for _, weight in found))
            first_to_move = moves if all_rest == one else self._act(one, moves, make(ops.BOTH, moves.weight, all_rest))
            moving = self._any_of([first_to_move, self._act(stays, moving, make(ops.BOTH, stays, moving.weight))])
            all_stay = make(ops.BOTH, stays, all_stay)
            if position:
                rest = self._any_of([moves, self._act(stays, rest, stays)])
                all_rest = make(ops.BOTH, rest.weight, all_rest)
        if len(parties) > 1:
            self.factors.append(Factor(moving.weight, one, commands[0].token))
        return moving, all_stay

    def _command(
        self, command: Command, module: Instance, action: str, rest: Option, *, is_shared: bool
    ) -> tuple[Option, int]:
        """A command's moves, each followed by ``rest``, and the weight with which it stays."""
        scope, circuit, make = self._scope, self._circuit, self._circuit.make
        guard = scope.condition(command.guard, module)
        self.guards[action][module].append(guard)
        options, weights, stays = [], [], []
        for update in command.updates:
            weight = scope.number(update.weight, module) if update.weight else circuit.one
            weights.append(weight := circuit.weight(weight, update.token))
            written = self._assignments(update, module, is_shared=is_shared)
            writes = [Write(*each, guard, action, module) for each in written if each[0] != each[1]]
            if writes or is_shared:
                self.factors.append(Factor(weight, guard, update.token))
            changes = circuit.join(ops.OR, map(self._changes, writes))
            options.append(self._act(weight, rest, make(ops.BOTH, changes, weight), writes))
            stays.append(make(ops.BOTH, make(ops.NOT, changes), weight))
        node, moves = self._any_of(options)
        if not scope.syntax.has_rates:
            moves = make(ops.IF_ONE, circuit.join(ops.ADD, weights), moves, place=command.token)
        return Option(node, make(ops.BOTH, guard, moves)), make(ops.BOTH, guard, circuit.join(ops.ADD, stays))

    def _assignments(self, update: Update, module: Instance, *, is_shared: bool) -> list[tuple[int, int, Token]]:
        """Each variable that an update writes, with the register of its new value and its place."""
        scope, found = self._scope, {}
        for token, value in update.assignments:
            name = module.renamed(token.text)
            if (number := scope.numbers.get(name)) is None:
                raise token.error(f"{name} is not a variable")
            variable = scope.variables[number]
            if variable.module is None and is_shared:
                raise token.error(f"a synchronising command may not write the global variable {name}")
            if variable.module and variable.module is not module:
                raise token.error(f"{module.name} may not write {name}, which belongs to {variable.module.name}")
            if number in found:
                raise token.error(f"the update writes {name} twice")
            found[number] = number, scope.term(value, module, variable.syntax.is_bool).register, token
        return [*found.values()]

    def _changes(self, write: Write) -> int:
        """Whether a write changes its variable. The usual x'=x+1 always does, and needs no register."""
        circuit = self._circuit
        match circuit.operations.get(write.value):
            case (ops.ADD | ops.SUB, (write.variable, step)) if circuit.constants.get(step):
                return circuit.one
        return circuit.make(ops.UNEQUAL, write.value, write.variable)

    def _act(self, factor: int, then: Option, weight: int, writes: Sequence[Write] = ()) -> Option:
        """An act, as an option of the given weight. One that can never be taken gets no node."""
        if weight == self._circuit.zero:
            return Option(END, weight)
        self.nodes.append((then.node, 0, factor, then.weight, len(self.writes), len(self.writes) + len(writes)))
        self.writes += writes
        return Option(len(self.nodes) - 1, weight)

    def _any_of(self, options: Sequence[Option]) -> Option:
        """A balanced tree of forks."""
        options = [option for option in options if option.weight != self._circuit.zero]
        if not options[1:]:
            return options[0] if options else Option(END, self._circuit.zero)
        first, second = self._any_of(options[: len(options) // 2]), self._any_of(options[len(options) // 2 :])
        second_node = second.node or self._act(self._circuit.one, second, second.weight).node  # 0 would mark an act
        self.nodes.append((first.node, second_node, first.weight, second.weight, 0, 0))
        return Option(len(self.nodes) - 1, self._circuit.make(ops.ADD, first.weight, second.weight))


def _least_size(scope: Scope) -> int:
    """A lower bound on the registers, from one of each module's copies, so that a huge model is refused at once.

    What reads only a module's own variables is needed again in every copy that renames no constant.
    """
    constants, circuit, total = scope.syntax.constants.keys(), scope.circuit, 0
    alike = Counter(each.body.name.text for each in scope.modules if constants.isdisjoint(each.renaming))
    for module in (each for each in scope.modules if alike[each.name.text] > 1):
        first, others = len(circuit.reads), ~sum(1 << scope.numbers[each.name.text] for each in module.body.variables)
        for command in module.body.commands:
            weights = (update.weight for update in command.updates if update.weight)
            values = (value for update in command.updates for _, value in update.assignments)
            for expression in (command.guard, *weights, *values):
                scope.term(expression, module)
        total += alike[module.name.text] * sum(bool(reads and not reads & others) for reads in circuit.reads[first:])
    return total
