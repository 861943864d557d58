"""A whole fit: estimates, covariance, cautions, and the record of them."""

from typing import Any

import numpy as np
import pandas as pd

from atrl._core.arrays import Array, effective_size
from atrl._core.progress import seeds, working
from atrl._covariance.bootstrap import bootstrap
from atrl._covariance.sandwich import sandwich
from atrl._data.assemble import Setup
from atrl._errors import (
    AtrlError,
    DataError,
    EstimationError,
    check_between,
    check_choice,
    check_count,
    warn,
)
from atrl._fitting.auto import choose_imputation
from atrl._fitting.cautions import advice, cautions
from atrl._fitting.crossfit import Folding
from atrl._fitting.describe import describe_models, imputation_params, ratio_params
from atrl._fitting.estimate import Fit, estimate
from atrl._fitting.record import COV_TYPES, Record
from atrl._specs import AutoImputer

DEFAULTS = {"n_boot": 500, "n_folds": 5, "n_repeats": 1}


def _check_options(setup: Setup, cov_type: str, **counts: int) -> None:
    check_choice("cov_type", cov_type, COV_TYPES)
    for name, value in counts.items():
        check_count(name, value, 1 if name == "n_repeats" else 2)
        used = cov_type == "bootstrap" if name == "n_boot" else setup.method.learned
        if value != DEFAULTS[name] and not used:
            needs = 'cov_type="bootstrap"' if name == "n_boot" else "a learner"
            warn(f"{name} has no effect without {needs}.")
    if cov_type == "bootstrap" and setup.method.learned:
        raise AtrlError(
            "The bootstrap is not valid with a learner, since copies of a row would fall in "
            "different folds. Use the sandwich, with n_repeats= to steady it."
        )
    if cov_type == "bootstrap" and setup.study.digest is not None:
        raise DataError(
            "The bootstrap resamples the target's rows, which a TargetSummary lacks. Use "
            "the sandwich."
        )


def _replicate_covariance(replicates: Array) -> tuple[Array, list[str]]:
    good = replicates[np.isfinite(replicates).all(axis=1)]
    failed = len(replicates) - len(good)
    message = (
        f"{failed:,} of {len(replicates):,} bootstrap replicates failed: a rare level was "
        "not drawn, or a model had no solution."
    )
    if len(good) < max(2, len(replicates) / 2):
        raise EstimationError(f"{message} Merge rare levels, or use the sandwich.")
    notes = []
    if failed:
        notes.append(f"{message} The rest may understate the uncertainty.")
    low, high = np.quantile(good, [0.16, 0.84], axis=0)  # two standard deviations apart
    if len(good) >= 100 and (good.std(axis=0) > high - low).any():
        notes.append(
            "A few wild bootstrap replicates dominate the standard errors. Prefer "
            'conf_int(method="percentile"), and see diagnostics() for heavy weights.'
        )
    return np.atleast_2d(np.cov(good.T)), notes


def run(
    setup: Setup,
    cov_type: str,
    n_boot: int,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
    use_t: bool | None,
    df_resid: float | None,
    n_folds: int,
    n_repeats: int,
) -> tuple[Record, Fit]:
    """Fit a model."""
    _check_options(setup, cov_type, n_boot=n_boot, n_folds=n_folds, n_repeats=n_repeats)
    if df_resid is not None:
        check_between("df_resid", df_resid, 0, np.inf)
    streams = seeds(rng, n_repeats) if setup.method.learned else []
    replicates = None
    notes: list[str] = []
    # Unless it is slow, a bar for this stage would only flicker.
    with working("Fitting", False if progress is False else None):
        if isinstance(setup.method.imputer, AutoImputer):
            setup = choose_imputation(setup)
        fit = estimate(setup, Folding(n_folds, streams, n_jobs, progress))
        if cov_type == "sandwich":
            covariance = np.mean([sandwich(s).sum(axis=0) for s in fit.solutions], axis=0)
    names, study = setup.regression.design.names, setup.study
    if cov_type == "bootstrap":
        draws = bootstrap(fit.solutions[0], n_boot, rng, n_jobs, progress)
        covariance, notes = _replicate_covariance(draws)
        replicates = pd.DataFrame(draws @ fit.original(np.eye(len(names))).T, columns=names)
    if not np.isfinite(covariance).all() or not np.diag(covariance).all():
        raise EstimationError(
            "The covariance cannot be estimated: the fit is exact, or rests on a few rows "
            "with extreme values or weights. Check the data, or use fewer terms."
        )
    params, root = fit.pooled(fit.solutions, covariance)
    notes += cautions(fit, np.linalg.norm(root, axis=1))
    for note in notes:
        warn(note)
    surveyed = any(tally.design for tally in study.tallies)
    record = Record(
        estimator=setup.method.estimator,
        family=setup.method.family,
        formula=study.formulas.text,
        outcome=study.formulas.outcome,
        borrowed=[str(name) for name in study.formulas.unmeasured],
        names=names,
        terms=setup.regression.design.terms,
        params=params,
        root=root,
        cov_type=cov_type,
        use_t=bool(surveyed or df_resid is not None if use_t is None else use_t),
        df_resid=float(df_resid or min(tally.df for tally in study.tallies)),
        df_set_by_user=df_resid is not None,
        replicates=replicates,
        source=study.tallies[0],
        target=study.tallies[1],
        target_summarised=study.digest is not None,
        ess=effective_size(fit.source_weights),
        models=describe_models(fit),
        ratio_params=ratio_params(fit),
        imputation_params=imputation_params(fit),
        cautions=[*study.notes, *notes, *advice(fit)],
    )
    return record, fit
