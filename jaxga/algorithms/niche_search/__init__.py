"""`NicheSearch`. Read `search` (the steps) and `cycle` (the state machine) first.

A constant marked "tuned" has no derivation: it was set by trial on test problems.
"""

from jaxga.algorithms.niche_search.search import NicheSearch, suited_to

__all__ = ["NicheSearch", "suited_to"]
