"""Which runs are a fair sample, when some are unfinished or missing."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

_LEAST_IN_ORDER = 100
_LIMITS = ["max_evals", "max_generations"]


def unselected(runs: xr.Dataset, ended: xr.Variable) -> xr.Variable:
    """The runs that have `ended`, unless their outcomes had a say in that.

    Where some were cut short and others ended early, those that ended are the quick ones. Seeds
    begin in their order, so by Wald's identity the runs before the first unfinished one are a fair
    sample but for that one run. They count if they are many, or if there was time for one of them
    to reach its limit.
    """
    evals = runs.evals.variable
    if "seed" not in ended.dims or ended.values.all():
        return ended
    is_early = ended & ~runs.status.isin(_LIMITS).variable
    is_selective = (~ended & (evals > 0)).any("seed") & is_early.any("seed")
    in_order = ended & ((~ended & evals.notnull()).reduce(np.cumsum, "seed") == 0)
    suffice = (in_order.sum("seed") >= _LEAST_IN_ORDER) | (in_order & ~is_early).any("seed")
    return ended & (~is_selective | in_order & suffice)


def balanced(
    runs: xr.Dataset, fair: xr.Variable, pooled: Sequence[str], rivals: Sequence[str]
) -> xr.Variable:
    """The `fair` runs of the seeds that lack none, along the `pooled` dimensions.

    Otherwise a setting would gain from the hard problems that it lacks. A run is lacking if it is
    not fair, or if only others along the dimensions `rivals` have it.
    """
    if not pooled or fair.values.all():
        return fair
    wanted = runs.evals.variable.notnull().any(list(rivals))
    return fair & ~(wanted & ~fair).any(list(pooled))
