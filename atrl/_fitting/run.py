"""A whole fit: estimates, covariance, cautions, and the report of them."""

import numpy as np
import pandas as pd

from atrl._core.arrays import effective_size
from atrl._core.progress import working
from atrl._covariance import ESTIMATORS
from atrl._errors import EstimationError, warn
from atrl._fitting.cautions import advice, cautions
from atrl._fitting.describe import describe_models, imputation_params, ratio_params
from atrl._fitting.estimate import FittedModel, estimate
from atrl._fitting.options import FitOptions
from atrl._fitting.reported import ReportedFit
from atrl._prepare.model import PreparedModel


def run(prepared: PreparedModel, options: FitOptions) -> tuple[ReportedFit, FittedModel]:
    """Fit a model."""
    options.check(prepared)
    choices = prepared.choices
    # Unless it is slow, a bar for this stage would only flicker.
    with working("Fitting", False if options.progress is False else None):
        if choices.imputer is not None:
            prepared = choices.imputer.with_chosen_terms(prepared)
        fit = estimate(prepared, options.cross_fitting(prepared))
        coefficients = fit.coefficients
        covariance = ESTIMATORS[options.cov_type](coefficients, options.resampling)
    if not np.isfinite(covariance.matrix).all() or not np.diag(covariance.matrix).all():
        raise EstimationError(
            "The covariance cannot be estimated: the fit is exact, or rests on a few rows "
            "with extreme values or weights. Check the data, or use fewer terms."
        )
    names = prepared.design.names
    root = fit.named_root(covariance.matrix + coefficients.spread)
    replicates = None
    if covariance.replicates is not None:
        replicates = pd.DataFrame(covariance.replicates @ prepared.to_original.T, columns=names)
    notes = [*covariance.cautions, *cautions(fit, np.linalg.norm(root, axis=1))]
    for note in notes:
        warn(note)
    encoded = prepared.encoded
    counts = [sample.counts for sample in encoded.samples]
    by_default = any(c.design for c in counts) or options.df_resid is not None
    reported = ReportedFit(
        estimator=choices.estimator,
        family=choices.family,
        formula=encoded.formulas.text,
        outcome=encoded.formulas.outcome,
        borrowed=[str(name) for name in encoded.formulas.unmeasured],
        names=names,
        terms=prepared.design.terms,
        params=prepared.original(coefficients.value),
        root=root,
        cov_type=options.cov_type,
        use_t=bool(by_default if options.use_t is None else options.use_t),
        df_resid=float(options.df_resid or min(c.df for c in counts)),
        df_set_by_user=options.df_resid is not None,
        replicates=replicates,
        source=encoded.source.counts,
        target=encoded.target.counts,
        target_summarised=encoded.moments is not None,
        ess=effective_size(fit.source_weights),
        models=describe_models(fit),
        ratio_params=ratio_params(fit),
        imputation_params=imputation_params(fit),
        cautions=[*encoded.notes, *notes, *advice(fit)],
    )
    return reported, fit
