"""Genetic algorithms for multimodal real functions, in JAX."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxga._jax import provenance  # noqa: F401  it must see the source files before any other is loaded
from jaxga.version import __version__ as __version__

if TYPE_CHECKING:  # editors and type checkers cannot read the table below
    from jaxga import analysis as analysis
    from jaxga import draws as draws
    from jaxga import operators as operators
    from jaxga import parameters as parameters
    from jaxga import plot as plot
    from jaxga import problems as problems
    from jaxga.algorithms import *  # noqa: F403
    from jaxga.analysis.merging import merge as merge
    from jaxga.analysis.netcdf import load as load
    from jaxga.analysis.netcdf import save as save
    from jaxga.analysis.report import write_report as write_report
    from jaxga.analysis.summary import summary as summary
    from jaxga.analysis.tuning import tune as tune
    from jaxga.engine.conformance.checker import check_algorithm as check_algorithm
    from jaxga.optimize.calls import find_optima as find_optima
    from jaxga.optimize.calls import minimize as minimize
    from jaxga.optimize.optimizer import Optimizer as Optimizer
    from jaxga.problem.kinds import Choice as Choice
    from jaxga.problem.kinds import Each as Each
    from jaxga.problem.kinds import Integer as Integer
    from jaxga.problem.kinds import Real as Real
    from jaxga.problem.problem import Problem as Problem
    from jaxga.space import Space as Space
    from jaxga.study.compare import compare as compare
    from jaxga.study.evolve import evolve as evolve
    from jaxga.study.run import run as run

# Names load on first use, so that `jaxga --help` and worker processes never wait for JAX.
_SUBMODULES = ("analysis", "draws", "operators", "parameters", "plot", "problems")
_NAMES_BY_MODULE = {
    "algorithms": (
        "Algorithm BiPopulation Candidates Clearing CMAES CrowdingDE DE External G3PCX GGA Ladder "
        "LSHADE MQSO MultiNiche NicheSearch OptAiNet PeakTracker PSO RandomSearch RealGA SawTooth "
        "SPC"
    ),
    "analysis.summary": "summary",
    "analysis.tuning": "tune",
    "study.compare": "compare",
    "study.evolve": "evolve",
    "optimize.calls": "find_optima minimize",
    "optimize.optimizer": "Optimizer",
    "study.run": "run",
    "engine.conformance.checker": "check_algorithm",
    "problem.kinds": "Choice Each Integer Real",
    "problem.problem": "Problem",
    "analysis.report": "write_report",
    "analysis.merging": "merge",
    "analysis.netcdf": "load save",
    "space": "Space",
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}

__all__ = sorted(["__version__", *_SUBMODULES, *_MODULE_OF])


def _make_trace_contexts() -> None:
    """As soon as JAX is there, since making them voids whatever it has traced until then."""
    if "jax" in sys.modules:
        importlib.import_module("jaxga._jax.trace_contexts")


_make_trace_contexts()


def __getattr__(name: str) -> Any:
    if name not in _SUBMODULES and name not in _MODULE_OF:
        raise AttributeError(f"module 'jaxga' has no attribute {name!r}")
    module = importlib.import_module(f"jaxga.{_MODULE_OF.get(name, name)}")
    _make_trace_contexts()
    return module if name in _SUBMODULES else getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
