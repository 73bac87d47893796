"""Tells gaps in a fit's data from points at which its model has no value."""

import functools
import reprlib
from typing import Any

import numpy as np

from jaxga.objective.captures import data_of
from jaxga.problem.problem import Problem

_POINTS = 3  # with the same residuals NaN, which the model alone would hardly be
_REMEDY = "leave the gaps out of the data, or make those residuals 0 with `where`"


class Gaps:
    """The residuals that have been NaN at every point, while no point has had a value."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._points = 0
        self._is_nan: Any = True

    def note(self, residuals: np.ndarray) -> None:
        """Take a row for each of some points. It refuses data that are seen to have gaps."""
        if not residuals.size:
            return
        self._is_nan = self._is_nan & np.isnan(residuals).all(axis=0)
        self._points += len(residuals)
        if self._is_nan.any() and not self._is_nan.all() and self._problem.instances is None:
            counts = self._gaps_in_data
            if self._is_nan.sum() in counts or (counts and self._points >= _POINTS):
                raise ValueError(f"{self._which} NaN or masked, as some of the data are: {_REMEDY}")

    @property
    def words(self) -> str | None:
        """A sentence for the result of a fit that has found no value."""
        if not (self._points and self._is_nan.any()):
            return None
        return f"At every point {self._which} NaN or masked: check the model, or {_REMEDY}."

    @property
    def _which(self) -> str:
        places = np.flatnonzero(self._is_nan).tolist()
        return f"the residuals {reprlib.repr(places)} of {len(self._is_nan)} are"

    @functools.cached_property
    def _gaps_in_data(self) -> set[int]:
        """For each array or table that the function reads and that has gaps, how many."""
        data = data_of({"fn": self._problem.fn}, self._problem.args)
        return {_count_gaps(own) for own in data} - {0}


def _count_gaps(data: Any) -> int:
    if hasattr(data, "isna"):  # pandas
        return int(np.sum(data.isna().to_numpy()))
    if getattr(getattr(data, "dtype", None), "kind", "") in tuple("fiu") and np.ndim(data):
        return int(np.sum(np.ma.getmaskarray(data) | np.isnan(np.ma.getdata(data))))
    return 0
