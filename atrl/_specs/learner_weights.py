"""Find how a learner takes sampling weights, or refuse one that would ignore them."""

import inspect

from atrl._errors import AtrlError, require
from atrl._specs.learners import Learner

WEIGHT = "sample_weight"


def _is_named(learner: Learner) -> bool:
    return bool(require("sklearn.utils.validation", "learn").has_fit_parameter(learner, WEIGHT))


def _members(learner: Learner) -> list[Learner]:
    """The estimators that a meta-estimator fits."""
    members = [member for _, member in getattr(learner, "estimators", [])]
    members += [getattr(learner, n, None) for n in ("estimator", "regressor", "final_estimator")]
    return [member for member in members if hasattr(member, "fit")]


def _ignored(learner: Learner) -> AtrlError:
    return AtrlError(
        f"{type(learner).__name__} does not take sample_weight, so it would ignore the "
        "survey weights. Choose a learner that does."
    )


def weight_keyword(learner: Learner) -> str:
    """Name the argument of ``fit`` by which weights reach the estimators that predict."""
    routed = require("sklearn", "learn").get_config()["enable_metadata_routing"]
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        keyword = weight_keyword(last)
        return WEIGHT if routed else f"{name}__{keyword}"
    named = _is_named(learner)
    if not getattr(learner.fit, "__module__", "").startswith("sklearn."):
        # Another library's **kwargs may swallow the weights, unless it says that it routes them.
        routing = require("sklearn.utils.metadata_routing", "learn").get_routing_for_object
        if named or (routed and routing(learner).consumes("fit", [WEIGHT])):
            return WEIGHT
        raise _ignored(learner)
    if named and isinstance(learner, require("sklearn.ensemble", "learn").BaseEnsemble):
        return WEIGHT  # bagging and boosting resample by weight, or else refuse
    if not named and inspect.getfullargspec(inspect.unwrap(learner.fit)).varkw is None:
        raise _ignored(learner)
    keywords = [(member, weight_keyword(member)) for member in _members(learner)]
    if routed or not keywords:
        return WEIGHT
    several = hasattr(learner, "estimators")
    if not named and not several:
        return keywords[0][1]  # a search or a wrapper hands on whatever it is given
    for member, keyword in keywords:
        if keyword != WEIGHT or not (several or _is_named(member)):
            outer = type(learner).__name__
            raise AtrlError(
                f"{outer} cannot pass the survey weights to its {type(member).__name__}. Give "
                f"it a plain estimator and put any other steps first, as in make_pipeline("
                f"StandardScaler(), {outer}(...)), or use scikit-learn's metadata routing."
            )
    return WEIGHT
