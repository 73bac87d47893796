"""Built-in problems that know their optima."""

from jaxga.problems.benchmark import Benchmark
from jaxga.problems.catalogue import bbob, cec2022, coco, get, names
from jaxga.problems.cedeno import random_peaks
from jaxga.problems.moving import moving_peaks

__all__ = ["Benchmark", "bbob", "cec2022", "coco", "get", "moving_peaks", "names", "random_peaks"]
