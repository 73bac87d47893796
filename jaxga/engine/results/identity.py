"""Takes the fingerprint of a planned study."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._jax import provenance
from jaxga._jax.cache.executables import Key, calling_cpu, executable, tracing
from jaxga._jax.compat import jaxprs
from jaxga._jax.target import compiling_for
from jaxga.engine.compiled.lane import Context, Lane, Run
from jaxga.engine.compiled.steps import Steps
from jaxga.engine.plan import users_code
from jaxga.engine.plan.plan import Plan, one_run
from jaxga.engine.plan.study import Study
from jaxga.engine.plan.sweep import describe
from jaxga.engine.results.fingerprint import ALGORITHM, OBJECTIVE, Fingerprint
from jaxga.objective.captures import Captures
from jaxga.objective.digests import digest_of_data
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.objective import captures_of, constraints_at, probe_rows
from jaxga.objective.witnesses import probed_values
from jaxga.problem.problem import is_built_in

STREAM = "the random stream"
_GENERATIONS = 4  # enough for every step to act, and too few for rounding to grow


class Identity:
    """It is made before the study's first evaluation, and so can tell what the calls change."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._before = _captures_of_code(plan.study)
        if plan.objective.captures is not None:
            self._before[OBJECTIVE] = plan.objective.captures

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """All that can be had without a call or a compilation, as a result holds it."""
        study = self._plan.study
        traced = self._plan.objective.traced
        captures = {subject: own._asdict() for subject, own in self._before.items()}
        traces = {}
        if OBJECTIVE in captures and traced and not (traced.revision or traced.callbacks):
            scope = digest_of_data([jax.__version__, list(study.problem.instances or ())])
            digest = digest_of_data([traced.key, traced.data, list(study.problem.instances or ())])
            traces[OBJECTIVE] = {"digest": digest, "scope": scope, "reals": reals(traced.jaxpr)}
        if optima := dict(_optima(self._plan)):
            captures["optimum"] = Captures("", {}, optima, {})._asdict()
        return Fingerprint(captures=captures, traces=traces)

    def probed(self, evaluator: Evaluator | None) -> Fingerprint:
        """With what the code does. A JAX objective needs an `evaluator`."""
        plan = self._plan
        known = self.fingerprint
        values = {OBJECTIVE: _values_of_problem(plan, evaluator)}
        traces = dict(known.traces)
        study = plan.study
        description = plan.study.description()
        shaping = [description[name] for name in ("parameters", "sweep", "max_evals")]
        settings = digest_of_data([shaping, _suffixes(study)])
        scope = digest_of_data([jax.__version__, provenance.source_digest(), settings])
        for subject, (digest, is_complete) in traces_of_code(plan).items():
            if is_complete:
                traces[subject] = {"digest": digest, "scope": scope}
            if subject == ALGORITHM:
                values[subject] = {f"a short run ({settings})": _short_run(plan)}
        return self.without_state(dataclasses.replace(known, traces=traces, values=values))

    def without_state(self, fingerprint: Fingerprint) -> Fingerprint:
        """Without the data that this call has changed so far, such as counters and caches."""
        now = _captures_of_code(self._plan.study)
        if OBJECTIVE in self._before:
            now[OBJECTIVE] = captures_of(self._plan.study.problem)
        captures = dict(fingerprint.captures)
        for subject in now.keys() & captures.keys():
            own = Captures(**captures[subject])
            captures[subject] = own.without_state(self._before[subject], now[subject])._asdict()
        return dataclasses.replace(fingerprint, captures=captures)


def options_of(plan: Plan) -> dict[str, Any]:
    """All that shapes the runs, but for the settings, the instances and the seeds."""
    study = plan.study
    problem = plan.study.problem
    description = study.description()
    del description["parameters"], description["sweep"], description["target"]
    return description | {
        "the objective": problem.label if is_built_in(problem) else "one of your own",
        "Each": problem.instances is not None,
        "constraints": plan.objective.constraints or None,
        "history": describe(study.history),
        "the history's last count": study.max_generations and int(plan.marks.max(initial=0)),
        "watch": "a function" if callable(study.watch) else study.watch or None,
        "keep_population": study.keep_population,
        **dict(_options_of_instances(study)),
    }


def traces_of_code(plan: Plan) -> dict[str, tuple[str, bool]]:
    """A digest of what each piece of the user's JAX code computes, and whether it shows all."""
    calls: dict[str, list[users_code.Call]] = {ALGORITHM: [], "record": [], "watch": []}
    own = [group for group in plan.groups if not users_code.is_known_by_name(group.algorithms)]
    if not (own or any(group.observers for group in plan.groups)):
        return {}
    context = plan.context._replace(data=())
    with plan.scope(), compiling_for(False), tracing(Key("", plan.study.revision)):
        for group in own:
            steps = group.program.steps
            run = one_run(group.algorithms)
            calls[ALGORITHM] += users_code.step_calls(steps, context, run).values()
        for subject, code in (item for group in plan.groups for item in group.observers.items()):
            calls[subject].append((functools.partial(code.apply, code.data), code.inputs))
        traces = {subject: users_code.digest_of(each) for subject, each in calls.items() if each}
    if own:  # `for_budget` may have set them
        parameters = digest_of_data(jax.tree.leaves([group.algorithms for group in own]))
        traces[ALGORITHM] = traces[ALGORITHM][0] + parameters, traces[ALGORITHM][1]
    return traces


def reals(jaxpr: Any) -> str:
    """A digest of the real numbers in a trace, rounded enough to be the same on any processor."""
    digests = set()
    for value in jaxprs.contents(jaxpr):
        kind = getattr(getattr(value, "dtype", None), "kind", "")
        if (isinstance(value, float) or kind == "f") and (np.ndim(value) or value not in (0, 1)):
            digests.add(_rounded(value))
    return digest_of_data(sorted(digests))


def limits(plan: Plan) -> list[float]:
    """A host problem's constraints at a fixed point, unless they are random or fail there."""
    problem = plan.study.problem
    if problem.noisy or problem.on_error == "nan":
        return []
    rows = probe_rows(problem, plan.study.dtype, 5)[1:]
    with (
        plan.objective.settings.applied(),
        np.errstate(all="ignore"),
        contextlib.suppress(Exception),
    ):
        first, second = (constraints_at(problem, rows).ravel() for _ in range(2))
        if np.array_equal(first, second, equal_nan=True):
            return first.tolist()
    return []


def _rounded(values: Any) -> str:
    with np.errstate(over="ignore"):
        return digest_of_data(np.asarray(values).astype(np.float32))


def _captures_of_code(study: Study) -> dict[str, Captures]:
    """Those of the algorithm, `record` and `watch`, where these are the user's."""
    algorithm = study.algorithm
    roots: dict[str, Any] = {}
    if not type(algorithm).__module__.startswith("jaxga."):
        roots["its class"] = type(algorithm)
    for field in dataclasses.fields(algorithm):
        for value in study.sweep.values.get(field.name, [getattr(algorithm, field.name)]):
            if not users_code.is_plain(value):
                name = field.name if study.is_external else f"{field.name}={describe(value)}"
                roots[name + "'" * sum(other.rstrip("'") == name for other in roots)] = value
    subjects = {
        ALGORITHM: roots,
        "record": {"record": study.recorder.fn} if study.recorder else {},
        "watch": {"watch": study.watch} if callable(study.watch) else {},
    }
    return {subject: Captures.of(own) for subject, own in subjects.items() if own}


def _suffixes(study: Study) -> list[str]:
    """What follows a name, for each instance."""
    instances = study.problem.instances
    return [""] if instances is None else [f" of the instance {label}" for label in instances]


def _options_of_instances(study: Study) -> Iterator[tuple[str, Any]]:
    for place, suffix in enumerate(_suffixes(study)):
        target = study.target
        targets = list(study.targets)
        if study.instance_levels is not None:
            own, *targets = study.instance_levels[place].tolist()
            target = None if target is None else own
        yield f"target{suffix}", target
        yield f"targets{suffix}", targets
    for suffix, stream in zip(_suffixes(study), study.streams, strict=False):
        yield STREAM + suffix, stream


def _optima(plan: Plan) -> Iterator[tuple[str, str]]:
    """A digest of each instance's optimum, which for a moving problem is one for each period."""
    changes = plan.context.changes
    suffixes = _suffixes(plan.study)
    if changes is not None and changes.optima is not None:
        for suffix, optima in zip(suffixes, changes.optima, strict=True):
            yield f"optimum(t){suffix}", _rounded(optima)


def _values_of_problem(plan: Plan, evaluator: Evaluator | None) -> dict[str, list[float]]:
    suffix = _suffixes(plan.study)[0]
    if plan.objective.traced is None or evaluator is None:
        values = limits(plan)
        return {f"one of the constraints{suffix}": values} if values else {}
    return {f"fn{suffix}": probed_values(plan.objective, evaluator, plan.study.dtype).tolist()}


def _short_run(plan: Plan) -> list[float]:
    """The sum of the candidates' values, in each of a few generations of the first setting."""
    group = plan.groups[0]
    args = plan.context._replace(data=()), one_run(group.algorithms)
    key = group.program.key._replace(words="short run")
    with plan.scope(), compiling_for(False):
        fn = functools.partial(_sums, Steps())
        compiled = executable(fn, key, args, calling_cpu())
        assert compiled is not None
        return np.asarray(compiled(*args), float).tolist()


def _sums(steps: Steps, context: Context, run: Run) -> jax.Array:
    """The problem is a bowl within the box of the first points."""
    space = context.space

    def values(x: jax.Array) -> jax.Array:
        width = space.init_high - space.init_low
        bowl = jnp.square((x - space.init_low) / jnp.where(width > 0, width, 1) - 0.3).sum(axis=1)
        return jnp.stack([bowl, *[-bowl] * space.constraints], axis=1)

    def generation(lane: Lane, _: None) -> tuple[Lane, jax.Array]:
        asked = steps.ask(context, run, lane)
        told = values(asked.x)
        return steps.tell(context, run, lane, asked, told), jnp.sum(told[:, 0], where=asked.mask)

    first = steps.first(context, run, jnp.array(True))
    lane = steps.begin(context, run, first, values(first.x))
    return jax.lax.scan(generation, lane, length=_GENERATIONS)[1]
