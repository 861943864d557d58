"""Several sources: a transfer from each, pooled alike from rows and from saved results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from atrl._core.arrays import Array
from atrl._covariance.statistic import LinearCombination
from atrl._errors import AtrlError, DataError, check_choice, concerning, warn
from atrl._fitting.analysis import FittedAnalysis, PooledAnalysis, Quantity
from atrl._fitting.combining import Estimate
from atrl._fitting.heterogeneity import Heterogeneity, RandomEffects
from atrl._fitting.options import HETEROGENEITY, FitOptions, HeterogeneityOption
from atrl._fitting.outcome_facts import pooled_facts
from atrl._fitting.reported import ReportedFit, check_same_model, common_lines, conditions
from atrl._fitting.run import check_covariance, estimate_of, run
from atrl._frames.counts import RowCounts
from atrl._prepare.inputs import Transfers
from atrl._prepare.model import PreparedModel

UNLIKE_ERRORS = 8  # their ratio


def check_number(count: int, heterogeneity: HeterogeneityOption) -> None:
    """Refuse to estimate the variation between too few sources."""
    check_choice("heterogeneity", heterogeneity, HETEROGENEITY)
    if heterogeneity == "random" and count < 3:
        raise AtrlError(
            f"The variation between sources cannot be estimated from {count}; it needs three. "
            'Pass heterogeneity="none", which assumes invariance across all the samples.'
        )


def _check_poolable(name: str, fit: ReportedFit) -> None:
    if fit.fingerprints is None:
        why = (
            "was saved in format version 1, which holds neither each sample's part of the "
            "covariance nor a fingerprint of the target. Fit it again, and save it anew"
        )
    elif fit.pooling is not None:
        why = "is calibrated or already pooled. Pass each source's own plain results"
    elif fit.components is not None:
        why = "uses a measured subsample of the target. Pass plain transfers"
    elif fit.estimate.parts is None:
        why = (
            "has a bootstrap covariance, which is not split between the source and the target. "
            "Fit it with the sandwich or the jackknife"
        )
    else:
        return
    raise DataError(f"The result for {name!r} cannot be pooled: it {why}.")


def _check(fits: Mapping[str, ReportedFit]) -> None:
    for name, fit in fits.items():
        if fit.given:
            raise DataError(
                "External adjustments cannot be pooled, as they share their given effects. Stack "
                "the sources into one frame, and fit that."
            )
        _check_poolable(name, fit)
    check_same_model({f"source {name!r}": fit for name, fit in fits.items()})
    marks = {name: fit.fingerprints for name, fit in fits.items() if fit.fingerprints}
    for (first, ours), (second, theirs) in combinations(marks.items(), 2):
        designs = fits[first].target.design, fits[second].target.design
        if abs(ours.target - theirs.target) > 1e-8 or designs[0] != designs[1]:
            raise DataError(
                f"The results for {first!r} and {second!r} are for different targets, or for "
                "different rows of one. Send every site the same TargetSummary."
            )
        if abs(ours.source - theirs.source) < 1e-10:
            raise DataError(
                f"{first!r} and {second!r} are the same source, which would count twice. Keep one."
            )


def unlike_units(fits: Mapping[str, ReportedFit]) -> list[str]:
    """Warnings about borrowed slopes whose errors, for the sources' sizes, are far apart."""
    first = next(iter(fits.values()))
    errors = np.array([fit.bse * np.sqrt(min(fit.ess, fit.target.used)) for fit in fits.values()])
    names = list(fits)
    return [
        f"The sources {names[own.argmin()]!r} and {names[own.argmax()]!r} may hold {name!r} in "
        f"different units: for their sizes, its standard errors differ {own.max() / own.min():.0f}"
        "-fold. If so, convert it to the same units in every source, and fit again."
        for name, own in zip(first.names, errors.T, strict=True)
        if name in first.borrowed_names
        and "[" not in name
        and own.max() > UNLIKE_ERRORS * own.min()
    ]


def _total(counts: Sequence[RowCounts]) -> RowCounts:
    designs = {own.design for own in counts}
    return RowCounts(
        used=sum(own.used for own in counts),
        incomplete=sum(own.incomplete or 0 for own in counts),
        outside=sum(own.outside or 0 for own in counts),
        unmatched=sum(own.unmatched for own in counts),
        df=sum(own.df for own in counts),
        design=designs.pop() if len(designs) == 1 else "each source has its own",
    )


def _assumption(borrowed: Sequence[str], auxiliary: bool, random: bool) -> str:
    given = f"{conditions(auxiliary)}, the distribution of {', '.join(borrowed)}"
    if random:
        return (
            f"Assumes that the target differs from the sources no more than they differ from each "
            f"other, in one respect: {given}. Standard errors include that variation, but not a "
            "way in which every source is unlike the target."
        )
    return (
        f"Assumes invariance: {given} is the same in the target and in every source. Standard "
        "errors do not cover a failure of this."
    )


def _cautions(fits: Mapping[str, ReportedFit]) -> list[str]:
    """The cautions that every source has, once, and the rest under their source's name."""
    first, *others = fits.values()
    common = [text for text in first.cautions if all(text in fit.cautions for fit in others)]
    own = [(name, c) for name, fit in fits.items() for c in fit.cautions if c not in common]
    return common + [f"Source {name!r}: {text}" for name, text in own]


@dataclass(frozen=True)
class PooledSources(PooledAnalysis):
    """A transfer from each source, with the weights that their coefficients decided."""

    rule: RandomEffects
    heterogeneity: Heterogeneity

    @property
    def weights(self) -> Array:
        """Each source's share of the pooled estimate."""
        return self.heterogeneity.weights

    def estimate(self, quantity: Quantity) -> Estimate:
        """The pooled quantity. A bootstrap draws the target once for all the sources."""
        if self.options.cov_type != "bootstrap":
            return super().estimate(quantity)
        each = [quantity(fit) for fit in self.fits.values()]
        identity = np.eye(len(each[0].value))
        terms = [(a * identity, own) for a, own in zip(self.weights, each, strict=True)]
        options = replace(self.options, use_t=self.rule.use_t, df_resid=self.rule.df_resid)
        return estimate_of(LinearCombination(terms), self.first, options)

    def bootstrapped(self) -> Estimate:
        """The pooled coefficients, with the weights held fixed in every replicate."""
        first = self.first.prepared
        whitened = self.estimate(
            lambda fit: LinearCombination(
                [(first.triangle @ fit.prepared.to_original, fit.coefficients)]
            )
        )
        check_covariance(whitened.root @ whitened.root.T)
        return replace(whitened.contrast(first.to_original), pooling=self.heterogeneity)


def pool(
    fits: Mapping[str, ReportedFit],
    heterogeneity: HeterogeneityOption,
    analyses: Mapping[str, FittedAnalysis] | None,
    bootstrap: FitOptions | None = None,
) -> tuple[ReportedFit, FittedAnalysis | None]:
    """Combine transfers to one target, and keep their analyses if all have their rows."""
    check_number(len(fits), heterogeneity)
    _check(fits)
    each = list(fits.values())
    first = each[0]
    random = heterogeneity == "random"
    sizes = np.array([[fit.rows_used[0], fit.ess] for fit in each])
    source = _total([fit.source for fit in each if fit.source])
    set_by_user = [fit.df_resid for fit in each if fit.df_set_by_user]
    df_resid = float(min(set_by_user or [source.df, first.target.df]))
    borrowed = np.isin(first.names, first.borrowed_names)
    rule = RandomEffects(sizes, borrowed, random, any(fit.use_t for fit in each), df_resid)
    estimate = rule.of_coefficients({name: fit.estimate for name, fit in fits.items()})
    pooling = estimate.pooling
    assert isinstance(pooling, Heterogeneity)
    analysis = None
    if analyses is not None:
        analysis = PooledSources(
            {name: own.first for name, own in analyses.items()},
            bootstrap or next(iter(analyses.values())).options,
            dict(analyses),
            "Source",
            partial(rule.with_weights, pooling.weights),
            rule.of_coefficients,
            rule,
            pooling,
        )
        if bootstrap:
            estimate = analysis.bootstrapped()
            analysis = replace(analysis, options=analysis.options.kept())
    remark = f"for {next(iter(fits))}; the others differ"
    how = "random effects" if random else "no variation between them"
    reported = replace(
        first,
        estimate=estimate,
        df_set_by_user=bool(set_by_user),
        source=source,
        ess=float(1 / (pooling.weights**2 @ (1 / sizes[:, 1]))),
        models=common_lines([fit.models for fit in each], remark)
        | {"Sources": f"{len(fits)}, with {how}"},
        facts=pooled_facts([fit.facts for fit in each]),
        ratio_params=None,
        imputation_params=None,
        cautions=[*_cautions(fits), *estimate.cautions],
        assumption=_assumption(first.borrowed, any(fit.auxiliary for fit in each), random),
        auxiliary=list(dict.fromkeys(term for fit in each for term in fit.auxiliary)),
    )
    return reported, analysis


@dataclass(frozen=True)
class SeveralSources:
    """A transfer from each source, under one encoding."""

    transfers: Transfers
    models: dict[str, PreparedModel]

    @classmethod
    def of(cls, transfers: Transfers, names: Sequence[str]) -> "SeveralSources":
        """Prepare each transfer."""
        models = {}
        for name, source in zip(names, transfers.encoded.sources, strict=True):
            with concerning(f"Source {name!r}"):
                models[name] = transfers.prepare(source)
        return cls(transfers, models)

    @property
    def prepared(self) -> PreparedModel:
        """The first transfer."""
        return next(iter(self.models.values()))

    def fit(self, options: FitOptions) -> tuple[ReportedFit, FittedAnalysis]:
        """Fit each transfer, pool them, and issue any warnings."""
        check_number(len(self.models), options.heterogeneity)
        replace(options, heterogeneity=FitOptions.heterogeneity).check(self.prepared)
        if options.cov_type == "bootstrap" and options.heterogeneity == "random":
            raise AtrlError(
                "The bootstrap resamples people within each source, so it cannot see how the "
                "sources differ from each other. Use the sandwich or the jackknife, or "
                'heterogeneity="none".'
            )
        reported, analysis, doubts = fit_and_pool(self.models, options)
        for doubt in doubts:
            warn(doubt)
        return reported, replace(analysis, transfers=self.transfers)


def fit_and_pool(
    models: Mapping[str, PreparedModel], options: FitOptions
) -> tuple[ReportedFit, FittedAnalysis, list[str]]:
    """The pooled fit, and its warnings. Under the bootstrap, the sandwich decides the weights."""
    bootstrap = options if options.cov_type == "bootstrap" else None
    own = options.for_checks() if bootstrap else options
    done = {}
    for name, prepared in models.items():
        with concerning(f"Source {name!r}"):
            done[name] = run(prepared, own)
    reported, analysis = pool(
        {name: transfer.reported for name, transfer in done.items()},
        options.heterogeneity,
        {name: FittedAnalysis({name: t.fit}, own.kept()) for name, t in done.items()},
        bootstrap,
    )
    assert analysis is not None
    doubts = [f"Source {name!r}: {doubt}" for name, t in done.items() for doubt in t.doubts]
    return reported, analysis, [*doubts, *reported.estimate.cautions]
