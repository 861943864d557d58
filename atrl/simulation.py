"""The simulation of Zhao and Wang's paper.

In every configuration ``y ~ N(0, 1)`` and ``z ~ N(0, 4)``, and the regression is
``y ~ x + z``. The default imputation model is right in I and III, and the default density
ratio in I and II.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._core.progress import RandomState, generator, run_tasks, seeds
from atrl._errors import (
    AtrlError,
    AtrlWarning,
    EstimationError,
    OverlapError,
    check_between,
    check_choice,
    check_count,
)
from atrl._models import DR, IMP, IW

__all__ = ["make_data", "run_study", "true_params"]

_Configuration = Literal["I", "II", "III", "IV"]
_CONFIGURATIONS = get_args(_Configuration)
_NAMES = ["Intercept", "x", "z"]
_NOISE = 0.2


def _mean_of_x(configuration: _Configuration, y: Array, z: Array) -> Array:
    if configuration in ("I", "III"):
        return -1 + y - 2 * z
    return -1 + y - 4 * z + 0.5 * y * z


def _chance_of_source(configuration: _Configuration, y: Array, z: Array) -> Array:
    log_odds = -0.6 * y - 0.5 * z + (1 if configuration in ("I", "II") else 2.2 - y * z)
    return (1 + np.tanh(log_odds / 2)) / 2


def make_data(
    configuration: _Configuration = "I",
    size: int = 2000,
    rng: RandomState = None,
    *,
    masked: bool = True,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw a source and a target.

    Parameters
    ----------
    configuration : {"I", "II", "III", "IV"}
        II has a wrong default imputation model, III a wrong density ratio, IV both.
    size : int
        Rows in both samples together. About a quarter to a third are the target's.
    rng : int or numpy.random.Generator, optional
        The source of randomness.
    masked : bool
        Whether the target's ``x`` is NaN. Pass False for a benchmark.

    Returns
    -------
    source, target : DataFrame
        With columns ``y``, ``x`` and ``z``.

    Examples
    --------
    >>> import atrl
    >>> source, target = atrl.simulation.make_data("I", rng=0)
    >>> atrl.DR.from_formula("y ~ x + z", source, target).fit().params.round(2)
    Intercept    0.97
    x            0.97
    z            1.94
    dtype: float64
    """
    check_choice("configuration", configuration, _CONFIGURATIONS)
    check_count("size", size, 2)
    rng = generator(rng)
    y = rng.normal(size=size)
    z = rng.normal(scale=2, size=size)
    x = _mean_of_x(configuration, y, z) + rng.normal(scale=_NOISE, size=size)
    is_source = rng.random(size) < _chance_of_source(configuration, y, z)
    data = pd.DataFrame({"y": y, "x": np.where(is_source | (not masked), x, np.nan), "z": z})
    return data[is_source].reset_index(drop=True), data[~is_source].reset_index(drop=True)


def true_params(configuration: _Configuration) -> pd.Series:
    """Compute the target's coefficients, by quadrature.

    Parameters
    ----------
    configuration : {"I", "II", "III", "IV"}
        As in `make_data`.

    Returns
    -------
    Series
        The intercept, the coefficient of ``x`` (the paper's beta) and of ``z`` (theta).

    Examples
    --------
    >>> import atrl
    >>> atrl.simulation.true_params("I").round(2)
    Intercept    0.98
    x            0.96
    z            1.92
    dtype: float64
    """
    check_choice("configuration", configuration, _CONFIGURATIONS)
    y, half_z = (grid.ravel() for grid in np.meshgrid(*[np.linspace(-8, 8, 321)] * 2))
    z = 2 * half_z
    mass = np.exp(-(y**2 + half_z**2) / 2) * (1 - _chance_of_source(configuration, y, z))
    design = np.array([np.ones_like(y), _mean_of_x(configuration, y, z), z])
    moments = (design * mass) @ design.T + np.diag([0, _NOISE**2 * mass.sum(), 0])
    return pd.Series(np.linalg.solve(moments, design @ (mass * y)), _NAMES)


def _default(model: Any, source: pd.DataFrame, target: pd.DataFrame, rng: RandomState) -> Any:
    return model.from_formula("y ~ x + z", source, target).fit()


def _draw(
    configuration: _Configuration,
    size: int,
    estimators: list[Callable[..., Any]],
    alpha: float,
    seed: np.random.SeedSequence,
) -> Array:
    """Each estimator's (3, 4) estimates, errors and interval ends on one data set."""
    rng = np.random.default_rng(seed)
    source, target = make_data(configuration, size, rng)
    own_seed = int(rng.integers(2**63))
    result = np.full((len(estimators), 3, 4), np.nan)
    for out, estimator in zip(result, estimators, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AtrlWarning)  # a doubtful fit counts like any other
            try:
                fit = estimator(source, target, own_seed)
            except (OverlapError, EstimationError):
                continue
        order = fit.params.index.get_indexer(_NAMES)
        if (order < 0).any():
            raise AtrlError("Each estimator must fit the formula 'y ~ x + z'.")
        out[:] = np.column_stack([fit.params, fit.bse, fit.conf_int(alpha)])[order]
    return result


def _performance(draws: Array, truth: float) -> dict[str, float]:
    """Summarise (draws, 4) results, with each figure's Monte Carlo standard error."""
    good = draws[~np.isnan(draws[:, 0])]
    errors = good[:, 0] - truth
    covered = (good[:, 2] <= truth) & (truth <= good[:, 3])
    row = {"true": truth}
    figures = {
        "bias": errors,
        "rmse": errors**2,
        "mean_se": good[:, 1],
        "coverage": covered,
    }
    for name, values in figures.items():
        series = pd.Series(values, dtype=float)
        row[name] = series.mean()
        row[f"{name}_mcse"] = series.sem()
    row["rmse"] = np.sqrt(row["rmse"])
    row["rmse_mcse"] /= 2 * row["rmse"]
    return row | {"failed": len(draws) - len(good)}


def run_study(
    configuration: _Configuration,
    *,
    estimators: Mapping[str, Callable[..., Any]] | None = None,
    size: int = 2000,
    n_draws: int = 500,
    alpha: float = 0.05,
    rng: RandomState = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Measure estimators over repeated draws.

    Parameters
    ----------
    configuration : {"I", "II", "III", "IV"}
        As in `make_data`.
    estimators : dict, optional
        Functions by name. Each takes the source, the target and an integer seed, and
        returns a fit of ``"y ~ x + z"``. By default `~atrl.IW`, `~atrl.IMP` and `~atrl.DR`,
        with the sandwich.
    size : int
        Rows in both samples together.
    n_draws : int
        The number of data sets. Every estimator sees the same ones.
    alpha : float
        Intervals have level ``1 - alpha``.
    rng : int or numpy.random.Generator, optional
        The source of randomness.
    n_jobs : int
        joblib workers. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds.

    Returns
    -------
    DataFrame
        By estimator and coefficient: ``true``, ``bias``, ``rmse``, ``mean_se`` and
        ``coverage``, each figure's Monte Carlo standard error in a column ending
        ``_mcse``, and the number of draws that ``failed`` with no solution, which the
        figures leave out.

    Examples
    --------
    >>> import atrl
    >>> study = atrl.simulation.run_study("III", n_draws=20, rng=0, progress=False)
    >>> study[["rmse", "mean_se"]].xs("z", level="term").round(3)
                rmse  mean_se
    estimator
    IW         0.053    0.025
    IMP        0.008    0.012
    DR         0.028    0.023
    """
    truth = true_params(configuration)
    check_count("n_draws", n_draws, 2)
    check_between("alpha", alpha, 0, 1)
    if estimators is None:
        estimators = {model.__name__: partial(_default, model) for model in (IW, IMP, DR)}
    if not isinstance(estimators, Mapping) or not all(map(callable, estimators.values())):
        raise AtrlError("estimators must be a dict of functions of (source, target, rng).")
    tasks = [(configuration, size, [*estimators.values()], alpha, s) for s in seeds(rng, n_draws)]
    draws = np.array(run_tasks(_draw, tasks, f"Configuration {configuration}", n_jobs, progress))
    rows = [
        _performance(draws[:, i, j], value)
        for i in range(len(estimators))
        for j, value in enumerate(truth)
    ]
    index = pd.MultiIndex.from_product([list(estimators), _NAMES], names=["estimator", "term"])
    return pd.DataFrame(rows, index)
