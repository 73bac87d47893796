"""The names under which checkpoints and saved Optimizers hold the fields of built-in states.

A field's name is a key in those files. So whoever renames one enters its first name here, or the
runs in flight in every older file would start afresh.
"""

from jaxga.algorithms.niche_search.archive import Archive
from jaxga.algorithms.niche_search.cycle import State
from jaxga.algorithms.niche_search.lagrangian import Lagrangian
from jaxga.algorithms.niche_search.local_search import LocalSearch
from jaxga.algorithms.niche_search.strategy import Generation
from jaxga.algorithms.niche_search.tactics import Restart

STORED_NAMES: dict[type, dict[str, str]] = {
    State: {
        "tolerances": "yardstick",
        "credit": "ledger",
        "restart": "episode",
        "starts": "scouts",
        "screening": "screen",
        "search": "descent",
        "converged": "settled",
        "test": "trial",
        "radius": "reach",
        "evaluations": "readings",
        "lagrangian": "prices",
    },
    Archive: {"converged": "settled", "to_best": "to_top"},
    Generation: {"z": "noise"},
    Lagrangian: {"scale": "unit", "multiplier": "price", "penalty": "stiffness"},
    LocalSearch: {"trend": "progress", "test_at": "look_at", "variance": "noise"},
    Restart: {
        "partners": "company",
        "partner_count": "companions",
        "uses_partners": "in_company",
        "jump": "reach",
    },
}

ADDED_LATER = (".state.agreeing",)
"""The keys of counts that older files lack, and that begin at 0 in their runs."""
