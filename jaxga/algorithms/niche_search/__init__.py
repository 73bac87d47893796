"""`NicheSearch`: `search` holds its cycle, and each other file one of its parts."""

from jaxga.algorithms.niche_search.search import NicheSearch, suited_to

__all__ = ["NicheSearch", "suited_to"]
