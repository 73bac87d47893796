import shlex

import pytest

from jaxga.cli import arguments, main, parsing

OWN = """
import jaxga

class Mine(jaxga.GGA):
    '''My own.'''

small = Mine(population_size=6)
"""


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--seeds 1,000", "--seeds: 1,000"),
        ("--seeds 2,500", "write 2500 for the count, or [2,500]"),
        ("--seeds '10 000'", "--seeds: 10 000"),
        ("--seeds 1.000", "write 1000 or 1"),
        ("--seeds 9-3", "9-3 is not a range"),
        ("--max-evals 100,000", "write 100000"),
        ("--max-evals 10.000", "write 10000 or 10"),
        ("--max-evals 1#000", "'1#000'"),
        ("--dim 1,5", "--dim: 1,5"),
        ("--target -0,5", "write -0.5"),
        ("--target 1,5e-3", "write 1.5e-3"),
        ("--targets 0,01", "--targets: 0,01"),
        ("--targets '0,5;0,1'", "decimal commas"),
        ("--targets '0,5, 0,1'", "decimal commas"),
        ("--set p_mut=0,5", "p_mut=0,5 is not one number: for decimals, write 0.5"),
        ("--set population_size=2.000", "population_size=2.000 is unclear"),
        ("--sweep population_size=500,1,000", "population_size=500,1,000"),
        ("--sweep population_size=500,2.000", "2.000 is unclear"),
        ("--sweep 'sigma_s=1,5;2,5'", "sigma_s=1,5;2,5 mixes"),
        ("--sweep 'sigma_s=1,5 2,5'", "decimal commas"),
        ("--sweep n_delta=10:40:5", "lin:LOW:HIGH:N"),
        ("--sweep n_delta=10..40", "lin:LOW:HIGH:N"),
        ("--sweep p_mut=lin:0:1:0.1", "number of values"),
        ("--sweep p_mut=lin:0:0,5:3", "lin:0:0"),
        ("--sweep p_mut=log:0:1:3", "not above 0"),
    ],
)
def test_what_could_be_misread_is_refused_by_name(words, message, capsys):
    assert main(["run", "gga", "sphere", *shlex.split(words)]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    "text",
    ["0,5;2,5", "-5,5;5,5", "0,5:2,5", "0,5,2,5", "-1,000 1,000", "0 1,500 0 2,500", "0;2,5"],
)
def test_bounds_that_may_hold_decimal_commas_are_refused(text):
    with pytest.raises(ValueError, match=text):
        parsing.pairs(text)


@pytest.mark.parametrize(
    "text", ["-3,5 0,1", "-3 5 0 1", "-3:5,0:1", "[(-3, 5), (0, 1)]", "-3;5 0;1", "-3,5.0;0,1"]
)
def test_bounds_in_any_clear_form(text):
    assert parsing.pairs(text) == [(-3, 5), (0, 1)]


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("1e3", 1000),
        ("1_000", 1000),
        ("3,5,8", [3, 5, 8]),
        ("3;5", [3, 5]),
        ("42,123", [42, 123]),
        ("100,200,300", [100, 200, 300]),
        ("[2,500]", [2, 500]),
        ("7,", [7]),
        ("1-3,71", [1, 2, 3, 71]),
    ],
)
def test_seeds(text, meant):
    assert parsing.count_or_list(text) == meant


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("p_mut=0.1;0.2", [0.1, 0.2]),
        ("p_mut=0.1, 1e-05,1", [0.1, 1e-5, 1]),
        ("p_mut=lin:0:0.4:5", [0, 0.1, 0.2, 0.3, 0.4]),
        ("p_mut=0,log:1e-3:0.1:3,0.5", [0, 0.001, 0.01, 0.1, 0.5]),
        ("n-delta=log:1:10:6", [1, 2, 3, 4, 6, 10]),
        ("population_size=50,100,200", [50, 100, 200]),
        ("sizes=(50,20);(30,10)", [(50, 20), (30, 10)]),
    ],
)
def test_sweeps(text, meant):
    assert list(arguments.sweep([text], [arguments.algorithm("gga")]).values()) == [meant]


@pytest.mark.slow
def test_an_algorithm_from_a_file(tmp_path, capsys):
    file = tmp_path / "own.py"
    file.write_text(OWN)
    assert type(arguments.algorithm(f"{file}:Mine")).__name__ == "Mine"
    changed = arguments.algorithm(f"{file}:small", ["p_mut=0.5"])
    assert (changed.population_size, changed.p_mut) == (6, 0.5)
    assert main(["list", f"{file}:Mine"]) == 0
    assert capsys.readouterr().out == "My own.\n"
    with pytest.raises(ValueError, match="did you mean 'Mine'"):
        arguments.algorithm(f"{file}:Mien")

    study = f"--problems sphere@2 --max-evals 30 --checkpoint {tmp_path / 'saved'}"
    for _ in range(2):  # the second resumes
        assert main(f"compare --algorithms {file}:small:p_mut=0.5;n_delta=3 {study}".split()) == 0
        assert capsys.readouterr().out.splitlines()[1].split()[0] == "small:p_mut=0.5;n_delta=3"
