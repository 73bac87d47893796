"""An objective in another process: how it gets there, and how its values and errors get back."""

import contextlib
import dataclasses
import functools
import gc
import io
import os
import pickle
import random
import time
import traceback
import uuid
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np

from jaxga.objective.function import Function
from jaxga.objective.host import Caller, Points
from jaxga.objective.settings import Settings

_REMEDY = (
    "Create such things as open files, locks and connections inside the function, "
    "or give workers=concurrent.futures.ThreadPoolExecutor(), or leave workers out"
)
_KEPT = 2  # objectives that a worker of the user's keeps

_at_home: dict[str, tuple[int, Caller, Settings]] = {}
_received: dict[str, tuple[Caller, Settings]] = {}


class Parcel:
    """An objective to be sent. Threads of this process find it by its `token`, unpickled."""

    def __init__(self, function: Function, settings: Settings) -> None:
        self._function, self._settings, self.token = function, settings, uuid.uuid4().hex
        self.content = functools.cache(self._pickled)
        _at_home[self.token] = os.getpid(), Caller(function), settings

    def close(self) -> None:
        _at_home.pop(self.token, None)

    def _pickled(self) -> bytes:
        try:
            return pickle.dumps(self._settings.for_process()) + cloudpickle.dumps(self._function)
        except Exception as error:
            raise TypeError(
                f"the objective or its args cannot be pickled for worker processes "
                f"({error}). {_REMEDY}"
            ) from error


class _RemoteTraceback(Exception):
    """Shows where in a worker an exception arose."""


@dataclasses.dataclass(frozen=True)
class Failure:
    """An exception, in a form that always arrives."""

    forms: list[bytes]
    text: str
    traceback: str
    original: BaseException | None

    @classmethod
    def of(cls, error: BaseException) -> Self:
        forms = []
        # A constructor may take other arguments than the exception keeps.
        for form in (
            error,
            (type(error), error.args, vars(error)),
            (type(error), (str(error),), {}),
        ):
            with contextlib.suppress(Exception):
                forms.append(cloudpickle.dumps(form))
        lines = "".join(traceback.format_exception(error))
        return cls(forms, f"{type(error).__name__}: {error}", lines, error)

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.forms, self.text, self.traceback, None)

    def error(self) -> BaseException:
        if self.original is not None:
            return self.original
        error: BaseException = RuntimeError(self.text)
        for form in self.forms:
            with contextlib.suppress(Exception):
                found = _rebuilt(pickle.loads(form))
                if f"{type(found).__name__}: {found}" == self.text:
                    error = found
                    break
        error.__cause__ = _RemoteTraceback(f"in a worker:\n{self.traceback}")
        return error


class Report(NamedTuple):
    """The values of a task's first points, and what stopped it at the next."""

    values: Any
    seconds: float
    failure: Failure | None

    def error(self) -> BaseException | None:
        return None if self.failure is None else self.failure.error()


def unpacked(content: bytes) -> tuple[Caller, Settings]:

    stream = io.BytesIO(content)
    settings = pickle.load(stream)
    try:
        with settings.applied():
            function = pickle.load(stream)
    except Exception as error:
        raise TypeError(
            f"a worker process cannot unpickle the objective or its args ({error!r}). {_REMEDY}"
        ) from error
    _reseed()
    return Caller(function), settings


def evaluated(caller: Caller, settings: Settings, points: Points) -> Report:
    began, values, failure = time.perf_counter(), [], None
    try:
        with settings.applied():
            if caller.function.vectorized:
                values = list(caller.batch(points))
            else:
                value_of = caller.by_index(points)
                for index in range(len(points)):
                    values.append(value_of(index))
    except BaseException as error:
        failure = Failure.of(error)
    return Report(np.array(values, float), time.perf_counter() - began, failure)


def task(token: str, content: bytes | None, points: Points) -> Report | None:
    """What an executor runs. `None` asks for the task again, with the objective."""
    if token in _at_home:
        process, caller, settings = _at_home[token]
        if process == os.getpid():
            return evaluated(caller, settings, points)
        del _at_home[token]  # a forked worker has it already
        _received[token] = caller, settings
        _reseed()
    if token not in _received:
        if content is None:
            return None
        _received[token] = unpacked(content)
    _received[token] = received = _received.pop(token)
    for old in list(_received)[:-_KEPT]:
        del _received[old]
    return evaluated(*received, points)


def _rebuilt(form: Any) -> BaseException:
    if isinstance(form, BaseException):
        return form
    kind, args, attributes = form
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def _reseed() -> None:
    """Every worker starts with a copy of each random generator, and would repeat the others."""
    for item in gc.get_objects():
        kind = type(item)
        if issubclass(kind, np.random.BitGenerator):
            item.state = kind().state
        elif issubclass(kind, random.Random):
            item.seed()
