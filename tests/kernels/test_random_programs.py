"""Seeded random programs, in which loops, branches and scatters read what others overwrite.

Their numbers are small and whole, or infinite or NaN, so JAX and a kernel must agree exactly.
`PROGRAMS=500 scripts/test tests/kernels/test_random_programs.py` tries more of them.
"""

import os
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.kernels.calls import assert_agrees, kernel_of, under_sanitizer

PROGRAMS = int(os.environ.get("PROGRAMS", 12))
SHAPES = [(), (3,), (6,), (20,), (6, 3), (6, 8), (20, 3), (2, 3, 4)]


class Program:
    """Adds random arrays to a pool, each made from earlier ones."""

    def __init__(self, seed, pool, depth):
        self.random, self.pool, self.depth = random.Random(seed), list(pool), depth

    def grown(self, steps):
        plain = [self.arithmetic] * 3 + [self.moved, self.reduced, self.gathered, self.ordered]
        nested = [self.looped, self.scanned, self.branched, self.mapped] * (self.depth > 0)
        for _ in range(steps):
            made = self.random.choice([*plain, self.scattered, self.scattered, *nested])()
            self.pool += jax.tree.leaves(made)
        return self

    def any(self, ranks=range(4)):
        return self.shaped(self.random.choice([s for s in SHAPES if len(s) in ranks]))

    def shaped(self, shape):
        """Mostly a recent array that has this shape already."""
        fitting = [x for x in self.pool if x.shape == shape]
        if fitting and self.random.random() < 0.9:
            return self.random.choice(fitting[-3:])
        return jnp.resize(self.random.choice(self.pool), shape)

    def indices(self, shape):
        return self.shaped(shape).astype(np.int32)

    def body(self, shapes):
        """A function that reads its arguments and this pool, and gives arrays of these shapes."""
        seed, pool = self.random.random(), list(self.pool)

        def fn(*args):
            inner = Program(seed, [*pool, *args], self.depth - 1).grown(4)
            return [inner.shaped(shape) for shape in shapes]

        return fn

    def arithmetic(self):
        a = self.any()
        b, c = self.shaped(a.shape), self.shaped(a.shape[1:])
        return self.random.choice(
            [
                lambda: lax.rem(a * b + c, 23.0),
                lambda: jnp.where(a < b, lax.rem(lax.rem(c + a, 7.0) * b, 11.0), b),
                lambda: jnp.where(jnp.isfinite(a), a, c) - jnp.minimum(b, 2),
                lambda: jnp.nan_to_num(a, nan=1, posinf=2, neginf=-3),
            ]
        )()

    def moved(self):
        a = self.any(range(1, 4))
        padded = lax.pad(a, self.any([0]), [(2, -2, 0)] + [(0, 0, 0)] * (a.ndim - 1))
        return self.random.choice([a[::-1], jnp.roll(a, 2, -1), a.T.reshape(a.shape), padded])

    def reduced(self):
        a = self.any(range(1, 4))
        fn = self.random.choice([jnp.sum, jnp.max, jnp.argmin, jnp.nanmin])
        return lax.rem(fn(a, self.random.choice([None, 0, -1])).astype(a.dtype), 19.0)

    def gathered(self):
        a, mode = self.any(range(1, 4)), self.random.choice(["fill", "clip"])
        return a.at[self.indices(self.random.choice([(), a.shape[:1]]))].get(mode=mode)

    def ordered(self):
        a = self.any(range(1, 4))
        return self.random.choice([jnp.sort(a, 0), lax.rem(a.cumsum(-1), 17.0)])

    def scattered(self):
        a, count = self.any(range(1, 4)), self.random.choice([(), (6,)])
        update = getattr(a.at[self.indices(count)], self.random.choice(["set", "set", "max"]))
        return update(self.shaped(count + a.shape[1:]))

    def carried(self):
        first = self.any()
        return [first, self.shaped(first.shape), self.any()]

    def looped(self):
        start = self.carried()
        body = self.body([x.shape for x in start])
        return lax.fori_loop(0, self.indices(()) % 4, lambda _, old: body(*old), start)

    def scanned(self):
        start, rows = self.carried(), self.any([1, 2])
        body = self.body([x.shape for x in start] + [self.random.choice(SHAPES[:3])])

        def step(old, row):
            *new, noted = body(*old, row)
            return new, noted

        return lax.scan(step, start, rows[:6], reverse=self.random.random() < 0.5)

    def branched(self):
        old = self.carried()
        bodies = [self.body([x.shape for x in old]) for _ in range(2)]
        return lax.switch(self.indices(()) % 3, [*bodies, lambda *same: list(same)], *old)

    def mapped(self):
        return lax.map(self.body([(), self.random.choice(SHAPES[1:3])]), self.any([2]))


def program(seed):
    def fn(*arrays):
        pool = Program(seed, arrays, depth=2).grown(14).pool
        return {str(k): x for k, x in enumerate(pool) if k >= len(pool) - 6 or k % 4 == 0}

    values = np.float32([*range(-3, 8)] * 9 + [np.nan, np.inf, -np.inf])
    return fn, [np.random.default_rng(seed).choice(values, (4, *shape)) for shape in SHAPES]


@pytest.mark.slow
@pytest.mark.gpu
@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_a_random_program_gives_what_jax_gives(seed):
    fn, arrays = program(seed)
    assert_agrees(fn, *arrays, team=2 ** (seed % 7), threads=(1, 4, 8)[seed % 3], for_cuda=False)


@pytest.mark.parametrize("seed", range(PROGRAMS // 4))
def test_a_random_program_has_no_race(seed, tmp_path):
    kernel, inputs = kernel_of(*program(seed), team=2 ** (seed % 7))
    assert under_sanitizer(kernel, [inputs[:2]], tmp_path).report == ""
