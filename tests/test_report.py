import base64
import html
import html.parser
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxga
from tests import results
from tests.results import AWKWARD, HOSTILE, made_up
from tests.studies import on_host


class Page(html.parser.HTMLParser):
    """The tags and the text of a report, and the text of each of its figures."""

    def __init__(self, runs, folder):
        super().__init__()
        self.tags, self.text, self.figures, self.links = set(), "", [], []
        jaxga.write_report(runs, folder / "report.html", source="<b>.nc")
        self.size = (folder / "report.html").stat().st_size
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]
        if tag == "img":
            picture = ElementTree.fromstring(base64.b64decode(self.links[-1].partition(",")[2]))
            self.figures.append(" ".join(picture.itertext()))

    def handle_data(self, data):
        self.text += data


EXPECTED = {  # words on the page, and in its figures
    "no successes": ("∞", "median best value"),
    "one seed": ("6 runs", "a single run"),
    "one setting": ("1 setting,", "run times to 4 targets"),
    "one run": ("1 run,", "a single run"),
    "some NaN runs": ("only NaN", "share of all runs that do better"),
    "only NaN": ("No sensitivity analysis", "no finite value"),
    "maximised": ("maximised", "success rate"),
    "no target": ("no target", "median best value"),
    "no history": ("Runs ended by", "95% interval"),
    "four parameters": ("24 settings", "pooled over"),
    "table": ("config", "n_delta=9, p_mut=0.2"),
    "cut short": ("60 runs are unfinished", "no runs"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("case", EXPECTED)
def test_awkward_studies_get_a_page_that_suits_them(case, tmp_path):
    page = Page(AWKWARD[case](), tmp_path)
    assert EXPECTED[case][0] in page.text
    assert EXPECTED[case][1] in " ".join(page.figures)


def test_labels_stay_text_on_a_page_that_needs_nothing_else(tmp_path):
    labels = [*HOSTILE[:3], '"><img src=x>', "群\x1b"]
    page = Page(results.comparison().assign_coords(algorithm=labels), tmp_path)
    assert not {"script", "b", "link"} & page.tags
    assert all(link.startswith("data:") for link in page.links)
    assert all(label in page.text for label in labels)
    assert all(label in figure for label in labels[:4] for figure in page.figures)
    assert "Friedman" in page.text


@pytest.mark.slow
def test_a_comparison_opens_with_the_answer(tmp_path):
    runs = results.suite().isel(problem=[0, 1, 5, 6, 20, 21])
    page = Page(runs.assign_attrs(studies="{}", maximize=0), tmp_path)
    first, second = jaxga.analysis.ranks(runs).index[:2]
    tally = jaxga.analysis.wins(runs).loc[first, second]
    order = [f"{first} has the best mean rank", "Run times", "Results", "What was run"]
    assert sorted(order, key=page.text.index) == order
    assert " / ".join(map(str, tally)) in page.text
    assert "6 problems, 6 instances: run times" in page.figures[0]
    assert "critical difference" in page.figures[1]
    assert "multimodal, weak structure" in page.figures[2]
    assert "unfinished" not in page.text


def test_a_page_says_what_is_feasible_and_when_the_runs_are_too_few(tmp_path):
    page = Page(results.constrained().isel(seed=slice(4)), tmp_path)
    assert "The runs of u=2 rank best" in page.text
    assert "No difference could be significant with 4 runs" in page.text
    assert "feasible runs" in " ".join(page.figures)


@pytest.mark.parametrize(
    ("runs", "doubt"),
    [(4, "The runs are too few for a test"), (30, "The tests do not show that it beats")],
)
def test_an_undecided_verdict_says_whether_more_runs_were_needed(runs, doubt, tmp_path):
    values = np.arange(float(runs))
    assert doubt in Page(made_up([values, values[::-1]]), tmp_path).text


def test_the_verdict_names_the_best_and_only_clear_defeats(tmp_path):
    noise = np.random.default_rng(0).normal(size=(3, 30))
    page = Page(made_up(noise + np.array([[9], [0], [0]])), tmp_path)
    assert "significantly ahead of 1 of 2 others" in page.text
    assert "u=0100.0%" in page.text


@pytest.mark.slow
def test_a_hundred_thousand_runs_make_a_small_page(tmp_path):
    rng = np.random.default_rng(0)
    runs = made_up(hits=rng.integers(1, 1000, (100, 100, 10)))
    history = rng.random((*runs.best_f.shape, 16)).cumprod(axis=-1)
    runs["history"] = (*runs.best_f.dims, "evaluation"), history
    page = Page(runs.assign_coords(evaluation=2 ** np.arange(16)), tmp_path)
    assert page.size < 1e6
    assert "best 500 of 10,000 settings" in page.text


@pytest.mark.slow
def test_a_sobol_design_gets_its_indices_and_profiles(tmp_path):
    ranges = {"n_delta": (2, 50), "p_mut": (0, 1)}
    options = {"samples": 8, "max_evals": results.BUDGET, "targets": -results.LEVELS}
    runs = jaxga.analysis.sobol(results.GA, results.problem(), ranges, **options).runs
    page = Page(runs.drop_vars("history"), tmp_path)
    assert len(page.figures) == 3
    assert "with interactions (total)" in page.figures[0]


def test_the_page_says_what_was_run(tmp_path):
    runs = jaxga.run(results.GA, on_host(on_error="nan"), seeds=[3, 5], max_evals=20)
    jaxga.write_report(runs, tmp_path / "page.html", source="mine.nc")
    text = html.unescape((tmp_path / "page.html").read_text())
    for words in (
        "population_size=",
        "within [[-3.0, 5.0], [-4.0, 2.0]]",
        "on_error='nan'",
        "mine.nc",
    ):
        assert words in text


def test_a_niching_problem_gets_its_peak_ratio(tmp_path):
    study = jaxga.CrowdingDE(population_size=20), jaxga.problems.get("cec2013-f2")
    runs = jaxga.run(*study, seeds=2, max_evals=600, keep_population=True)
    ratio = float(jaxga.analysis.peak_ratio(runs).peak_ratio.mean())
    assert 0 < ratio < 1
    assert f"{ratio:.3f}" in Page(runs, tmp_path).text.partition("Peak ratios")[2]


def test_a_page_on_moving_optima_says_what_it_judges_by(tmp_path):
    peaks = jaxga.problems.moving_peaks(2, period=100, instance=[1, 2])
    rivals = {name: jaxga.RandomSearch(population_size=10) for name in "ab"}
    page = Page(jaxga.compare(rivals, [peaks], max_evals=300), tmp_path)
    assert "by their offline error" in page.text
    assert "best value." not in page.text


def test_the_headline_of_a_grid_says_what_succeeds_and_what_matters(tmp_path):
    hits = np.random.default_rng(0).integers(100, 200, (8, 7, 10)).astype(float)
    hits[2:] = np.nan
    hits[1, :, 0] = np.nan
    page = Page(made_up(hits=hits), tmp_path)
    assert "ahead of 0" not in page.text
    assert "10 of its 10 runs reach the target" in page.text
    assert "Of the 56 settings, 7 succeeded in every run, 7 in some and 42 in none" in page.text
    assert "What matters most is u:" in page.text
    assert "yet to succeed" not in page.text


@pytest.mark.slow
def test_rare_failures_get_the_tail_of_the_run_times(tmp_path):
    hits = np.append(np.arange(1.0, 300), np.nan)
    assert "the tail of the run times" in " ".join(Page(made_up(hits=hits), tmp_path).figures)
