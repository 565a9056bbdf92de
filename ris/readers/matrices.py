"""A matrix in Matrix Market's format, which does not say whether it holds probabilities or rates."""

from ris.readers.explicit import Explicit
from ris.readers.files import Lines, quoted
from ris.readers.numerals import count
from ris.readers.records import words_of


def parse_matrix_market(text: str) -> Explicit:
    """A square matrix in either of Matrix Market's layouts: listed entries, or a full array by columns."""
    model = Explicit()
    with Lines(text) as lines:
        is_listed, mirrored = _banner(next(line for line in lines if line))
        rows = (words_of(line) for line in lines.content("%"))
        sizes = next(rows, [])
        if len(sizes) != (3 if is_listed else 2) or sizes[0] != sizes[1]:
            raise ValueError(f"expected the size of a square matrix, not {quoted(' '.join(sizes))}")
        model.declare(sizes[0])
        size = count(sizes[0])
        in_an_array = size * (size + 1) // 2 if mirrored else size * size
        declared = count(sizes[2]) if is_listed else in_an_array
        places = ((i, j) for j in range(size) for i in range(j if mirrored else 0, size))
        listed = 0
        for listed, row in enumerate(rows, 1):
            if len(row) != (3 if is_listed else 1) or listed > declared:
                raise ValueError(f"{quoted(' '.join(row))} is not one of the {declared:,} entries declared")
            i, j = (count(row[0]) - 1, count(row[1]) - 1) if is_listed else next(places)
            if not (0 <= i < size and 0 <= j < size):
                raise ValueError(f"rows and columns are numbered from 1 to {size}")
            for src, dst in {(i, j), (j, i)} if mirrored else [(i, j)]:
                if row[-1] not in ("0", "0.0"):
                    model.add_entry(src, dst, row[-1])
    if listed != declared:
        raise ValueError(f"the file declares {declared:,} entries but lists {listed:,}")
    return model


def _banner(line: str) -> tuple[bool, bool]:
    """Whether the entries are listed with their places, and whether the matrix is symmetric."""
    words = line.lower().replace(",", " ").replace(";", " ").split()
    layout, kind, symmetry = (*words[2:], "", "", "")[:3]
    if (
        layout not in ("coordinate", "array")
        or kind not in ("real", "double", "integer")
        or symmetry not in ("general", "symmetric")
    ):
        raise ValueError(f"a chain needs a real matrix, general or symmetric, not {quoted(' '.join(words[1:]))}")
    return layout == "coordinate", symmetry == "symmetric"
