"""Which of the points that are out a returned point stands for, though it may have been rounded."""

import decimal
import reprlib
from collections.abc import Sequence

import numpy as np

from jaxga.optimize.scaling import Scaling

_FLOAT32 = 2**-23  # of a value; its shortest text is no further from it
_SAME_PLACE = 1e-3  # in the scaling's lengths; a value from further away would mislead the search


def matched(
    rows: np.ndarray, waiting: np.ndarray, is_repeat: Sequence[bool], scaling: Scaling
) -> list[int | None]:
    """For each row its place among the `waiting`, or `None` if it is a point of the user's own.

    Equal points are paired first. A row that `is_repeat` has been told before.
    """
    free: dict[bytes, list[int]] = {}
    for place, row in reversed(list(enumerate(waiting + 0))):
        free.setdefault(row.tobytes(), []).append(place)
    equals = (free.get(row.tobytes()) for row in rows.astype(waiting.dtype) + 0)
    places = [own.pop() if own else None for own in equals]
    is_open = ~np.isin(np.arange(len(waiting)), [own for own in places if own is not None])
    for index in (index for index, place in enumerate(places) if place is None and is_open.any()):
        row = rows[index]
        is_rounded = is_open & (np.abs(waiting - row) <= _rounding(row, scaling)).all(axis=1)
        if not is_rounded.any():
            continue
        genes = scaling.variables.genes
        distances = np.where(is_rounded, scaling.distances(genes(row), genes(waiting)), np.inf)
        nearest = int(distances.argmin())
        if distances[nearest] <= _SAME_PLACE:
            places[index] = nearest
            is_open[nearest] = False
        elif is_repeat[index] or np.array_equal(waiting[nearest].astype(np.float32), row):
            raise ValueError(
                f"the point {reprlib.repr(row.tolist())} is one of ask() with too few digits, "
                f"which move it by {distances[nearest]:.1%} of a range: give the points as ask() "
                "gave them, or use tell(values)"
            )
    return places


def _rounding(row: np.ndarray, scaling: Scaling) -> np.ndarray:
    """How far each number can have been moved, by float32 or by the decimals that it shows."""
    last_digits = [decimal.Decimal(repr(number)).as_tuple().exponent for number in row.tolist()]
    slack = 0.5 * 10.0 ** np.array(last_digits) + _FLOAT32 * np.abs(row)
    return np.where(scaling.variables.whole, 0, slack)
