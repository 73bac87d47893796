"""The steps of CMA-ES (Hansen and Ostermeier 2001), with negative weights and restarts.

Each step asks for a batch of the first population's size. A larger population is several batches
from one distribution. Only their values are kept, since a key gives their noise again, so a small
generation costs no more for the large ones that may follow.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import checks, draws, parameters
from jaxga._jax.arrays import put, stored, summed, take
from jaxga.algorithms.adaptation import Rates, preference, ranking
from jaxga.algorithms.cmaes.gaussian import Gaussian, Moments, Samples, learning_rates
from jaxga.algorithms.cmaes.restarts import Regime, Stagnation
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.space import Space


class SearchState(NamedTuple):
    """All that changes only between generations.

    Attributes:
        noise: The words of the key that this generation's batches are drawn from.
        ended: Whether this start has converged or is stuck.
    """

    gaussian: Gaussian
    progress: Stagnation
    regime: Regime
    noise: Array
    ended: Array


class CMAState(NamedTuple):
    """`values` has a row for each of the `told` batches of a generation; `last` is the newest."""

    search: SearchState
    values: Array
    told: Array
    last: Population


class CMAES(Algorithm):
    """The evolution strategy that learns a covariance matrix, with active updates and restarts.

    It starts at the best point of a uniform first population, and restarts at uniform points.
    Samples are folded smoothly into the bounds. A result has the variable `restart_count`, and its
    `generations` count batches of `population_size` points.

    Attributes:
        population_size: Samples in a generation before any restart (lambda). `None` is
            `4 + 3 ln(dim)`, rounded down.
        sigma: The first step, as a fraction of each variable's range in `init_bounds`. No step
            exceeds a third of the range between the bounds.
        restarts: "ipop" doubles the population at each restart. "bipop" spends as much again on
            small populations with small steps. With "none" a run ends once it has converged.
        doublings: How often the population may double. Later restarts keep that size.
        diagonal: Whether to learn variances only (Ros and Hansen 2008), at a cost in time and
            memory that is linear in the number of variables.

    Example:
        >>> cma, sphere = jaxga.CMAES(restarts="none"), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(cma, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int | None = parameters.size(None, low=2)
    sigma: float = parameters.real(0.2, above=0)
    restarts: str = parameters.choice("bipop", "ipop", "none")
    doublings: int = parameters.size(7, low=0, high=10)
    diagonal: bool = parameters.static(False, checks.flag)

    needs_box = False
    cpu_lanes = 1

    def first_population(self, key: Array, space: Space) -> Array:
        return space.sample(key, self._size(space))

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> CMAState:
        best = take(population, jnp.argmin(fitness))
        one = jnp.ones((), space.dtype)
        search = self._start(key, best, one, Regime.first(one), space)
        values = jnp.zeros((self._most_batches, len(fitness)), space.dtype)
        return CMAState(search, values, jnp.int32(0), Population(population, fitness))

    def ask(self, key: Array, state: CMAState, space: Space) -> Candidates:
        gaussian = state.search.gaussian
        size = state.values.shape[1]
        samples = gaussian.samples(_noise(state.search, size, state.told))
        x = gaussian.mean[None] + (_scale(space) * gaussian.sigma)[None] * samples.y
        return Candidates(_folded(x, space), jnp.full(size, ~state.search.ended), samples)

    def tell(
        self, key: Array, state: CMAState, candidates: Candidates, fitness: Array, space: Space
    ) -> CMAState:
        is_told = candidates.mask.any()
        fitness = jnp.where(candidates.mask, fitness, jnp.inf)
        values = stored(put(state.values, state.told, fitness, where=is_told))
        told = state.told + is_told.astype(jnp.int32)
        first = values[:1]
        advances = (told == 1) & (state.search.regime.batches == 1)  # more are a rare step
        search = jax.lax.cond(
            advances,
            lambda: self._advanced(key, state.search, first, candidates.notes, space),
            lambda: state.search,
        )
        last = state.last.replaced_by(candidates, fitness)
        return CMAState(search, values, jnp.where(advances, 0, told), last)

    def needs_rare_step(self, state: CMAState) -> Array:
        """Whether a large generation is whole, or a start has ended."""
        if self.restarts == "none":
            return jnp.bool_(False)
        return (state.told == state.search.regime.batches) | state.search.ended

    def rare_step(self, key: Array, state: CMAState, space: Space) -> CMAState:
        if self.restarts == "none":
            return state
        search = jax.lax.cond(
            state.search.ended,
            lambda: state.search,
            lambda: self._advanced(key, state.search, state.values, None, space),
        )
        search = jax.lax.cond(search.ended, lambda: self._again(key, search, space), lambda: search)
        return state._replace(search=search, told=jnp.int32(0))

    def members(self, state: CMAState) -> tuple[Array, Array]:
        return state.last

    def finalists(self, state: CMAState, space: Space) -> Array:
        """The mean comes first, since the samples' noise averages out in it."""
        mean = _folded(state.search.gaussian.mean[None], space)
        return jnp.vstack([mean, super().finalists(state, space)])

    def diagnostics(self, state: CMAState) -> dict[str, Array]:
        return {"restart_count": state.search.regime.restarts}

    def watched(self, state: CMAState) -> dict[str, Array]:
        """`axis_ratio` is that of the largest and the smallest deviation of a variable."""
        gaussian = state.search.gaussian
        size = state.values.shape[1]
        return super().watched(state) | {
            "step": gaussian.sigma,
            "axis_ratio": gaussian.deviations.max() / gaussian.deviations.min(),
            "samples": state.search.regime.batches * size,
        }

    def _size(self, space: Space) -> int:
        return self.population_size or 4 + int(3 * math.log(space.dim))

    @property
    def _most_batches(self) -> int:
        return 1 if self.restarts == "none" else 2**self.doublings

    def _start(
        self, key: Array, x: Array, factor: Array, regime: Regime, space: Space
    ) -> SearchState:
        sigma = jnp.minimum(factor * self.sigma, _widest(space).max())
        gaussian = Gaussian.around(Frame.of(space).unfold(x), sigma, self.diagonal)
        return SearchState(gaussian, Stagnation.none(sigma), regime, _words(key), jnp.bool_(False))

    def _again(self, key: Array, ended: SearchState, space: Space) -> SearchState:
        regime_key, mean_key, noise_key = draws.split(key, 3)
        spent = ended.progress.age * ended.regime.batches.astype(space.dtype)
        new, factor = ended.regime.next(
            regime_key, spent, self._most_batches, self.restarts == "bipop"
        )
        return self._start(noise_key, space.sample(mean_key, 1)[0], factor, new, space)

    def _advanced(
        self, key: Array, search: SearchState, values: Array, newest: Samples | None, space: Space
    ) -> SearchState:
        """The search after a whole generation, whose `newest` batch may still be at hand."""
        regime = search.regime
        size = values.shape[1]
        table = _rates(size, len(values), space.dim, self.diagonal).astype(space.dtype)
        rates = Rates(*take(table, regime.batches - 1))
        moments, top, median = _weighed(search, values, newest, rates)
        gaussian = search.gaussian.updated(moments, rates, _scale(space), _widest(space))

        progress = search.progress.after(top, median)
        batches = regime.batches.astype(space.dtype)
        spent = progress.age * batches
        ended = progress.has_ended(space.dim, batches * size) | (spent >= regime.allowance)
        ended |= _is_degenerate(gaussian, _scale(space))
        return SearchState(gaussian, progress, regime, _words(key), ended)


def _noise(search: SearchState, size: int, number: Array) -> Array:
    key = draws.fold_in(jax.random.wrap_key_data(search.noise, impl="threefry2x32"), number)
    mean = search.gaussian.mean
    return draws.normal(key, (size * len(mean),)).astype(mean.dtype).reshape(size, -1)


def _words(key: Array) -> Array:
    return draws.bits(key, (2,))


def _weighed(
    search: SearchState, values: Array, newest: Samples | None, rates: Rates
) -> tuple[Moments, Array, Array]:
    """A generation's moments, and its best and median values."""
    gaussian = search.gaussian
    batches = search.regime.batches
    dtype = values.dtype
    size = values.shape[1]
    count = batches * size

    def of_some(samples: Samples, f: Array, rank: Array) -> tuple[Moments, Array, Array]:
        weights = rates.weights(preference(count.astype(dtype), rank.astype(dtype)))
        weights = stored(jnp.where(rank < count, weights, 0))
        top, median = (jnp.sum(jnp.where(rank == place, f, 0)) for place in (0, count // 2))
        return gaussian.moments(samples, weights), top, median

    if newest is not None:
        return of_some(newest, values[0], stored(ranking(values, size)(0)))

    # JAX 0.10 fails to compile a loop that has `stored` in it and reads less than a kilobyte.
    spare_rows = max(math.ceil(256 / size) - len(values), 0) * (len(values) > 1)
    ranks_of = ranking(jnp.pad(values, ((0, spare_rows), (0, 0))), count)

    def of_batch(number: Array) -> tuple[Moments, Array, Array]:
        z = stored(_noise(search, size, number))
        return of_some(Samples(z, z), take(values, number), ranks_of(number))

    of_noise, top, median = summed(of_batch, batches, len(values))
    return gaussian.shaped(of_noise), top, median


def _folded(u: Array, space: Space) -> Array:
    """`Frame.fold`, repeated periodically, so that the mean may settle in any mirror image."""
    frame = Frame.of(space)
    low, high = stored(frame.unfold(jnp.stack([space.low, space.high])))
    span = jnp.where(space.width < jnp.inf, high - low, 0)
    turns = jnp.floor((u - low) / (2 * span) + 0.25)
    return frame.fold(jnp.where(span > 0, u - 2 * span * turns, u))


def _scale(space: Space) -> Array:
    """What each variable's steps are a fraction of."""
    first = space.init_high - space.init_low
    return jnp.where(first > 0, first, Frame.of(space).width)


def _widest(space: Space) -> Array:
    """The greatest deviations. Wider ones would span mirror images of the box, and see noise."""
    return jnp.where(space.width > 0, space.width / _scale(space), 1) / 3


def _is_degenerate(gaussian: Gaussian, scale: Array) -> Array:
    """Whether steps have become too small to change any variable, or have stopped being numbers."""
    eps = float(jnp.finfo(scale.dtype).eps)
    reach = scale * gaussian.deviations
    has_effect = reach > eps * (jnp.abs(gaussian.mean) + eps * scale)
    return ~(has_effect.any() & jnp.isfinite(jnp.sum(reach + gaussian.mean) + gaussian.root.sum()))


@functools.cache
def _rates(size: int, most_batches: int, dim: int, diagonal: bool) -> np.ndarray:
    """A row of `Rates` for each number of batches."""
    return np.array(
        [learning_rates(size * (row + 1), dim, diagonal) for row in range(most_batches)]
    )
