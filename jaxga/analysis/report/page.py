"""The report's sections, in their order."""

import os
from collections.abc import Iterator
from importlib import resources

import xarray as xr

from jaxga import files
from jaxga.analysis import cautions, facts
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import distinct
from jaxga.analysis.report import figures, tables, verdicts
from jaxga.analysis.report.markup import Html, folded, note, section, tag
from jaxga.analysis.saltelli import is_sobol_design

_MOST_OPEN_ROWS = 30
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@cautions.warns_once
def write_report(
    runs: xr.Dataset, path: str | os.PathLike[str], *, source: str = "runs.nc"
) -> None:
    """Write a result as one HTML page that needs no other file.

    It opens with the answer: which is best, the ranking and the run-time distributions. Figures
    that suit the study follow, then the full table and what was run.

    Args:
        runs: A result, or a selection from one.
        path: The page, which is written whole or not at all.
        source: What the page calls the result's file.

    Example:
        >>> import jaxga
        >>> sphere = jaxga.problems.get("sphere", 2)
        >>> runs = jaxga.run(jaxga.DE(population_size=8), sphere, seeds=4, max_evals=400)
        >>> jaxga.write_report(runs, "report.html")
    """
    ensemble = Ensemble(runs)
    files.require_writable(path)
    if not is_sobol_design(ensemble):  # whose rows repeat by design
        ensemble = Ensemble(distinct(runs))
    title = _title(ensemble.runs)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(resources.files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    with cautions.gathered() as given:
        sections = list(_sections(ensemble, source))
    warnings = [tag("p", f"{text[0].upper()}{text[1:]}.", class_="warning") for text in given]
    body = tag("body", tag("h1", title), *warnings, *sections)
    with files.replacing(path) as draft:
        page = f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
        draft.write_text(page, encoding="utf-8", errors="replace")


def _title(runs: xr.Dataset) -> str:
    algorithms = facts.studies(runs)
    sides = {"algorithms": list(algorithms), "problems": list(next(iter(algorithms.values())))}
    return " on ".join(
        " and ".join(labels) if len(labels) <= 2 else f"{len(labels)} {kind}"
        for kind, labels in sides.items()
    )


def _sections(ensemble: Ensemble, source: str) -> Iterator[Html]:
    runs = ensemble.runs
    finished = ensemble.finished
    unfinished = ensemble.unfinished.sum()
    rivals = Ensemble.of_rivals(runs)
    problems = ensemble.count // rivals.count
    spent = int(ensemble.matrix("evals").sum(where=ensemble.ended))
    counts = {"run": ensemble.ended.sum() + unfinished, "setting": rivals.count}
    counts |= {dim: runs.sizes[dim] for dim in ("problem", "instance") if dim in runs.dims}
    counts["evaluation"] = spent
    yield note(", ".join(f"{n:,} {noun}{'s' * bool(n != 1)}" for noun, n in counts.items()))
    if unfinished:
        warning = f"This study was cut short: {unfinished:,} runs are unfinished and are left out."
        yield tag("p", warning, class_="warning")

    is_whole = bool(finished.any(axis=1).all() and rivals.finished.any(axis=1).all())
    # A Sobol design asks which parameters matter, and not which setting is best.
    is_contest = is_whole and not is_sobol_design(ensemble)
    if rivals.count > 1 and is_contest:
        if problems > 1:
            yield from section("Ranking", *verdicts.ranking(rivals))
        elif finished.shape[1] > 1:
            yield from section("Which is best", *verdicts.duels(rivals))
    if rivals.finished.any():
        yield from _pictures(runs, problems, is_contest)
    short = section if ensemble.count <= _MOST_OPEN_ROWS else folded
    yield from short("Results", *tables.results(runs))
    if problems > 1 and rivals.count > 1 and is_contest:
        yield from folded("Ranks on each problem", *tables.ranks(runs))
    short = section if problems == 1 else folded
    yield from short("What was run", *tables.what_was_run(ensemble, source))


def _pictures(runs: xr.Dataset, problems: int, is_contest: bool) -> Iterator[Html]:
    times = section("Run times", *figures.shown(figures.run_times(runs)))
    if problems > 1 and is_contest:
        times += section("Which ranks differ", *figures.shown(figures.mean_ranks(runs)))
    times += section("Scaling", *figures.shown(figures.scaling(runs)))
    times += section("Peak ratios", *tables.peak_ratios(runs))
    details = section(
        "Problem by problem" if problems > 1 else "Settings",
        *figures.shown([*figures.panels(runs), *figures.settings(runs)]),
    )
    yield from details + times if is_sobol_design(Ensemble(runs)) else times + details
    courses = figures.shown([*figures.courses(runs), *figures.populations(runs)])
    yield from (section if problems <= 3 else folded)("Convergence", *courses)
