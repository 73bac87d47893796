"""A comparison on COCO's functions in two dimensions, from its tables to cocopp."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxga
from jaxga import analysis, plot, summary

READER = """
import json, sys, urllib.request
def offline(*args, **named):
    raise OSError("cocopp looks for its archives when it is imported")
urllib.request.urlopen = urllib.request.urlretrieve = offline
import socket
socket.socket.connect = offline
from cocopp.pproc import DataSetList
times = {f"{d.funcId} {d.dim}": list(d.detERT([1, 0.01])) for d in DataSetList(sys.argv[1])}
print(json.dumps(times))
"""


@pytest.fixture(scope="module")
def runs():
    problems = [jaxga.problems.coco(f, dim, instance=range(1, 9)) for f in (1, 3) for dim in (2, 3)]
    rivals = [jaxga.DE(population_size=8), jaxga.RandomSearch(population_size=12)]
    aims = {"target": lambda p: p.optimum + 1e-2, "targets": analysis.target_ladder}
    return jaxga.compare(rivals, problems, max_evals=600, **aims)


@pytest.mark.slow
def test_cocopp_computes_our_running_times(runs, tmp_path):
    analysis.to_coco(runs.sel(algorithm=["DE"]), tmp_path / "out")
    command = [sys.executable, "-c", READER, str(tmp_path / "out")]
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "MPLBACKEND": "agg"}
    theirs = json.loads(subprocess.check_output(command, env=home, text=True).splitlines()[-1])
    for place, distance in enumerate((1, 0.01)):
        ours = summary(runs, target=distance).ert["DE"]
        assert np.isfinite(ours).sum() >= 3
        for label, time in ours.items():
            assert theirs[" ".join(re.findall(r"\d+", label))][place] == pytest.approx(time)


def test_other_instances_do_not_pass_for_cocos(runs, tmp_path):
    others = runs.assign_coords(problem=[f"bbob{label[4:]}" for label in runs.problem.values])
    with pytest.raises(ValueError, match="bbob-f1@2 is not one of COCO's"):
        analysis.to_coco(others, tmp_path / "out")
    for name, own, numbers in (("a", runs, {1, 3}), ("b", others, {20664, 32806})):
        analysis.to_iohprofiler(own, tmp_path / name)
        files = (tmp_path / name).glob("*/*.json")
        assert {json.loads(path.read_text())["function_id"] for path in files} == numbers


def test_errors_and_the_fields_table(runs):
    errors = (runs.best_f - runs.optimum).sel(algorithm="DE", problem="coco-f3@3").values
    row = summary(runs).loc["DE", "coco-f3@3"]
    assert (row.error_mean, row.error_sd) == pytest.approx((errors.mean(), errors.std(ddof=1)))
    lines = analysis.to_latex(runs, baseline="RandomSearch").splitlines()
    own = next(line for line in lines if line.startswith("coco-f3@3")).split(" & ")
    assert re.fullmatch(
        rf".*{errors.mean():.3g}.* \$\\pm\$ \${errors.std(ddof=1):.3g}\$ \$\+\$", own[1]
    )
    assert own[2].count("$") == 6  # the baseline has no mark
    wins = analysis.pairwise(runs, metric="error", baseline="RandomSearch").winner.eq("DE").sum()
    assert f"& {wins}/{4 - wins}/0 &" in lines[-3]


def test_dim_is_a_dimension_for_figures(runs):
    by_dim = analysis.ecdf(runs, by=["algorithm", "dim"], budgets=[50], per_variable=True)
    own = runs.sel(algorithm="DE", problem=["coco-f1@3", "coco-f3@3"])
    assert by_dim.fraction["DE", 3, 50] == pytest.approx((own.hit_evals <= 150).mean())
    line = plot.scaling(runs.isel(problem=[0, 1]), ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), summary(runs).ert["DE"][:2] / [2, 3])
    assert len(plot.ecdf_grid(runs, panels="dim", figure=Figure()).axes) == 2
    assert plot.heatmap(runs, x="dim", y="algorithm", ax=Figure().subplots()).get_xlabel() == "dim"
    assert plot.profile(runs, "dim", ax=Figure().subplots()).lines[0].get_xdata().tolist() == [2, 3]


@pytest.mark.slow
def test_the_report_shows_scaling_and_says_each_caption_once(runs, tmp_path):
    jaxga.write_report(runs, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    captions = re.findall("<figcaption>(.*?)</figcaption>", page)
    assert len(set(captions)) == len(captions) < page.count("<figure>")
    assert "<h2>Scaling</h2>" in page
