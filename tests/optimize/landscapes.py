"""Two-variable landscapes. A family of them is one objective, and so shares a compiled program.

Each call traces the whole family, so it should be no larger than its tests need.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxga

HIMMELBLAU = np.array(
    [(3, 2), (-2.805118087, 3.131312518), (-3.779310253, -3.283185991), (3.584428340, -1.848126527)]
)
TURN = np.array([(np.cos(0.5), np.sin(0.5)), (-np.sin(0.5), np.cos(0.5))])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def _gap(x, centre):
    return jnp.sum((x - jnp.array(centre)) ** 2)


SHAPES = {
    "himmelblau": himmelblau,
    "peaks": lambda x: jnp.sin(5 * jnp.pi * x[0]) ** 6,
    "dome": lambda x: -jnp.sum(x**2),
    "trough": lambda x: (x[0] ** 2 - 4) ** 2 + x[1],
    "pans": lambda x: jnp.maximum(jnp.minimum(_gap(x, (3, 3)), _gap(x, (-3, -2))) - 1, 0),
    "terraces": lambda x: jnp.floor(_gap(x, (1, -2))),
    "wells": lambda x: jnp.minimum(jnp.minimum(_gap(x, (3, 3)), _gap(x, (-3, -2))), 0.25),
    "constant": lambda x: 0 * x[0] + 7,
    "holes": lambda x: jnp.where((jnp.abs(x[0]) < 2) | (x[1] < -2.5), jnp.nan, himmelblau(x)),
    "cliff": lambda x: jnp.sqrt(x[0] - 1) + (x[1] ** 2 - 4) ** 2,
    "island": lambda x: jnp.where(_gap(x, (4, 4)) < 0.1, _gap(x, (4.1, 4)), jnp.nan),
    "nothing": lambda x: jnp.nan * x[0],
    "cones": lambda x: jnp.abs(jnp.abs(x[0]) - 2) + jnp.abs(x[1] - 1),
    "quartic": lambda x: (x[0] ** 2 - 4) ** 4 + x[1] ** 4,
    "rosenbrock": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    "rastrigin": lambda x: jnp.sum(10 + x**2 - 10 * jnp.cos(2 * jnp.pi * x)),
    "penalty": lambda x: jnp.where(x @ x < 20, himmelblau(x), 1e24),
    "ramp": lambda x: himmelblau(x) + 1e24 * jnp.maximum(x @ x - 20, 0) ** 2,
    "chirp": lambda x: jnp.sum(jnp.sin((TURN @ x) ** 2 / 4 + 1) ** 2),
}


FOR_CALLS = "himmelblau", "peaks", "pans", "nothing", "rosenbrock", "rastrigin"
BOX = (-6, 6), (-6, 6)


@functools.cache
def _objective(family):
    def landscape(x, which, units, scale, shift):
        return shift + scale * jax.lax.switch(which, [SHAPES[name] for name in family], x / units)

    return landscape


def problem(name, bounds=BOX, *, family=None, units=(1, 1), scale=1, shift=0, **options):
    """A shape, with its variables in other `units` and its values scaled and shifted."""
    units, family = np.array(units, float), tuple(family or [name])
    args = family.index(name), units, float(scale), float(shift)
    bounds = np.array(bounds) * units[:, None]
    return jaxga.Problem(_objective(family), bounds, args=args, **options)


def assert_same_points(found, expected, atol):
    """Every expected point is there once, and no other."""
    assert len(found) == len(expected)
    gaps = np.abs(np.asarray(found)[:, None] - np.asarray(expected)).max(axis=-1)
    assert gaps.min(axis=0).max() <= atol
