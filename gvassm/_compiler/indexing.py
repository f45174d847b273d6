"""How the entries of one array are picked from another, or placed in it.

An `Index` has one `Coordinate` for each axis of the source. A coordinate is an offset plus a term for each
axis of the result that moves it. So `x[2:, picks].T` has the index ((2, ((1, 1),)), (picks[0], ((0,
table),))). Slices, broadcasts, transposes, diagonals and gathers all take this form, and so does any chain of
them.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

Shape = tuple[int, ...]
# A stride, or the bytes of an int64 table that starts at zero. Bytes can be hashed and compared.
Move = int | bytes
Coordinate = tuple[int, tuple[tuple[int, Move], ...]]
Index = tuple[Coordinate, ...]


def positions_of(move: Move, length: int) -> np.ndarray:
    return np.frombuffer(move, np.int64) if isinstance(move, bytes) else np.arange(length) * move


def coordinate(offset: int, lines: Iterable[tuple[int, np.ndarray]]) -> Coordinate:
    """From an array for each axis, in order. Evenly spaced ones become strides."""
    terms: list[tuple[int, Move]] = []
    for axis, line in lines:
        offset += int(line[0])
        steps = np.diff(line)
        if steps.any():
            even = (steps == steps[0]).all()
            terms.append((axis, int(steps[0]) if even else (line - line[0]).astype(np.int64).tobytes()))
    return offset, tuple(terms)


def along(axis: int, length: int, start: int = 0, stride: int = 1) -> Coordinate:
    return start, ((axis, stride),) if length > 1 else ()


@lru_cache(1024)
def identity(shape: Shape) -> Index:
    return tuple(along(axis, length) for axis, length in enumerate(shape))


def replaced(index: Index, axis: int, new: Coordinate) -> Index:
    return (*index[:axis], new, *index[axis + 1 :])


def moving_axes(index: Index) -> frozenset[int]:
    return frozenset([axis for _, terms in index for axis, _ in terms])


def renumbered(index: Index, axes: Sequence[int]) -> Index:
    """For a result that has only these axes of the old one, in this order."""
    return tuple(
        (offset, tuple(sorted((axes.index(axis), move) for axis, move in terms))) for offset, terms in index
    )


def whole_axes(index: Index, source: Shape, shape: Shape) -> list[int] | None:
    """If the index only reorders and broadcasts, the result's axis for each source axis longer than 1."""
    axes = []
    for (offset, terms), length in zip(index, source, strict=True):
        if length > 1:
            if offset or len(terms) != 1 or terms[0][1] != 1 or shape[terms[0][0]] != length:
                return None
            axes.append(terms[0][0])
    return axes if len(set(axes)) == len(axes) else None


def compose(inner: Index, outer: Index, shape: Shape) -> Index | None:
    """`outer`, of result `shape`, applied to the result of `inner`. None if no one index does that."""
    composed = []
    for offset, terms in inner:
        if len(terms) == 1 and terms[0][1] == 1:
            start, moves = outer[terms[0][0]]
            composed.append((offset + start, moves))
            continue
        lines: dict[int, np.ndarray] = {}
        for middle, move in terms:
            start, moves = outer[middle]
            found = [(axis, positions_of(step, shape[axis])) for axis, step in moves]
            if isinstance(move, int):
                offset += move * start
                found = [(axis, move * line) for axis, line in found]
            elif len(found) > 1:
                return None
            elif found:
                found = [(found[0][0], positions_of(move, 0)[start + found[0][1]])]
            else:
                offset += int(positions_of(move, 0)[start])
            for axis, line in found:
                lines[axis] = lines.get(axis, 0) + line
        composed.append(coordinate(offset, sorted(lines.items())))
    return tuple(composed)


def _digits(position: int, shape: Shape) -> list[int]:
    digits = []
    for length in reversed(shape[1:]):
        position, digit = divmod(position, length)
        digits.append(digit)
    return [position, *reversed(digits)] if shape else []


def from_strides(source: Shape, shape: Shape, strides: Sequence[int], offset: int) -> Index | None:
    """torch's `as_strided` on a row-major source. None if some axis runs from one row into the next."""
    moves = [(axis, _digits(strides[axis], source)) for axis, length in enumerate(shape) if length > 1]
    index = []
    for place, start in enumerate(_digits(offset, source)):
        terms = tuple((axis, digits[place]) for axis, digits in moves if digits[place])
        if start + sum(move * (shape[axis] - 1) for axis, move in terms) >= source[place]:
            return None
        index.append((start, terms))
    return tuple(index)


def from_positions(source: Shape, positions: np.ndarray) -> Index | None:
    """Picks these entries of a row-major source. None if the result's axes do not act one by one."""
    index = []
    for wanted in np.unravel_index(positions, source) if source else ():
        first = int(wanted.flat[0])
        lines = [
            np.moveaxis(wanted, axis, -1)[(0,) * (wanted.ndim - 1)] - first for axis in range(wanted.ndim)
        ]
        if np.any(sum(np.ix_(*lines), first) != wanted):
            return None
        index.append(coordinate(first, enumerate(lines)))
    return tuple(index)


def grids(index: Index, shape: Shape) -> tuple[np.ndarray, ...]:
    """As NumPy's index arrays, which have length 1 along the axes that do not move them."""
    arrays = []
    for offset, terms in index:
        array = np.full((1,) * len(shape), offset)
        for axis, move in terms:
            array = array + positions_of(move, shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1))
        arrays.append(array)
    return tuple(arrays)
