"""Answers to habits from statsmodels that do not carry over: why not, and what to use."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import ParamSpec, TypeVar

from atrl._errors import AtrlError

P = ParamSpec("P")
T = TypeVar("T")

_CLUSTERS = 'pass atrl.SurveyDesign(psu="column") as source_design= or target_design='
_WEIGHTS = 'pass atrl.SurveyDesign(weights="column") as source_design= or target_design='
_ROBUST = "The default, 'sandwich', is already robust to unequal variances, as HC0 and HC1 are."
_COV_TYPES = {
    "cluster": f"For cluster-robust errors, {_CLUSTERS} in from_formula.",
    "hc0": _ROBUST,
    "hc1": _ROBUST,
    "robust": _ROBUST,
    "hc2": "For errors that allow for leverage, use 'jackknife'.",
    "hc3": "For errors that allow for leverage, use 'jackknife'.",
    "nonrobust": "Model-based errors would ignore the borrowing. Use the default, 'sandwich'.",
    "replicate": "Name the replicate weights in a SurveyDesign, and they are used by default.",
}
_ARGUMENTS = {
    "data": "There are two frames: pass them as source and target.",
    "weights": f"For sampling weights, {_WEIGHTS}.",
    "var_weights": f"For sampling weights, {_WEIGHTS}. Errors are robust without variance weights.",
    "freq_weights": (
        "A row cannot stand for several people: repeat it, as with data.loc[data.index.repeat"
        f'(data["count"])]. For sampling weights, {_WEIGHTS}.'
    ),
    "groups": f"For cluster-robust errors, {_CLUSTERS}.",
    "cov_kwds": f"For cluster-robust errors, {_CLUSTERS} in from_formula.",
    "status": "Write the outcome as Surv(time, event).",
    "entry": "Write the outcome as Surv(entry, exit, event).",
    "strata": "Add strata(column) to a Cox formula; a survey's strata go in a SurveyDesign.",
    "ties": "Tied times are always handled by Breslow's method.",
    "disp": "Nothing is printed, so leave it out. progress= sets the progress bar.",
    "method": "There is one solver, which runs to convergence, so leave it out.",
    "maxiter": "The solver runs to convergence or says why it cannot, so leave it out.",
    "start_params": "The solver finds its own start, so leave it out.",
    "random_state": "It is spelled rng=.",
    "seed": "It is spelled rng=.",
    **dict.fromkeys(
        ["which", "linear", "pred_type"],
        "Predictions are means. For the linear predictor, apply the link to them, as with np.log.",
    ),
    **dict.fromkeys(
        ["average", "agg_weights"], "For a mean prediction over the target, use margins()."
    ),
    **dict.fromkeys(
        ["xname", "yname", "title", "slim"],
        "For a table with your own names, use atrl.compare([results], labels=...).",
    ),
    **dict.fromkeys(
        ["cov_p", "invcov", "df_constraints", "scale"],
        "The fit's own covariance is used. For another, fit again with cov_type=.",
    ),
    **dict.fromkeys(
        ["column", "r_matrix", "other"],
        "Index the table that it returns or, for a contrast's error, use t_test().",
    ),
    "transform": "New rows always go through the formula: give its columns as they were measured.",
    "obs": "Intervals are for the mean. No residual variance is estimated for one person's.",
    "fname": "It is spelled path=.",
    "row_labels": "The result has the index of the new data.",
    "remove_data": "The file never holds rows, so leave it out.",
}
_PER_ROW = (
    "The target's rows lack the borrowed covariate, so they have no fitted value or residual. "
    "Use predict(newdata) with values of it, margins() for averages, or diagnostics()."
)
_LIKELIHOOD = (
    "The estimate solves an equation and maximises no likelihood. To compare nested models, use "
    "wald_test() or wald_test_terms()."
)
_ATTRIBUTES = {
    **dict.fromkeys(["resid", "resid_response", "resid_pearson", "resid_deviance"], _PER_ROW),
    **dict.fromkeys(["fittedvalues", "mu", "get_influence", "outlier_test"], _PER_ROW),
    **dict.fromkeys(["rsquared", "rsquared_adj", "ssr", "mse_resid", "scale"], _PER_ROW),
    **dict.fromkeys(["llf", "llnull", "llr", "llr_pvalue", "aic", "bic"], _LIKELIHOOD),
    **dict.fromkeys(["deviance", "pearson_chi2", "prsquared", "pseudo_rsquared"], _LIKELIHOOD),
    **dict.fromkeys(["compare_lr_test", "compare_f_test", "fvalue", "f_pvalue"], _LIKELIHOOD),
    "get_robustcov_results": f"Errors are robust already. For clusters, {_CLUSTERS}.",
    "summary2": "Use summary(), or summary_frame() for the numbers.",
    "remove_data": "Use save(), whose file holds no rows.",
}


def check_cov_type(cov_type: object) -> None:
    """Answer a covariance type that is statsmodels' and not ours."""
    if isinstance(cov_type, str) and cov_type.lower() in _COV_TYPES:
        raise AtrlError(f"cov_type cannot be {cov_type!r} here. {_COV_TYPES[cov_type.lower()]}")


class UnknownArgumentError(AtrlError, TypeError):
    """A keyword is not one of the function's."""


def refuse_keywords(function: str, keywords: Mapping[str, object]) -> None:
    """Refuse keywords that a function does not have, saying what to use where that is known."""
    for name in keywords:
        advice = _ARGUMENTS.get(name, "Check its spelling.")
        raise UnknownArgumentError(f"{function}() has no argument {name!r}. {advice}")


def answers_habits(method: Callable[P, T]) -> Callable[P, T]:
    """Make a method that statsmodels also has explain the keywords that it lacks."""
    known = inspect.signature(method).parameters
    places = sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in known.values())

    @wraps(method)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        refuse_keywords(method.__name__, {k: v for k, v in keywords.items() if k not in known})
        if len(args) > places:
            raise UnknownArgumentError(
                f"{method.__name__}() does not take statsmodels' arguments in their order. Pass "
                "them by name."
            )
        return method(*args, **keywords)

    return checked


def no_attribute(name: str) -> AttributeError:
    """Explain an attribute that results do not have."""
    return AttributeError(f"atrl's results have no {name!r}. {_ATTRIBUTES.get(name, '')}".strip())
