"""The options of a study, as the caller gave them."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """`jaxga.run` documents them, and `Study.of` checks them. Every entry point fills these in."""

    seeds: Any = 1
    sweep: Any = None
    max_evals: Any = None
    max_generations: Any = None
    max_seconds: Any = None
    target: Any = None
    targets: Any = None
    history: Any = 64
    keep_population: Any = False
    record: Any = None
    record_every: Any = 1
    watch: Any = None
    checkpoint: Any = None
    checkpoint_every: Any = None
    trust_objective: Any = False
    workers: Any = None
    dtype: Any = "float64"
    lanes: Any = None
    progress: Any = None
