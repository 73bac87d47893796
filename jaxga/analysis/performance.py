"""How a population fares over time: the three measures of Cedeño and Vemuri (section 4.1)."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxga import checks

if TYPE_CHECKING:
    from jaxga.problem.problem import Problem


def census(
    problem: "Problem", *, peaks: Any = None, radius: float | None = None
) -> Callable[[Any, Any], dict[str, Any]]:
    """A function for `run(record=...)` that notes what the measures of this module need.

    It adds the variables `mean_f` and `top_f`, the population's mean and best finite value. Given
    peaks, it adds `organisms` too, which `organisms_per_peak` labels.

    Args:
        problem: The problem that will be run.
        peaks: `(n, dim)` points; by default a built-in problem's own, if it lists any.
        radius: The distance within which a member is on a peak; by default the problem's own.
    """
    peaks = getattr(problem, "peaks", None) if peaks is None else peaks
    if peaks is None:
        if radius is not None:
            raise ValueError(f"{problem.label} lists no peaks for radius={radius!r}: give peaks")
        return _census(problem.maximize, (), 0.0)
    points = np.asarray(peaks, float)
    if points.shape[1:] != (problem.dim,) or not points.size or not np.isfinite(points).all():
        raise ValueError(f"peaks of shape {points.shape}: give finite points, (n, {problem.dim})")
    radius = getattr(problem, "radius", None) if radius is None else radius
    radius = checks.real("radius", radius, above=0)
    return _census(problem.maximize, tuple(map(tuple, points.tolist())), radius)


def organisms_per_peak(runs: xr.Dataset) -> xr.DataArray:
    """The members on each `peak` ("1", "2", ... and "none") in each recorded `generation`.

    A member within the radius of several peaks counts for each. The runs need a `census`.
    """
    counts = _recorded(runs, "organisms").rename(organisms_0="peak")
    return counts.assign_coords(peak=[*map(str, range(1, counts.sizes["peak"])), "none"])


def online_performance(runs: xr.Dataset) -> xr.DataArray:
    """The population's mean value, averaged over the generations recorded so far."""
    return _running_mean(_recorded(runs, "mean_f")).rename("online_performance")


def offline_performance(runs: xr.Dataset) -> xr.DataArray:
    """The best value that the population has held, averaged over the generations so far."""
    top = _recorded(runs, "top_f")
    # A comparison has a sense for each of its problems.
    sign = 1 - 2 * (runs["maximize"] if "maximize" in runs.coords else runs.attrs["maximize"])
    signed = sign * top
    best = signed.copy(data=np.fmin.accumulate(signed.values, signed.get_axis_num("generation")))
    running = _running_mean((sign * best).where(top.notnull()))
    return running.transpose(*top.dims).rename("offline_performance")


@functools.lru_cache(maxsize=64)  # the same function finds its compiled programs again
def _census(maximize: bool, peaks: tuple[Any, ...], radius: float) -> Callable[..., Any]:
    import jax.numpy as jnp  # reading results needs no JAX

    def observe(population: Any, fitness: Any) -> dict[str, Any]:
        values = jnp.where(jnp.isfinite(fitness), fitness, jnp.nan)
        top = jnp.nanmax(values) if maximize else jnp.nanmin(values)
        noted = {"mean_f": jnp.nanmean(values), "top_f": top}
        if not peaks:
            return noted
        on_peak = jnp.sum((population - jnp.array(peaks)[:, None]) ** 2, axis=-1) <= radius**2
        astray = ~on_peak.any(axis=0) & ~jnp.isnan(fitness)
        return noted | {"organisms": jnp.append(on_peak.sum(axis=1), astray.sum())}

    return observe


def _recorded(runs: xr.Dataset, name: str) -> xr.DataArray:
    if name not in runs:
        needs = ", on a problem with peaks" if name == "organisms" else ""
        raise ValueError(f"the runs have no {name!r}: pass record=analysis.census(problem){needs}")
    return runs[name]


def _running_mean(values: xr.DataArray) -> xr.DataArray:
    """NaN once a run has ended."""
    seen = values.notnull()
    return values.cumsum("generation") / seen.cumsum("generation").where(seen)
