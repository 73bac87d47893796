"""What each run of a result scores. Every table, test, figure and export reads it from here."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga import checks, precision
from jaxga.analysis import pooling, repeats, samples
from jaxga.analysis.cautions import caution
from jaxga.analysis.matrices import Matrices
from jaxga.analysis.union import has_ended

_ON_THEIR_OWN = ("converged", "failed")


class Ensemble(Matrices):
    """A result's matrices, with the runs that count and what they are worth.

    A *value* is in the objective's own sign, less the run's `offset`. A *loss* is a number of which
    less is better.
    """

    meets_rivals = True
    """Whether a row must have all the problems and instances that other rows have."""

    # Which runs count.

    @cached_property
    def ended(self) -> np.ndarray:
        """Whether each run has ended."""
        return self.matrix(xr.DataArray(self._ended))

    @cached_property
    def fair(self) -> np.ndarray:
        """Whether each run has ended, and not because the quick ones end first."""
        return self.matrix(xr.DataArray(self._unselected))

    @cached_property
    def left_out(self) -> np.ndarray:
        """The runs that have ended, but would flatter their row, since others are absent."""
        rivals = [dim for dim in self.by if dim not in ("problem", "instance", "dim")]
        pooled = self.order[len(self.by) : -1]
        rivals = rivals if self.meets_rivals else []
        counts = samples.balanced(self.runs, self._unselected, pooled, rivals)
        return self.ended & ~self.matrix(xr.DataArray(counts))

    @cached_property
    def finished(self) -> np.ndarray:
        """The runs that a row's statistics count: a fair sample of independent runs, each once."""
        self.check_independence()
        if self.left_out.any():
            caution(
                "some runs are unfinished or missing, and those beside them are left out too, "
                "since they would be only the quick or the easy ones: resume or complete the "
                "study, or select the problems and instances that every setting has finished"
            )
        again = repeats.copies(self.runs, self.order[len(self.by) :])
        return self.ended & ~self.left_out & ~self.matrix(xr.DataArray(again))

    def check_independence(self) -> None:
        """Warn if a row pools instances whose runs shared their random numbers."""
        if ("instance" if "instance" in self.runs.dims else "problem") not in self.by:
            repeats.check_independence(pooling.pooled(self.runs.assign_attrs(by_instance=0)))

    @cached_property
    def unfinished(self) -> np.ndarray:
        """Whether each run has yet to end. A problem may lack an instance, which is no such run."""
        return ~self.ended & ~np.isnan(self.matrix("evals"))

    @cached_property
    def _unselected(self) -> xr.Variable:
        return samples.unselected(self.runs, self._ended)

    @cached_property
    def _ended(self) -> xr.Variable:
        return has_ended(self.runs)

    # The problem of each run.

    @cached_property
    def sign(self) -> np.ndarray:
        """What turns each run's values into losses, of which less is better."""
        maximize = self.fact("maximize")
        return np.broadcast_to(np.where(_once(maximize) == 1, -1.0, 1.0), maximize.shape)

    @cached_property
    def offset(self) -> np.ndarray:
        """What is taken off each run's values: its optimum, if pooled instances differ in that."""
        optimum = self.runs.coords.get("optimum")
        if optimum is None or "instance" not in optimum.dims or "instance" in self.by:
            return np.zeros((self.count, 1))
        is_known = optimum.notnull().all("instance")
        if (optimum.notnull().any("instance") & ~is_known).any():
            caution(
                "only some instances of a problem have a known optimum, so their values may not be "
                "comparable: keep them apart with jaxga.analysis.by_instance"
            )
        differs = is_known & (optimum.min("instance") < optimum.max("instance"))
        return self.matrix(optimum.where(differs, 0))

    @cached_property
    def optimum(self) -> np.ndarray:
        """The best value that there is, or NaN."""
        return self.less_offset(self.fact("optimum"))

    @cached_property
    def is_noisy(self) -> np.ndarray:
        return self.noted(lambda study: bool(study.get("noisy")))

    @cached_property
    def dtype(self) -> np.dtype:
        """The study's precision."""
        is_single = self.noted(lambda study: study.get("dtype") == "float32").any()
        return np.dtype(np.float32 if is_single else np.float64)

    def least_difference(self, values: np.ndarray) -> np.ndarray:
        """By how much values must differ to mean anything: their rounding, and a suite's cut."""
        cut = self.noted(lambda study: precision.cut_of(study["problem"]))
        own = values + self.offset if self.offset.any() else values
        return cut + precision.resolution(own, self.dtype)

    # The values of the runs.

    @cached_property
    def violation(self) -> np.ndarray:
        """How far each run is from feasible. A problem without constraints has none."""
        if "violation" not in self.runs:
            return np.zeros(self.ended.shape)
        violation = self.runs.violation
        return self.matrix(violation.fillna(np.inf).where(_problem_has(violation), 0))

    @cached_property
    def best(self) -> np.ndarray:
        """Each run's best value as it was found. That of an infeasible run is infinitely bad."""
        values = self.less_offset(self.outcome("best_f"))
        if "violation" not in self.runs:
            return values.astype(float, copy=False)
        return np.where((self.violation > 0) & ~np.isnan(values), self.sign * np.inf, values)

    @cached_property
    def floor(self) -> np.ndarray:
        """The value at which a run was stopped, or NaN. How far it overshot says nothing."""
        return np.where(self.is_noisy, np.nan, self.less_offset(_once(self.fact("target"))))

    def settled(self, values: np.ndarray) -> np.ndarray:
        """Values, with the `floor` for those past it, and the optimum for those as good as that."""
        sign = _once(self.sign)
        optimum = _once(self.optimum)
        values = sign * np.maximum(sign * values, np.fmax(sign * self.floor, -np.inf))
        return np.where(np.abs(values - optimum) <= self.least_difference(optimum), optimum, values)

    def comparable(self, values: np.ndarray) -> np.ndarray:
        """`settled` values, of which those on a problem are equal unless they truly differ."""
        values = self.settled(values)
        problems = np.zeros(values.shape, int)
        for dim in {"problem", "dim"} & self.runs.sizes.keys():
            size = self.runs.sizes[dim]
            problems = problems * size + self.matrix(xr.DataArray(np.arange(size), dims=dim))
        return self.sign * _tied(self.sign * values, self.least_difference(values), problems)

    @cached_property
    def score(self) -> np.ndarray:
        """The loss by which runs compare: by the best value, or if it moves, the offline error."""
        losses = self.sign * self.comparable(self.best)
        if "offline_error" not in self.runs:
            return losses
        return np.where(self.is_tracked, self.outcome("offline_error"), losses)

    @cached_property
    def is_tracked(self) -> np.ndarray:
        """Whether each run's problem has an offline error."""
        if "offline_error" not in self.runs:
            return np.zeros((1, 1), bool)
        return self.matrix(_problem_has(self.runs.offline_error))

    def errors(self, values: np.ndarray) -> np.ndarray:
        """How far values fall short of the optimum, or NaN if that is unknown."""
        return self.sign * (values - self.optimum) + 0.0  # which has no negative zero

    def outcome(self, name: str) -> np.ndarray:
        """A variable that tells how well a run did. It is NaN if the run quit a moving problem."""
        values = self.matrix(name)
        return np.where(self._has_quit, np.nan, values) if self._has_quit.any() else values

    def less_offset(self, values: np.ndarray) -> np.ndarray:
        """An objective's own numbers as values. They may have a further axis."""
        if not self.offset.any():
            return values
        return values - (self.offset if values.ndim == 2 else self.offset[..., None])

    def history(self) -> tuple[np.ndarray, np.ndarray]:
        """The evaluation counts at which `best` was noted, and each run's values there."""
        if "history" not in self.runs:
            raise ValueError("the study noted no history: run it without history=0")
        values = self.less_offset(self.matrix("history", "evaluation"))
        if self.violation.any():  # a comparison carries `best_f` on past a run's last count
            values = np.where(self.violation[..., None] > 0, np.nan, values)
        if self.is_noisy.any():
            values = self.without_luck(values)
        return np.atleast_1d(self.runs.evaluation), values

    def without_luck(self, values: np.ndarray) -> np.ndarray:
        """A noisy run's values along a further axis, of which none beats its answer's mean."""
        is_raced = self.is_noisy & ~self._moves
        is_raced, sign, best = (a[..., None] for a in (is_raced, self.sign, self.best))
        return np.where(is_raced & (sign * values < sign * best), best, values)

    @cached_property
    def _moves(self) -> np.ndarray:
        return self.noted(lambda study: bool(study.get("dynamic")))

    @cached_property
    def _has_quit(self) -> np.ndarray:
        """Whether a run ended by itself, and so was spared a change of its problem."""
        if not self._moves.any():
            return self._moves
        period = self.noted(lambda study: study.get("period", 1))
        is_short = ~(self.matrix("evals") > self.fact("max_evals") - period)
        return self._moves & is_short & np.isin(self.matrix("status"), _ON_THEIR_OWN)

    # The first hits of targets.

    @cached_property
    def hits(self) -> np.ndarray:
        """The evaluation at which each run reached the study's target, whether it counts or not."""
        hits = self.matrix("evals_to_target")[..., None]
        return self._resolved(self.fact("target")[..., None], hits)[..., 0]

    @cached_property
    def has_target(self) -> bool:
        return not np.isnan(self.fact("target")).all() or not np.isnan(self.first_hits()).all()

    def first_hits(self, target: float | None = None) -> np.ndarray:
        """The evaluation at which each run reached `target`, or else the study's own; or NaN."""
        hits = self.hits
        if target is not None:
            levels, level_hits = self.ladder()
            levels = np.concatenate([levels, self.fact("target")[..., None]], axis=2)
            level_hits = np.concatenate([level_hits, hits[..., None]], axis=2)
            same = np.isclose(levels, checks.real("target", target), 1e-12, 0)
            # Or it is meant as a value less the `offset`, or as a distance from the optimum.
            for shift in (self.offset, self.fact("optimum") + (self.sign - 1) * target):
                if not same.any(axis=2).all():
                    wanted = target + shift[..., None]
                    slack = 1e-12 * abs(target) + 2 * np.spacing(abs(wanted))
                    same = np.abs(levels - wanted) <= slack
            hits = np.take_along_axis(level_hits, same.argmax(axis=2)[..., None], axis=2)[..., 0]
            if not same.any(axis=2).all():
                raise ValueError(
                    f"the first hits of target={target!r} were not noted: "
                    f"run the study with targets=[{target!r}]"
                )
        return np.where(self.finished, hits, np.nan)

    def ladder(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's `targets`, or else its target, and its first hits of them."""
        if "hit_evals" not in self.runs:
            return self.fact("target")[..., None], self.first_hits()[..., None]
        levels = self.matrix("targets", "level")
        hits = self.matrix("hit_evals", "level")
        if self.is_noisy.any():  # a single value may be luck, so only the answer's mean is a hit
            sign = self.sign[..., None]
            mean = np.where(self._moves, np.nan, self.best)[..., None]
            is_hit = sign * mean <= sign * self.less_offset(levels)
            at_end = np.where(is_hit, self.matrix("evals")[..., None], np.nan)
            hits = np.where(self.is_noisy[..., None], at_end, hits)
        return levels, np.where(self.finished[..., None], self._resolved(levels, hits), np.nan)

    def require_target(self) -> None:
        if not self.has_target:
            remedy = "give one of its targets as target=" if "hit_evals" in self.runs else ""
            raise ValueError(f"the study has no target: {remedy or 'run it with target='}")

    def _resolved(self, levels: np.ndarray, hits: np.ndarray) -> np.ndarray:
        """Without the hits that rounding may have made. Only stored results have such targets."""
        optimum = _once(self.fact("optimum"))[..., None]
        is_false = precision.is_unresolved(_once(levels), optimum, self.dtype)
        if not is_false.any():
            return hits
        caution(
            f"{self.dtype} cannot tell some targets from the optimum, so no run counts as having "
            "reached those: run the study again with easier targets, or in float64"
        )
        return np.where(is_false, np.nan, hits)

    def table(self, columns: Mapping[str, Any], inner: pd.Index | None = None) -> pd.DataFrame:
        """With the attributes by which `to_latex` knows the best of some values."""
        table = super().table(columns, inner)
        least = self.least_difference(np.nan_to_num(self.optimum[:, :1]))
        table.attrs["maximize"] = self._by_problem(self.sign < 0)
        table.attrs["floor"] = self._by_problem(self.floor)
        table.attrs["least_difference"] = self._by_problem(least)
        table.attrs["resolution"] = float(precision.resolution(1, self.dtype))
        return table

    def _by_problem(self, facts: np.ndarray) -> Any:
        """What holds for the first run of each row; by problem, if they differ in it."""
        firsts = np.broadcast_to(facts[:, 0], self.count)
        if "problem" not in self.by or len(np.unique(firsts)) == 1:
            return firsts[0].item()
        return dict(zip(self.matrix("problem")[:, 0].tolist(), firsts.tolist(), strict=True))


def _problem_has(variable: xr.DataArray) -> xr.DataArray:
    """Whether each problem has it. A comparison holds NaN for those that do not."""
    return variable.notnull().any([dim for dim in variable.dims if dim != "problem"])


def _once(facts: np.ndarray) -> np.ndarray:
    """Without the repeats that broadcasting has made, which would slow a million runs down."""
    return facts[tuple(slice(None if stride else 1) for stride in facts.strides)]


def _tied(losses: np.ndarray, steps: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Within a group, losses that lie a step apart or less all become the least of them.

    A chain of such neighbours is cut every two steps, or many close values would all become one.
    """
    order = np.lexsort((losses.ravel(), groups.ravel()))
    sorted_ = losses.ravel()[order]
    steps = np.where(np.isfinite(steps), steps, 0).ravel()[order]

    def firsts(begins: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate(np.where(begins, np.arange(len(begins)), 0))

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        begins = ~(np.diff(sorted_, prepend=np.nan) <= steps)
        begins |= np.diff(groups.ravel()[order], prepend=-1) != 0
        first = firsts(begins)
        links = np.nan_to_num((sorted_ - sorted_[first]) // (2 * steps[first]))
    tied = np.empty(losses.size)
    tied[order] = sorted_[firsts(begins | (np.diff(links, prepend=0) != 0))]
    return tied.reshape(losses.shape)
