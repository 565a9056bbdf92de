"""Chains whose entries are a·ε^b, for which robustness can be proved."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from ris.core.protocols import Term
from ris.markov.chains import inputs
from ris.markov.chains.rows import Rows, label_mask, parse, with_rows
from ris.markov.chains.terms import EpsData
from ris.markov.models.chain import Chain, chain_of

if TYPE_CHECKING:
    from ris.markov.solvers.proof import EpsScheme


class EpsChain:
    """A family of chains in ε. Its schemes know their orders in ε, so `ris.certify` can prove claims about them.

    Args:
        rows: ``{state: {next state: entry}}``, where states are any hashable labels. An entry is a number, a pair
            ``(a, b)`` for a·ε^b, or ``"rest"`` for an equal share of what the row leaves over.
        start: A state.
        target: A state, or a list or set of them.
        avoid: Where a path ends without a hit, in the same forms.
        rates: Whether each row is to be divided by its sum.
        leave_start: Whether the chain takes one step before it may stop, so that ``avoid`` can be the start itself.

    Example:
        >>> import ris
        >>> from ris.markov import EpsChain
        >>> family = EpsChain({"up": {"down": (3, 2), "safe": "rest"}}, start="up", target="down")
        >>> family.truth_term().order
        2.0
        >>> round(ris.exact(family.at(0.1)).value, 6)
        0.03

    References:
        Glynn, Rubino and Tuffin (2009), Example 1.
    """

    def __init__(
        self,
        rows: Rows,
        start: Hashable,
        target: Any,
        avoid: Any = (),
        *,
        rates: bool = False,
        leave_start: bool = False,
    ) -> None:
        names = [*dict.fromkeys([*rows, *(following for row in rows.values() for following in row)])]
        number = {name: place for place, name in enumerate(names)}
        src, dst, (log_a, b, rest) = parse(rows, number, rates)
        law = label_mask("start", [start], number).astype(float)
        stops = label_mask("target", target, number), label_mask("avoid", avoid, number)
        graph, places = inputs.build_graph(src, dst, law, *stops, leave_start=leave_start, names=names)
        self.data = EpsData(graph, log_a[places], b[places], rest[places])

    @property
    def states(self) -> list[Any]:
        """The labels of the states, in the order in which `at` numbers them."""
        return list(self.data.graph.names)

    def at(self, e: float) -> Chain:
        """Fix ε.

        Args:
            e: A positive ε, small enough that no row sums to more than 1.

        Returns:
            The chain at that ε. Its states are numbered in the order of ``states``.

        Example:
            >>> from ris.markov import EpsChain
            >>> EpsChain({"up": {"down": (1, 1), "safe": "rest"}}, "up", "down").at(0.1)
            <Chain of 3 states and 2 transitions>
        """
        return chain_of(self.data.at(e))

    def under(self, rows: Rows, *, rates: bool = False) -> "EpsScheme":
        """Sample from another law, which may depend on ε too.

        Args:
            rows: As for the chain. A state that they leave out keeps the chain's own row.
            rates: Whether each of these rows is to be divided by its sum.

        Returns:
            A scheme ``ε -> sampler``, which also knows its ``truth_term()`` and ``moment_term(k)``.

        Example:
            >>> from ris.markov import EpsChain
            >>> family = EpsChain({"up": {"down": (1, 1), "safe": "rest"}}, "up", "down")
            >>> family.under({"up": {"down": 0.5, "safe": 0.5}}).moment_term(2).order
            2.0
        """
        from ris.markov.samplers.weighted import under
        from ris.markov.solvers.proof import EpsScheme

        chain = self.data
        law = with_rows(chain, rows, rates)
        return EpsScheme(chain, law.terms, lambda e: under(chain.at(e), law.log_p(e)))

    def truth_term(self) -> Term | None:
        """Find how γ behaves as ε → 0.

        Returns:
            The leading term exp(log_constant)·ε^order, or None if a cycle's probability tends to 1.

        Example:
            >>> from ris.markov import EpsChain
            >>> EpsChain({"up": {"down": (1, 3), "safe": "rest"}}, "up", "down").truth_term().order
            3.0
        """
        from ris.markov.solvers.proof import truth_term

        return truth_term(self.data)


def eps_chain_of(data: EpsData) -> EpsChain:
    """A family of chains from arrays that are already checked."""
    chain = EpsChain.__new__(EpsChain)
    chain.data = data
    return chain
