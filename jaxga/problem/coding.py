"""Decodes genes into rows, in JAX or NumPy. `variables.py` explains the two terms."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxga.problem.bounds import rounded_inward
from jaxga.problem.problem import Problem, function_of, guess_of, space_of
from jaxga.problem.resolution import largest_whole


class Coding(NamedTuple):
    """How to decode each variable, as arrays, so that other bounds need no new compilation.

    `log` and `whole` are masks. A field that no variable needs is `None`.
    """

    low: Any
    high: Any
    log: Any
    whole: Any
    options: Any
    """The numbers of each variable's options, if it is a choice, and else NaN."""
    guess: Any
    """`x0` as genes and as a row, since `exp(log(x0))` may differ from `x0`."""

    @classmethod
    def of(cls, problem: Problem, dtype: np.dtype) -> Self | None:
        """`None` if the genes are the row already."""
        variables = function_of(problem).variables
        guess: Any = guess_of(problem)
        if variables.is_plain:
            return None
        options = None
        if variables.choices:
            most = max(len(slot.numbers) for slot in variables.choices.values())
            options = np.full((problem.dim, most), np.nan, dtype)
            for index, slot in variables.choices.items():
                options[index] = np.pad(slot.numbers, (0, most - len(slot.numbers)), "edge")
        box = variables.bounds
        limit = largest_whole(dtype)
        box = np.where(variables.whole[:, None] & np.isinf(box), box.clip(-limit, limit), box)
        low, high = rounded_inward(box, dtype)
        if guess is not None:
            row = np.where(
                variables.whole, guess.astype(dtype), guess.astype(dtype).clip(low, high)
            )
            guess = space_of(problem, dtype).guess, row
        log, whole = (mask if mask.any() else None for mask in (variables.log, variables.whole))
        return cls(low, high, log, whole, options, guess)

    def rows(self, genes: Any, xp: Any) -> Any:
        """The genes decoded, within the bounds. `xp` is NumPy or `jax.numpy`."""
        rows = genes
        if self.log is not None:
            rows = xp.where(self.log, xp.exp(xp.where(self.log, genes, 0)), genes)
        if self.whole is not None:
            rows = xp.where(self.whole, xp.round(rows) + 0.0, rows)  # no negative zero
        rounded = rows
        rows = xp.clip(rows, self.low, self.high)
        if self.options is not None:
            is_choice = ~xp.isnan(self.options[:, 0]) & ~xp.isnan(rows)
            codes = xp.clip(xp.where(is_choice, rounded, 0), 0, self.options.shape[1] - 1)
            rows = xp.where(
                is_choice, self.options[xp.arange(len(self.options)), codes.astype(int)], rows
            )
        return rows if self.guess is None else xp.where(genes == self.guess[0], self.guess[1], rows)

    def slopes(self, rows: Any, xp: Any) -> Any:
        """The derivative of each entry of a row with respect to its gene."""
        slopes = xp.ones_like(rows) if self.log is None else xp.where(self.log, rows, 1)
        return slopes if self.whole is None else xp.where(self.whole, 0, slopes)
