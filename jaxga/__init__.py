"""Genetic algorithms for multimodal real functions, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxga import provenance  # noqa: F401  it must see the source files before any other is loaded
from jaxga.version import __version__

if TYPE_CHECKING:
    from jaxga import analysis, draws, operators, parameters, plot, problems
    from jaxga.algorithms import (
        CMAES,
        DE,
        G3PCX,
        GGA,
        LSHADE,
        PSO,
        SPC,
        Algorithm,
        BiPopulation,
        Candidates,
        Ladder,
        MultiNiche,
        NicheSearch,
        OptAiNet,
        RandomSearch,
        RealGA,
        SawTooth,
    )
    from jaxga.analysis.summary import summary
    from jaxga.analysis.tuning import tune
    from jaxga.calls.compare import compare
    from jaxga.calls.evolve import evolve
    from jaxga.calls.optimize import find_optima, minimize
    from jaxga.calls.optimizer import Optimizer
    from jaxga.calls.run import run
    from jaxga.conformance.check import check_algorithm
    from jaxga.problem.kinds import Choice, Each, Integer, Real
    from jaxga.problem.problem import Problem
    from jaxga.report import write_report
    from jaxga.results.netcdf import load, save
    from jaxga.space import Space

__all__ = [
    "CMAES",
    "DE",
    "G3PCX",
    "GGA",
    "LSHADE",
    "PSO",
    "SPC",
    "Algorithm",
    "BiPopulation",
    "Candidates",
    "Choice",
    "Each",
    "Integer",
    "Ladder",
    "MultiNiche",
    "NicheSearch",
    "OptAiNet",
    "Optimizer",
    "Problem",
    "RandomSearch",
    "Real",
    "RealGA",
    "SawTooth",
    "Space",
    "__version__",
    "analysis",
    "check_algorithm",
    "compare",
    "draws",
    "evolve",
    "find_optima",
    "load",
    "minimize",
    "operators",
    "parameters",
    "plot",
    "problems",
    "run",
    "save",
    "summary",
    "tune",
    "write_report",
]

# Names load on first use, so that `jaxga --help` and worker processes never wait for JAX.
_SUBMODULES = ("analysis", "draws", "operators", "parameters", "plot", "problems")
_HOMES = {
    "Problem": "problem.problem",
    "Choice": "problem.kinds",
    "Each": "problem.kinds",
    "Integer": "problem.kinds",
    "Optimizer": "calls.optimizer",
    "Real": "problem.kinds",
    "Space": "space",
    "check_algorithm": "conformance.check",
    "compare": "calls.compare",
    "evolve": "calls.evolve",
    "find_optima": "calls.optimize",
    "load": "results.netcdf",
    "minimize": "calls.optimize",
    "run": "calls.run",
    "save": "results.netcdf",
    "summary": "analysis.summary",
    "tune": "analysis.tuning",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jaxga.{name}")
    if name in __all__:
        return getattr(importlib.import_module(f"jaxga.{_HOMES.get(name, 'algorithms')}"), name)
    raise AttributeError(f"module 'jaxga' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
