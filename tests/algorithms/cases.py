"""How the contract suite sets up each algorithm."""

from typing import NamedTuple

import optax

import jaxga


class Case(NamedTuple):
    algorithm: jaxga.Algorithm
    """Small, with odd sizes."""
    other_values: dict
    """For each parameter, a value that changes the run. A lower count needs no new program."""
    max_evals: int = 4000
    target: float = 1e-2
    """What nearly every run reaches on a bowl in two free variables."""


_GENERATIONAL = {"population_size": 12, "tournament_size": 2, "p_cross": 0.3, "p_mut": 0.5}
_BLEND = {"alpha": 0.3, "p_mut": 0.5}

CASES = {
    "gga": Case(
        jaxga.GGA(population_size=21, p_mut=0.3, sigma_alpha=0.1),
        _GENERATIONAL | {"n_delta": 7, "p_alpha": 0.4, "sigma_alpha": 0.02, "sigma_s": 1.0},
    ),
    "real-ga": Case(
        jaxga.RealGA(population_size=21, p_mut=0.2, g_linear=150),
        _GENERATIONAL
        | {"sigma_initial": 0.1, "sigma_final": 0.01, "g_linear": 20}
        | {"schedule": optax.exponential_decay(0.3, 10, 0.5)},
    ),
    "spc": Case(
        jaxga.SPC(population_size=15, offspring=3, nrep=3, eta=1.5),
        {"population_size": 8, "offspring": 1, "nrep": 1, "eta": 3.0}
        | {"crossover": "vsbx", "crowding": "plain"},
    ),
    "g3-pcx": Case(
        jaxga.G3PCX(population_size=31, offspring=3, sigma_zeta=0.7, sigma_eta=0.7),
        {"population_size": 8, "offspring": 1, "sigma_zeta": 0.3, "sigma_eta": 0.3},
    ),
    "multi-niche": Case(
        jaxga.MultiNiche(population_size=21, crowding_size=3),
        {"population_size": 12, "p_cross": 0.3, "p_mut": 0.2}
        | {"selection_size": 2, "crowding_factor": 3, "crowding_size": 2},
    ),
    "bi-population": Case(
        jaxga.BiPopulation(
            population_size=15, exploiter_size=7, patience=5, infusion="grid", resolution=3
        ),
        _BLEND
        | {"population_size": 12, "exploiter_size": 0, "stretch": 2.0, "restart": False}
        | {"patience": 3, "min_gain": 1e-3, "explorer_share": 0.9, "r1": 1, "r2": 30}
        | {"infusion": "uniform", "resolution": 2},
    ),
    "ladder": Case(
        jaxga.Ladder(population_sizes=(15, 9, 7), patience=5),
        _BLEND
        | {"population_sizes": (8, 6, 4, 4), "coarse_stretch": 2.0, "fine_stretch": 1.5}
        | {"patience": 3, "min_gain": 1e-3, "refinement": 1e-5},
    ),
    "opt-ainet": Case(
        jaxga.OptAiNet(population_size=5, capacity=19, clones=3, beta=10, min_gain=0.1),
        {"population_size": 4, "capacity": 5, "clones": 2, "beta": 20.0, "radius": 2.0}
        | {"min_gain": 1.0, "newcomers": 1.0, "stop_when_stable": True}
        | {"infusion": "uniform", "resolution": 3},
    ),
    "saw-tooth": Case(
        jaxga.SawTooth(population_size=15, amplitude=8, p_mut=0.02, resolution=3),
        _GENERATIONAL | {"amplitude": 0, "period": 4, "infusion": "uniform", "resolution": 2},
    ),
    "niche-search": Case(
        jaxga.NicheSearch(population_size=7, archive_size=33),
        {"population_size": 8, "archive_size": 5, "margin": 50.0, "greedy": True},
    ),
    "cma-es": Case(
        jaxga.CMAES(population_size=5, doublings=2),
        {"population_size": 8, "sigma": 0.05, "restarts": "none", "doublings": 0, "diagonal": True},
    ),
    "de": Case(
        jaxga.DE(population_size=15),
        {"strategy": "best1bin", "population_size": 8}
        | {"mutation": 0.5, "dither": 0.3, "recombination": 0.3},
    ),
    "l-shade": Case(
        jaxga.LSHADE(population_size=21, final_size=5, horizon=3000, memory_size=3),
        {"population_size": 12, "final_size": 9, "horizon": 500, "memory_size": 2}
        | {"p_best": 0.5, "archive_rate": 1.0},
    ),
    "pso": Case(
        jaxga.PSO(population_size=15),
        {"population_size": 8, "inertia": 0.4, "cognitive": 1.0, "social": 1.0},
    ),
    "peak-tracker": Case(jaxga.PeakTracker(max_peaks=5), {"max_peaks": 1}),
    "crowding-de": Case(
        jaxga.CrowdingDE(population_size=15),
        {"population_size": 8, "mutation": 0.8, "recombination": 0.3},
    ),
    "clearing": Case(
        jaxga.Clearing(population_size=15),
        {"population_size": 8, "radius": 0.3, "capacity": 3, "tournament_size": 1}
        | {"eta": 2.0, "p_mut": 0.1, "sigma": 0.3},
    ),
    "mqso": Case(
        jaxga.MQSO(swarms=3, neutral=5, quantum=3, exclusion=0.2),
        {"swarms": 2, "neutral": 3, "quantum": 0, "cloud": 0.1}
        | {"exclusion": 0.001, "convergence": 2.0},
    ),
    "random-search": Case(
        jaxga.RandomSearch(population_size=21), {"population_size": 8}, target=0.05
    ),
}
