"""Where the labels of a part lie among those of a whole. It needs neither xarray nor pandas."""

import collections
import itertools
import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any


def places_of(labels: Iterable[Hashable], whole: Iterable[Hashable]) -> list[int] | None:
    """The second copy of a label goes to its second place. It is `None` if there are too few."""
    found: dict[Hashable, collections.deque[int]] = collections.defaultdict(collections.deque)
    for place, label in enumerate(whole):
        found[label].append(place)
    try:
        return [found[label].popleft() for label in labels]
    except IndexError:
        return None


def union_of(parts: Sequence[Sequence[Any]]) -> list[Any]:
    """Numbers that ascend in every part ascend in the whole. Others come as they first appear."""
    union = []
    counts = collections.Counter[Any]()
    for part in parts:
        new = collections.Counter(part) - counts
        counts += new
        for label in part:
            if new[label] > 0:
                new[label] -= 1
                union.append(label)
    are_numbers = all(type(label) in (int, float) for label in union)
    return sorted(union) if are_numbers and all(list(p) == sorted(p) for p in parts) else union


def settings_of(columns: Mapping[str, Sequence[Any]], is_table: bool) -> list[str]:
    """A label for each setting of a sweep, which is known by its values."""
    rows = zip(*columns.values(), strict=True) if is_table else itertools.product(*columns.values())
    return [json.dumps(dict(zip(columns, row, strict=True)), sort_keys=True) for row in rows]
