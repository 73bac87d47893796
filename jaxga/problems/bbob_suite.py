"""The 24 noiseless BBOB functions (Hansen, Finck, Ros and Auger, 2009), through `bbobax`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxga.problems import extras
from jaxga.problems.benchmark import Benchmark, Entry

COUNT = 24


def drawn_instance(function: int, dim: int, instance: int) -> Benchmark:
    name = f"bbob-f{function}" + (f"-i{instance}" if instance > 1 else "")
    extras.require("bbobax", "bbob", name)
    sample, fn = _family(function, dim)
    with jax.enable_x64(True):
        drawn = jax.device_get(sample(jax.random.PRNGKey(instance * COUNT + function)))
    return Benchmark(
        fn,
        [(-5, 5)] * dim,
        args=({field: getattr(drawn, field) for field in ("key", "x_opt", "r", "q")},),
        name=name,
        optimum=0.0,
        optima=drawn.x_opt[None],
    )


@functools.cache
def _family(function: int, dim: int) -> tuple[Callable[..., Any], Callable[..., Array]]:
    """What draws an instance, and the objective that takes one."""
    import bbobax

    family = list(bbobax.BBOB_PROBLEMS.values())[function - 1](num_dims=dim)

    def fn(x: Array, instance: dict[str, Array]) -> Array:
        params = bbobax.BBOBParams(**instance, f_opt=0.0, noise_model=None)  # type: ignore[arg-type]
        return family.evaluate(params.key, x, params).fitness

    return family.sample, fn


def _build(name: str, dim: int) -> Benchmark:
    return drawn_instance(int(name.removeprefix("bbob-f")), dim, instance=1)


ENTRIES = {
    f"bbob-f{function}": Entry(_build, 5, "Hansen et al. 2009 (extra: bbob)", min_dim=2)
    for function in range(1, COUNT + 1)
}
