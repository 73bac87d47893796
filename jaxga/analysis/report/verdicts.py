"""The answer with which a report opens."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxga.analysis import contests, metrics
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.labels import BRIEF, percent
from jaxga.analysis.ranking import friedman_p, placed
from jaxga.analysis.report.figures import MOST_FACTORS
from jaxga.analysis.report.markup import Html, note, table, tag
from jaxga.analysis.summary import ert_estimate, feasibility_columns
from jaxga.analysis.variance import variance_shares

_ALPHA = 0.05
_MOST_RIVALS = 12
_FEWEST_TO_SUM_UP = 4
_BEYOND_LUCK = 4  # times what luck explains on average, which is two standard deviations


def ranking(rivals: Ensemble) -> Iterator[Html]:
    """The settings by their mean rank over the problems, and how the first fares against each."""
    places = placed(rivals.runs, "ert")[1]
    means = places.mean(axis=0)
    order = means.argsort(kind="stable")[: _MOST_RIVALS + 1]
    labels = rivals.labels(order, BRIEF)
    a12, p = _against(rivals, order[0])
    won, lost = (((p <= _ALPHA) & side).sum(axis=0) for side in (a12 > 0.5, a12 < 0.5))

    has = "shares" if means[order[0]] == means[order[1]] else "has"
    answer = f" {has} the best mean rank over {len(places)} problems, {means[order[0]]:.2f}. "
    answer += f"It is significantly better than the next, {labels[1]}, on {won[order[1]]} of them, "
    answer += f"and worse on {lost[order[1]]}."
    yield tag("p", tag("strong", labels[0]), answer, class_="answer")

    columns: dict[str, Any] = {"mean rank": [f"{mean:.2f}" for mean in means]}
    columns["first on"] = (places == places.min(axis=1, keepdims=True)).sum(axis=0)
    columns |= _shares(rivals)
    duel = [f"{w} / {len(p) - w - d} / {d}" for w, d in zip(won, lost, strict=True)]
    duel[order[0]] = ""
    columns[f"wins / ties / losses of {labels[0]}"] = duel
    yield _table(", ".join(rivals.by), labels, order, columns)
    measure = "ERT, and then by " * rivals.has_target
    measure += "the share of feasible runs, and then by " * ("violation" in rivals.runs)
    chance = friedman_p(rivals, places) if rivals.count > 2 else np.nan
    overall = f" Friedman's test that all do equally well: p = {chance:.2g}." * bool(chance >= 0)
    yield note(f"On each problem, ranks go by {measure}the median {_judged(rivals)}.{overall}")
    yield from _method(rivals, rivals.finished.shape[1] // len(places))


def duels(rivals: Ensemble) -> Iterator[Html]:
    """The setting whose runs rank best on the one problem, against its closest rivals."""
    order = metrics.best_first(rivals)[: _MOST_RIVALS + 1]
    labels = rivals.labels(order, BRIEF)
    (a12,), (p,) = _against(rivals, order[0])
    won, lost = ((p <= _ALPHA) & side for side in (a12 > 0.5, a12 < 0.5))
    ahead = f", significantly ahead of {won.sum():,} of {len(p) - 1:,} others" * bool(won.any())
    lead = "The runs of ", tag("strong", labels[0]), f" rank best on average{ahead}."
    doubt = " The tests do not show that it beats any one rival." * (not won.any())
    if not won.any() and _are_too_few(rivals, rivals.finished.shape[1]):
        doubt = " The runs are too few for a test to confirm its lead."
    facts = _record(rivals, order[0]), *_quickest(rivals, order[0]), doubt
    yield tag("p", *lead, *facts, class_="answer")
    if overview := _spread(rivals) + _weightiest(rivals):
        yield tag("p", overview.strip())
    columns = {
        "chance of doing better": [percent(chance) for chance in a12],
        "corrected p": [f"{value:.2g}" for value in p],
        "verdict": np.select([won, lost], ["better", "worse"], "undecided"),
    }
    yield _table("against", labels[1:], order[1:], columns)
    yield from _method(rivals, rivals.finished.shape[1])


def _record(rivals: Ensemble, best: int) -> str:
    """How often and how soon a setting succeeds."""
    hits = rivals.first_hits()
    successes = np.isfinite(hits[best]).sum()
    if not successes:
        return ""
    return (
        f" {successes:,} of its {rivals.finished[best].sum():,} runs reach the target, with an "
        f"expected running time (ERT) of {ert_estimate(rivals, hits)[best]:,.0f} evaluations."
    )


def _spread(rivals: Ensemble) -> str:
    """How success is spread over the settings, if there are too many to see that at a glance."""
    if not rivals.has_target or rivals.count < _FEWEST_TO_SUM_UP:
        return ""
    successes = np.isfinite(rivals.first_hits()).sum(axis=1)
    always = np.sum(successes == rivals.finished.sum(axis=1))
    never = np.sum(successes == 0)
    return (
        f"Of the {rivals.count:,} settings, {always:,} succeeded in every run, "
        f"{rivals.count - always - never:,} in some and {never:,} in none."
    )


def _weightiest(rivals: Ensemble) -> str:
    """The parameter or the interaction that matters most on a grid, if that is more than luck."""
    factors = [dim for dim in rivals.dims if rivals.runs.sizes[dim] > 1]
    if not 1 < len(factors) <= MOST_FACTORS:
        return ""
    try:
        shares = variance_shares(rivals.runs)
    except ValueError:  # the section on the settings says why there are none
        return ""
    clear = shares.share[shares.share > _BEYOND_LUCK * shares.noise]
    if clear.empty:
        return ""
    names = str(clear.idxmax()).split(":")
    term = names[0] if len(names) == 1 else f"the interplay of {' and '.join(names)}"
    return (
        f" What matters most is {term}: it explains {percent(clear.max(), 0)} of the variance in "
        f"the runs' ranks, and the seeds explain {percent(shares.share['seed'], 0)}."
    )


def _against(rivals: Ensemble, best: int) -> tuple[np.ndarray, np.ndarray]:
    """By problem and setting, the chance that a run of the best does better, and the corrected p.

    The best was chosen from all, so it is every pair that has to be paid for.
    """
    if _tests_all(rivals):
        found = contests.uncorrected(rivals.runs)
        a, b = np.triu_indices(rivals.count, 1)
        a12, p = (found[name].to_numpy().reshape(-1, len(a)) for name in ("a12", "p"))
        a12 = np.where(a == best, a12, 1 - a12)
        p = np.array(list(map(contests.holm, p)))
        a12, p = (part[:, (a == best) | (b == best)] for part in (a12, p))
    else:
        found = contests.uncorrected(rivals.runs, baseline=rivals.index[best])
        a12, p = (found[name].to_numpy().reshape(-1, rivals.count - 1) for name in ("a12", "p"))
        p = np.minimum(p * math.comb(rivals.count, 2), 1)
    return np.insert(a12, best, 0.5, axis=1), np.insert(p, best, 1, axis=1)


def _judged(rivals: Ensemble) -> str:
    """The name of what a run's `score` is."""
    if not rivals.is_tracked.any():
        return "best value"
    return "offline error" + " (or best value, where nothing moves)" * (not rivals.is_tracked.all())


def _tests_all(rivals: Ensemble) -> bool:
    return rivals.count <= _MOST_RIVALS + 1


def _are_too_few(rivals: Ensemble, runs: int) -> bool:
    """Whether no paired test of so many runs could be significant, once it is corrected."""
    return 2 * 0.5**runs * math.comb(rivals.count, 2) > _ALPHA


def _method(rivals: Ensemble, runs: int) -> Iterator[Html]:
    pairs = math.comb(rivals.count, 2)
    if _are_too_few(rivals, runs):
        text = f"No difference could be significant with {runs} run{'s' * (runs != 1)} each: "
        yield tag("p", f"{text}{contests.shortage(pairs, _ALPHA)}.", class_="warning")
    yield note(
        "The tests put successful runs first, by their evaluations, and then the others by their "
        + _judged(rivals)
        + ", with infeasible ones last" * ("violation" in rivals.runs)
        + f". They are rank tests at the {_ALPHA:.0%} level, "
        "paired where the same seeds finished, "
        f"with {'Holm' if _tests_all(rivals) else 'Bonferroni'}'s correction for all pairs of "
        "settings on a problem."
    )


def _shares(rivals: Ensemble) -> dict[str, list[str]]:
    """Over all problems."""
    shares = {}
    ended = rivals.finished.sum(axis=1)
    if not np.isnan(rivals.fact("target")).any():
        shares["successful runs"] = np.isfinite(rivals.first_hits()).sum(axis=1) / ended
    if "violation" in rivals.runs:
        shares["feasible runs"] = feasibility_columns(rivals)["feasible_rate"]
    return {name: list(map(percent, values)) for name, values in shares.items()}


def _table(heading: str, labels: list[str], rows: np.ndarray, columns: dict[str, Any]) -> Html:
    cells = ([column[row] for column in columns.values()] for row in rows)
    return table(
        [heading, *columns], ([label, *row] for label, row in zip(labels, cells, strict=True))
    )


def _quickest(rivals: Ensemble, best: int) -> list[str]:
    """A setting that often fails badly may still reach the target soonest, given restarts."""
    ert = ert_estimate(rivals, rivals.first_hits())
    if ert[best] == ert.min():
        return []
    label = rivals.labels([ert.argmin(), best], BRIEF)[0]
    return [" The lowest ERT is that of ", tag("strong", label), "."]
