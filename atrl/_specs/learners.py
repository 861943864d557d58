"""Call a scikit-learn estimator: cloned, seeded, and with its failures explained."""

import copy
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import EstimationError, listing, require

Learner = Any  # a scikit-learn estimator; that package is optional
Method = Literal["predict", "predict_proba"]

_GLOBAL_STATE = threading.RLock()
_NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(e[-+]?\d+)?")


class LearnerError(EstimationError):
    """A learner could not be fitted, or its predictions cannot be used."""


def name_of(learner: Learner) -> str:
    """Name a learner by its classes alone: its settings could hold data."""
    steps = [step for _, step in getattr(learner, "steps", [(None, learner)])]
    return " > ".join(type(step).__name__ for step in steps)


def offers(learner: Learner, method: str) -> bool:
    """Whether a learner will have a method. A stack shows some only once it is fitted."""
    if hasattr(learner, method):
        return True
    if not hasattr(type(learner), method):
        return False
    if getattr(learner, "steps", None):
        return offers(learner.steps[-1][1], method)
    if hasattr(learner, "final_estimator"):
        return learner.final_estimator is None or offers(learner.final_estimator, method)
    return offers(getattr(learner, "estimator", None), method)


def _seed(part: object, seed: int) -> None:
    """Seed whatever is unseeded: estimators, their splitters, and the candidates in a grid."""
    if isinstance(part, dict):
        part = list(part.values())
    if isinstance(part, list | tuple):
        for item in part:
            _seed(item, seed)
    elif isinstance(part, type):
        return
    elif hasattr(part, "get_params") and hasattr(part, "set_params"):
        params = part.get_params()
        unseeded = [k for k, v in params.items() if k.endswith("random_state") and v is None]
        part.set_params(**dict.fromkeys(unseeded, seed))
        _seed(part.get_params(deep=False), seed)
    # Splitters have no parameters to set, and SVR has a seed that is not among its own.
    attributes = getattr(part, "__dict__", {})
    if "random_state" in attributes and attributes["random_state"] is None:
        attributes["random_state"] = seed


def global_state() -> tuple[Any, ...]:
    """The state of numpy's global generator."""
    return tuple(np.random.get_state())  # noqa: NPY002


def _moved_from(before: tuple[Any, ...]) -> bool:
    return not all(map(np.array_equal, before, global_state()))


@contextmanager
def global_seed(seed: int, restore: tuple[Any, ...]) -> Iterator[None]:
    """Seed numpy's global generator for a while, for a learner that has no other."""
    with _GLOBAL_STATE:
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(restore)  # noqa: NPY002


def _reason(error: Exception) -> str:
    """Quote another library's error without its numbers, which could be someone's values."""
    lines = str(error).strip().splitlines() or [""]
    # A search lists its candidates' tracebacks, and ends with the cause.
    text = lines[-1] if "Traceback" in str(error) else " ".join(lines)
    return f"{type(error).__name__}: {_NUMBER.sub('#', text)[:400].rstrip('. ')}"


@dataclass(frozen=True)
class LearnerCall:
    """What is the same in every fold."""

    learner: Learner
    method: Method
    table: Array  # (rows, features)
    names: list[str]
    weights: dict[str, Array]  # by the keyword that takes them; empty if they are equal
    seed: int

    def __call__(self, values: Array, train: Array, test: Array) -> tuple[Array, bool]:
        """Fit to the training rows' values, and predict the test rows.

        Also tell whether numpy's global generator was drawn from.
        """
        before = global_state()
        errors = []
        # No object serves both X[:, 0] and X["age"], and a learner does not say which it uses.
        for named in (False, True):
            try:
                predictions = self._attempt(values, train, test, named)
            except MemoryError:
                raise
            except Exception as error:
                errors.append(error)
            else:
                return self._checked(predictions, values, len(test)), _moved_from(before)
        plain, labelled = map(_reason, errors)
        second = "" if plain == labelled else f" Given named columns instead: {labelled}."
        raise LearnerError(
            f"{name_of(self.learner)} failed on a fold of {len(train):,} rows with the features "
            f"{listing(self.names)}. {plain}.{second} Change its settings, or use another learner."
        ) from errors[0]

    def _attempt(self, values: Array, train: Array, test: Array, named: bool) -> Array:
        def features(rows: Array) -> Array | pd.DataFrame:
            return pd.DataFrame(self.table[rows], columns=self.names) if named else self.table[rows]

        # A frozen estimator is its own clone, and must not be seeded in place.
        model = copy.deepcopy(require("sklearn.base", "learn").clone(self.learner))
        _seed(model, self.seed)
        weights = {keyword: weights[train] for keyword, weights in self.weights.items()}
        model.fit(features(train), values.copy(), **weights)
        return np.asarray(getattr(model, self.method)(features(test)), dtype=float)

    def _checked(self, predictions: Array, values: Array, rows: int) -> Array:
        name = name_of(self.learner)
        shape = (rows, int(values.max()) + 1) if self.method == "predict_proba" else (rows,)
        if predictions.shape not in (shape, (*shape, 1)):
            raise LearnerError(
                f"{name}.{self.method} gave an array of shape {predictions.shape}, where "
                f"{shape} is needed. Try another learner."
            )
        if not np.isfinite(predictions).all():
            raise LearnerError(f"{name} predicted NaN or infinity. Try another learner.")
        if self.method == "predict_proba" and (
            predictions.min() < 0 or not np.allclose(predictions.sum(axis=1), 1, atol=1e-3)
        ):
            raise LearnerError(
                f"{name} predicted probabilities that are negative or do not add up to 1. "
                "Try another learner."
            )
        return predictions.reshape(shape)
