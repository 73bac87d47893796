"""What one run is given, and all that changes in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga.algorithms import Algorithm
from jaxga.engine.compiled.account import Account, Limits, Status
from jaxga.engine.compiled.race import Race, RaceBudget
from jaxga.engine.compiled.series import Series
from jaxga.engine.compiled.tracking import Changes, TrackingErrors
from jaxga.objective.points import RACING
from jaxga.problem.coding import Coding
from jaxga.space import Space

Arrays = dict[str, Any]


class Context(NamedTuple):
    """What all the runs of a study share. It is traced, so changing it compiles nothing."""

    space: Space
    limits: Limits
    sign: Any
    coding: Coding | None = None
    race_budget: RaceBudget | None = None
    data: Any = ()
    """The arrays that the objective reads."""
    changes: Changes | None = None
    instance_levels: Any = None
    """A row of `limits.levels` for each instance, if they differ in those."""

    def of_instance(self, instance: Any) -> "Context":
        if self.instance_levels is None:
            return self
        return self._replace(limits=self.limits._replace(levels=self.instance_levels[instance]))

    def rows(self, genes: Array) -> Array:
        """Genes in the user's units."""
        return genes if self.coding is None else self.coding.rows(genes, jnp)


class Run(NamedTuple):
    """What sets one run apart."""

    algorithm: Algorithm
    seed: Any
    """Three uint32 words: two for the algorithm's keys, and a further one for the noise."""
    instance: Any

    def key(self, generation: Array | int, step: int) -> Array:
        """The key of a generation's first or second step."""
        root = jax.random.wrap_key_data(jnp.asarray(self.seed)[:2], impl="threefry2x32")
        return draws.fold_in(root, 2 * generation + step)


class Lane(NamedTuple):
    """The state of a run in flight. All that has a default is `None` unless it is needed."""

    state: Any
    account: Account
    records: dict[str, Array]
    best_values: Array | None = None
    """The objective and the constraints at the best point."""
    race: Race | None = None
    failures: Array | None = None
    errors: TrackingErrors | None = None
    series: Series | None = None

    def next_generation(self, space: Space) -> Array:
        """The `generation` in the tags of its next candidates."""
        number = self.account.generations + 1
        if space.shares_noise and self.race is not None:
            return jnp.where(self.race.is_on, RACING, number)
        return number

    def with_status(self, status: Array) -> "Lane":
        return self._replace(account=self.account._replace(status=status))

    def paused(self, where: Array) -> "Lane":
        """A lane that is not running asks for nothing, and its state and account stay the same."""
        return self.with_status(jnp.where(where, Status.UNFINISHED.value, self.account.status))

    def resumed(self, where: Array, before: "Lane") -> "Lane":
        return self.with_status(jnp.where(where, before.account.status, self.account.status))


class Recorder(NamedTuple):
    """A function of the population, noted every so many generations in so many slots."""

    fn: Callable[[Array, Array], Any]
    every: int
    slots: int


def by_path(tree: Any) -> Arrays:
    """A pytree's leaves by names such as `.account.evals`, which are their keys in saved files."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def like(tree: Any, arrays: Arrays) -> Any:
    """The inverse of `by_path`, given any tree of that structure."""
    return jax.tree.unflatten(jax.tree.structure(tree), [arrays[name] for name in by_path(tree)])
