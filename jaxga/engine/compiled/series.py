"""Quantities that a run notes at the marks of its history, beside the best value."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxga.engine.compiled.account import Account, Limits, Seldom

Series = dict[str, Array]


def blank(limits: Limits, names: list[str]) -> Series:
    return {name: jnp.full(limits.marks.shape, jnp.nan, limits.levels.dtype) for name in names}


def noted(
    series: Series,
    limits: Limits,
    evals: tuple[Array, Array],
    values: Callable[[], dict[str, Array]],
    seldom: Seldom,
) -> Series:
    """With `values` at the marks that lie between the counts of `evals`.

    They are scalars or have an entry for each mark, and are computed only if a mark is passed.
    """
    passed = (evals[0] < limits.marks) & (limits.marks <= evals[1])

    def write(old: Series) -> Series:
        return old | {name: jnp.where(passed, new, old[name]) for name, new in values().items()}

    return seldom(passed.any(), write, series)


def completed(series: Series, limits: Limits, account: Account, last: Series) -> Series:
    """With the `last` values at the marks that the run has not reached, as in its history."""
    is_reached = limits.marks <= account.evals
    return {name: jnp.where(is_reached, series[name], last[name]) for name in last}
