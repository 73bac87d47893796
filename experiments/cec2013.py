"""The CEC 2013 niching suite: NicheSearch beside other algorithms, with one setting each.

Every run has the competition's budget and no gradients, and no algorithm is told a radius, an
optimum value or a number of optima. It needs the extra `niching`.
"""

import numpy as np
import pandas as pd
from common import Experiment

import jaxga
from jaxga.analysis import peak_ratio

FIRST_SEED = 5000  # NicheSearch's constants were chosen on other seeds


def niche_search(experiment):
    scores = _scores(experiment, jaxga.NicheSearch(), seeds=experiment.pick(25, 2))
    experiment.table("accuracies", "NicheSearch by accuracy", scores.groupby("accuracy").mean())
    strict = scores.xs(1e-5, level="accuracy")
    table = _mean_peak_ratio(scores).join(strict[["success_rate", "precision"]])
    experiment.table("niche_search", "NicheSearch (success and precision at 1e-5)", _closed(table))


def others(experiment):
    algorithms = {
        "MultiNiche": jaxga.MultiNiche(),
        "OptAiNet": jaxga.OptAiNet(),
        "SPC": jaxga.SPC(population_size=200, offspring=4, nrep=20),
    }
    for name, algorithm in list(algorithms.items())[: experiment.pick(None, 1)]:
        _report(experiment, name, _scores(experiment, algorithm, seeds=3))


def baselines(experiment):
    for algorithm in (jaxga.CrowdingDE(), jaxga.Clearing()):
        _report(experiment, type(algorithm).__name__, _scores(experiment, algorithm, seeds=3))


def _problems(experiment):
    return [jaxga.problems.get(f"cec2013-f{n}") for n in experiment.pick(range(1, 21), [4])]


def _scores(experiment, algorithm, seeds):
    tables = {}
    for problem in _problems(experiment):
        runs = jaxga.run(
            algorithm,
            problem,
            seeds=range(FIRST_SEED, FIRST_SEED + seeds),
            max_evals=experiment.pick(problem.max_evals, 5000),
            keep_population=True,
            lanes=1,  # the seeds are too few to fill more
        )
        tables[problem.name] = peak_ratio(runs).droplevel(0)
    return pd.concat(tables, names=["problem"])


def _report(experiment, name, scores):
    table = _mean_peak_ratio(scores)
    table["at_1e-5"] = scores.peak_ratio.xs(1e-5, level="accuracy")
    table["precision"] = scores.precision.xs(1e-5, level="accuracy")
    experiment.table(name, name, _closed(table))


def _mean_peak_ratio(scores):
    """The competition's score, which averages the accuracies."""
    return scores[["peak_ratio", "peak_ratio_se"]].groupby("problem", sort=False).mean()


def _closed(table):
    """With a last row of means."""
    means = table.mean()
    means["peak_ratio_se"] = np.sqrt((table.peak_ratio_se**2).sum(min_count=1)) / len(table)
    return pd.concat([table, means.to_frame("mean").T]).rename_axis("problem")


if __name__ == "__main__":
    Experiment(__doc__).run(niche_search, others, full_only=(baselines,))
