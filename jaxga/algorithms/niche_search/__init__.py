"""`NicheSearch`. Read `search` (the steps) and `cycle` (the state machine) first.

`portfolio` sets a differential evolution beside it, for `minimize`.

A constant marked "tuned" is an empirical choice with no derivation. The method as a whole was tuned
on the CEC 2013 niching suite and on BBOB.
"""

from jaxga.algorithms.niche_search.portfolio import Portfolio, best_search_for
from jaxga.algorithms.niche_search.search import NicheSearch, suited_to

__all__ = ["NicheSearch", "Portfolio", "best_search_for", "suited_to"]
