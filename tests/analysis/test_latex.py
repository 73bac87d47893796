import re

import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga import analysis
from tests.results import made_up


def bold(text):
    return re.findall(r"\\textbf{\\boldmath\$(.*?)\$}", text)


def contest():
    coords = {"algorithm": ["a", "b"], "problem": ["low", "high"]}
    runs = made_up(np.reshape([1.0, 3, 2, 4], (2, 2, 1)), coords=coords)
    return runs.assign_coords(maximize=("problem", [0, 1]))


def test_a_whole_table(tmp_path):
    table = pd.DataFrame(
        {"ert": [12345.6, np.inf], "p_value": [1.234e-8, np.nan], "note": ["50%", None]},
        pd.Index(["a_1", "[b]"], name="algorithm"),
    )
    assert analysis.to_latex(table, tmp_path / "t.tex").splitlines() == [
        r"\begin{tabular}{lrrl}",
        r"\toprule",
        r"algorithm & ert & p\_value & note \\",
        r"\midrule",
        r"a\_1 & \textbf{\boldmath$12{,}346$} & $1.23\times10^{-8}$ & 50\% \\",
        r"{[}b{]} & $\infty$ & -- & -- \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    assert (tmp_path / "t.tex").read_text() == analysis.to_latex(table)


@pytest.mark.parametrize("across", [[], ["algorithm"], ["problem"]])
def test_the_best_is_found_within_each_problem_and_in_its_sense(across):
    table = jaxga.summary(contest())[["runs", "f_median"]]
    assert sorted(bold(analysis.to_latex(table.unstack(across) if across else table))) == ["1", "4"]


def test_ranks_and_numbers_that_do_not_say_what_they_are():
    assert bold(analysis.to_latex(analysis.ranks(contest()))) == ["1", "1"]
    wide = jaxga.summary(contest()).f_median.unstack("algorithm")
    assert bold(analysis.to_latex(wide, best="max")) == ["2", "4"]
    assert bold(analysis.to_latex(wide, best=False)) == []
    with pytest.warns(UserWarning, match="best='min'"):
        assert bold(analysis.to_latex(wide)) == []


def test_text_stays_text():
    label = "\\input{x} $&#^~_%<>|\n\n"
    text = analysis.to_latex(pd.DataFrame({label: [label]}, pd.Index([label], name=label)))
    escaped = (
        r"\textbackslash{}input\{x\} \$\&\#\textasciicircum{}\textasciitilde{}\_\%"
        r"\textless{}\textgreater{}\textbar{}  "
    )
    assert text.count(escaped) == 4
