"""The two problems of Tsutsui's paper on the bi-population GA (section 3.3)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problems.benchmark import Benchmark, Entry
from jaxga.problems.functions import griewank

_SOUND = np.array([1.0, 5.0, -1.5, 4.8, 2.0, 4.9])


def _wave(parameters: Any, xp: Any) -> Any:
    # Each sine modulates the one before. Eq. 2 prints their sum, which cannot match eq. 4.
    a1, w1, a2, w2, a3, w3 = parameters
    t = xp.arange(101) * (2 * np.pi / 100)
    return a1 * xp.sin(w1 * t + a2 * xp.sin(w2 * t + a3 * xp.sin(w3 * t)))


def fms(x: Array) -> Array:
    """The squared error of a frequency-modulated sound (eq. 3)."""
    wave = _wave(x, jnp)
    return jnp.sum((wave - _wave(_SOUND, np).astype(wave.dtype)) ** 2)


def _build_fms(name: str, dim: int) -> Benchmark:
    # The sine is odd, so any of three sets of parameters can change sign together.
    outer = [-1, -1, -1, 1, 1, 1]
    middle = [1, 1, -1, -1, -1, 1]
    inner = [1, 1, 1, 1, -1, -1]
    optima = _SOUND[None]
    for signs in (outer, middle, inner):
        optima = np.concatenate([optima, optima * signs])
    return Benchmark(
        fms,
        [(-6.4, 6.35)] * dim,
        names=("a1", "w1", "a2", "w2", "a3", "w3"),
        name=name,
        optimum=0.0,
        optima=optima,
        max_evals=160_000,
    )


def _build_griewank(name: str, dim: int) -> Benchmark:
    return Benchmark(
        griewank,
        [(-512, 511)] * dim,
        name=name,
        optimum=0.0,
        optima=np.zeros((1, dim)),
        max_evals=100_000,
    )


ENTRIES = {
    "fms": Entry(_build_fms, 6, "Tsutsui"),
    "griewank": Entry(_build_griewank, 10, "Tsutsui", min_dim=1),
}
