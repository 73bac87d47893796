"""Small studies and checks that many tests share, and with them their compiled programs."""

import numpy as np

import jaxga


def bowl(x, centre):
    """It takes NumPy and JAX arrays alike."""
    return ((x - centre) ** 2).sum(-1)


BOUNDS = [(-3, 5), (-4, 2)]
CENTRE = np.array([1.5, -0.5])
BOWL = jaxga.Problem(bowl, BOUNDS, args=(CENTRE,))
SMALL_GGA = jaxga.GGA(population_size=12, p_mut=0.3, sigma_alpha=0.2)


def on_host(fn=bowl, **options):
    return jaxga.Problem(fn, BOUNDS, **{"args": (CENTRE,), "host": True} | options)


def assert_mean_agrees(sample, mean, deviation, count):
    """Within four standard errors of a reference's mean over `count` runs, and of like spread."""
    sample = np.asarray(sample, float).ravel()
    error = deviation * np.sqrt(1 / count + 1 / len(sample))
    assert abs(sample.mean() - mean) < 4 * error
    assert 0.5 < sample.std(ddof=1) / deviation < 2


def seeds_for_run(pair):
    """The seeds with which `run` repeats a comparison's runs on one plain problem."""
    return pair.seed.values ^ int(pair.random_stream.max())
