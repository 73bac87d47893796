"""From runs to answers: plain functions that take a result and return a table."""

from jaxga.analysis.anytime import ecdf, fixed_budget, fixed_target, target_ladder
from jaxga.analysis.coco import to_coco
from jaxga.analysis.contests import pairwise, wins
from jaxga.analysis.export import to_csv, to_iohprofiler
from jaxga.analysis.failures import failure_rate
from jaxga.analysis.latex import to_latex
from jaxga.analysis.metrics import higher_is_better
from jaxga.analysis.peak_counts import peak_ratio
from jaxga.analysis.performance import (
    census,
    offline_performance,
    online_performance,
    organisms_per_peak,
)
from jaxga.analysis.pooling import by_instance
from jaxga.analysis.ranking import nemenyi, ranks
from jaxga.analysis.saltelli import sobol, sobol_indices
from jaxga.analysis.summary import ert, success_rate
from jaxga.analysis.variance import variance_shares

__all__ = [
    "by_instance",
    "census",
    "ecdf",
    "ert",
    "failure_rate",
    "fixed_budget",
    "fixed_target",
    "higher_is_better",
    "nemenyi",
    "offline_performance",
    "online_performance",
    "organisms_per_peak",
    "pairwise",
    "peak_ratio",
    "ranks",
    "sobol",
    "sobol_indices",
    "success_rate",
    "target_ladder",
    "to_coco",
    "to_csv",
    "to_iohprofiler",
    "to_latex",
    "variance_shares",
    "wins",
]


def __dir__() -> list[str]:
    return list(__all__)
