"""`NicheSearch`. Read `search` (the steps) and `cycle` (the state machine) first.

A constant marked "tuned" is an empirical choice with no derivation. The method as a whole was tuned
on the CEC 2013 niching suite and on BBOB.
"""

from jaxga.algorithms.niche_search.search import NicheSearch, suited_to

__all__ = ["NicheSearch", "suited_to"]
