"""Progress bars and parallel work."""

import importlib.util
import numbers
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from atrl._errors import AtrlError

RandomState = int | np.random.Generator | np.random.SeedSequence | None
PATIENCE = 2.0  # seconds of work before a bar appears unasked


class Progress:
    """A tqdm bar that is made only once the work has proved slow."""

    def __init__(self, label: str, total: int | None, show: bool | None) -> None:
        self.label = label
        self.total = total
        self.show = show
        self.started = time.monotonic()
        self.done = 0
        self.bar: Any = None

    def advance(self, amount: int = 1) -> None:
        """Count finished work."""
        self.done += amount
        if self.bar is not None:
            self.bar.update(amount)
        elif self.show or (self.show is None and self._worth_showing()):
            if "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets"):
                from tqdm.auto import tqdm
            else:
                from tqdm import tqdm
            self.bar = tqdm(
                desc=self.label,
                total=self.total,
                initial=self.done,
                unit=" steps",
                leave=bool(self.show),
            )

    def _worth_showing(self) -> bool:
        if time.monotonic() - self.started < PATIENCE:
            return False
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def working(label: str, show: bool | None, total: int | None = None) -> Iterator[Progress]:
    """Track a piece of work. Inside work with a total, which has its bar, stay quiet."""
    outer = _current.get()
    quiet = outer is not None and bool(outer.total or outer.show is False)
    progress = Progress(label, total, False if quiet else show)
    token = _current.set(progress)
    try:
        yield progress
    finally:
        _current.reset(token)
        if progress.bar is not None:
            progress.bar.close()


def tick() -> None:
    """Show that work of unknown length is going on."""
    progress = _current.get()
    if progress is not None and progress.total is None:
        progress.advance()


def _configured(
    config: dict[str, object], function: Callable[..., Any], task: tuple[Any, ...]
) -> Any:
    """Run a task under the caller's scikit-learn settings, which a worker does not inherit."""
    # A task that holds a learner has imported it by now, and the others need not wait for that.
    if not config or "sklearn" not in sys.modules:
        return function(*task)
    from sklearn import config_context

    with config_context(**config):
        return function(*task)


def _in_workers(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[Any]:
    """The results in order, from whichever joblib backend is active."""
    from joblib import Parallel, delayed

    sklearn = sys.modules.get("sklearn")
    config = sklearn.get_config() if sklearn else {}
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # this backend gives its results only once it has them all
        parallel = Parallel(n_jobs=n_jobs)
    try:
        yield from parallel(delayed(_configured)(config, function, task) for task in tasks)
    except BrokenExecutor as error:
        raise AtrlError(
            "A worker stopped: it ran out of memory, or could not load its task. Use n_jobs=1."
        ) from error
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        # pickle raises all three, and only its wording tells them from a task's own errors.
        unsent = re.match("(can't|cannot) (pickle|get local)|could not seriali", str(error), re.I)
        if not (unsent or isinstance(error, pickle.PicklingError)):
            raise
        raise AtrlError(
            "The work cannot be sent to other processes, as it holds something that does not "
            "pickle, such as a lambda or an open file. Use n_jobs=1, or joblib's "
            "'threading' backend."
        ) from error


def run_tasks(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    label: str,
    n_jobs: int | None = 1,
    show: bool | None = None,
    sizes: Sequence[int] | None = None,
) -> list[Any]:
    """Call `function` on each task, through joblib unless there is one job."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise AtrlError("n_jobs must be a number of workers, or -1 for every core.")
    sizes = sizes or [1] * len(tasks)
    results = []
    with working(label, show, sum(sizes)) as progress:
        in_turn = (function(*task) for task in tasks)
        stream = in_turn if n_jobs == 1 else _in_workers(function, tasks, n_jobs)
        for index, result in enumerate(stream):
            results.append(result)
            progress.advance(sizes[index])
    return results


def generator(rng: RandomState) -> np.random.Generator:
    """Turn a user's `rng` into a generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise AtrlError("rng must be None, a non-negative integer or a numpy Generator.") from None


def seeds(rng: RandomState, count: int) -> list[np.random.SeedSequence]:
    """A random stream for each task, so that results do not depend on the workers."""
    return np.random.SeedSequence(generator(rng).integers(2**63, size=2)).spawn(count)
