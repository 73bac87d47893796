"""`CMAES`: `search` holds its steps, `gaussian` the paper's update, and `restarts` the rest."""

from jaxga.algorithms.cmaes.algorithm import CMAES

__all__ = ["CMAES"]
