"""Results in the format of COCO's `bbob` logger, which cocopp reads."""

import os
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxga.analysis import export
from jaxga.analysis.cautions import caution, warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.names import bbob_label, safe_name

_HEAD = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt ({:.12e}) + sum g_i+ | "
    "measured fitness | best measured fitness or single-digit g-values | x1 | x2..."
)


@warns_once
def to_coco(runs: xr.Dataset, folder: str | os.PathLike[str]) -> None:
    """Write the finished runs on `problems.coco` for cocopp, with a subfolder for each setting.

    A run has a row at each first hit of its `targets`, and at the counts of its `history`. So
    cocopp's running times are exact for the targets of `target_ladder`, which are its own.

    Args:
        runs: A result, or a selection from one.
        folder: A new or empty folder, which is filled whole or not at all.
    """
    rivals, cells = export.cells_of(runs)
    for problem in (study["problem"] for study in cells.studies):
        if (parts := bbob_label(problem)) is None or parts.suite != "coco":
            raise ValueError(
                f"{problem} is not one of COCO's problems, so cocopp would misread it: "
                "run the study on jaxga.problems.coco, or use to_iohprofiler"
            )
    if "hit_evals" not in runs:
        caution(
            "the study noted no first hits, so cocopp's running times will be too long: "
            "run it with targets=jaxga.analysis.target_ladder(problem)"
        )
    export.write_folder(folder, _files(rivals, cells))


def _files(rivals: Ensemble, cells: Ensemble) -> Iterator[tuple[str, str]]:
    problems = cells.studies
    names = export.algorithm_names(rivals)
    counts, values = export.milestones(cells)
    numbers = export.instance_numbers(cells)
    evals = cells.matrix("evals")
    optima = cells.fact("optimum")
    dims = cells.fact("dim")[:, 0].astype(int)
    errors = values - cells.optimum[..., None]
    # An error that equals a target but for the rounding of the optimum has reached it.
    errors = np.where(np.abs(errors - errors.round(11)) < 3e-13, errors.round(11), errors)
    by_file = defaultdict(list)  # which holds all the runs on a function in one dimension
    for row, run in np.argwhere(cells.finished).tolist():
        rival, place = divmod(row, len(problems))
        parts = bbob_label(problems[place]["problem"])
        assert parts is not None
        by_file[rival, parts.function, dims[row]].append((row, run))
    for (rival, function, dim), runs in by_file.items():
        lines = []
        ends = []
        for row, run in runs:
            optimum = optima[row, run]
            spent = int(evals[row, run])
            trace = export.trace(counts[row, run], errors[row, run].clip(min=0), spent)
            trace = [(count, error) for count, error in trace if error < export.NO_VALUE]
            trace = trace or [(spent, export.NO_VALUE)]
            lines.append(_HEAD.format(optimum))
            for count, error in trace:
                lines.append(
                    f"{count} 0 {error:+.15e} {error + optimum:+.9e} {error + optimum:+.9e}"
                )
            ends.append(f"{numbers[row, run]}:{spent}|{trace[-1][1]:.1e}")
        home = safe_name(names[rival])
        stem = f"bbobexp_f{function}_DIM{dim}"
        data = f"data_f{function}/{stem}"
        # cocopp splits this line at commas and equals signs, and typesets the name.
        name = "".join(c if c.isalnum() or c in "-.+" else "-" for c in names[rival])
        yield (
            f"{home}/{stem}.info",
            f"suite = 'bbob', funcId = {function}, DIM = {dim}, Precision = 1.000e-08, "
            f"algId = '{name}', logger = 'bbob', data_format = 'bbob-new2'\n"
            f"% written by jaxga\n{data}.dat, {', '.join(ends)}\n",
        )
        for suffix in ("dat", "tdat"):
            yield f"{home}/{data}.{suffix}", "\n".join([*lines, ""])
