"""How the settings of a checkpoint's sweep lie in a sweep that has gained values."""

import collections
import itertools
import json
from typing import Any

Study = dict[str, Any]


def places(stored: Study, given: Study) -> list[int] | None:
    """The place in the `given` sweep of each `stored` setting, or `None` if it lacks one."""
    if sorted(dict(stored["sweep"])) != sorted(dict(given["sweep"])):
        return None
    found = collections.defaultdict(list)
    for place, setting in enumerate(_settings(given)):
        found[setting].append(place)
    try:
        return [found[setting].pop(0) for setting in _settings(stored)]
    except IndexError:
        return None


def _settings(study: Study) -> list[str]:
    columns = dict(study["sweep"])
    is_table = study["sweep dimensions"] == ["config"]
    rows = zip(*columns.values(), strict=True) if is_table else itertools.product(*columns.values())
    return [json.dumps(dict(zip(columns, row, strict=True)), sort_keys=True) for row in rows]
