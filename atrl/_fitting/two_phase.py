"""The target's own estimate from its measured subsample, and its combination with a source's.

Let d be the transfer estimate less the own one, in the k coefficients that involve x. With V
its covariance, C its covariance with the own estimate and ``Q = d' V^-1 d``::

    b = own - lambda C V^-1 d,        lambda = 0, 1 / (1 + Q / k) or 1

Any other quantity is evaluated at b, and averaged over the target as the own estimate is.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from atrl._core.arrays import Array, matrix_root, wald_statistic
from atrl._covariance.statistic import LinearCombination, Statistic
from atrl._errors import AtrlError, concerning, counted, warn
from atrl._fitting.analysis import Change, FittedAnalysis, Quantity
from atrl._fitting.cautions import cautions
from atrl._fitting.combining import Estimate
from atrl._fitting.describe import auxiliary_names, describe_models
from atrl._fitting.estimate import FittedModel
from atrl._fitting.options import FitOptions
from atrl._fitting.reported import ReportedFit
from atrl._fitting.run import (
    Transfer,
    check_covariance,
    coefficients_of,
    estimate_of,
    fit_with_choices,
    report,
    run,
)
from atrl._formula.formulas import NuisanceFormula
from atrl._prepare.inputs import Transfers
from atrl._prepare.model import Estimator, PreparedModel
from atrl._prepare.subsample import Borrow, MeasuredRows, Subsample, check_outcome_classes
from atrl._specs.ratios import Tilting

OWN = "With the measured rows as the source"
CONSTANT = NuisanceFormula(((),), ours=True)
_BORROWING = {
    "none": "The source is only compared with it.",
    "adaptive": (
        "Invariance is not needed: the source counts for less the more it disagrees, and the "
        "standard errors are the subsample's own. A source that is off by about two standard "
        "errors can still lower the coverage of a 95% interval to about 91%."
    ),
    "full": (
        "Also assumes invariance: given the outcome and the shared variables, the distribution is "
        "the same in the source. Standard errors do not cover a failure of this."
    ),
}


def _assumption(spec: Subsample, borrowed: list[str]) -> str:
    rule = "nothing beyond the outcome and the other variables of the nuisance models"
    if spec.probability is not None:
        rule = f"the probabilities in {spec.probability}, or on {rule}"
    return f"Assumes that who had {', '.join(borrowed)} measured depends on {rule}."


def _columns(**estimates: tuple[Array, Array]) -> dict[str, Array]:
    return {
        title: values
        for name, (params, root) in estimates.items()
        for title, values in ((name, params), (f"{name} std err", np.linalg.norm(root, axis=1)))
    }


@dataclass(frozen=True)
class _AtCoefficients(FittedModel):
    """A fit whose quantities are evaluated at other coefficients than its own."""

    given: Statistic

    @property
    def coefficients(self) -> Statistic:  # type: ignore[override]
        """Those coefficients, whitened."""
        return self.given


class _Combination(NamedTuple):
    """The own and the source's estimates, and what is made of the two."""

    fit: FittedModel  # the own one, at the combined coefficients
    estimate: Estimate
    alone: list[tuple[Array, Array]]  # each estimate, with a root of its covariance
    q: float
    k: int
    share: float  # lambda


def _combine(
    own: FittedModel, transfer: FittedModel, borrow: Borrow, options: FitOptions
) -> _Combination:
    """Stack both estimates in the own one's whitened coordinates, and apply the formula above."""
    prepared = own.prepared
    back = prepared.to_original
    first, second = np.hsplit(np.eye(2 * len(back)), 2)
    second = second @ prepared.triangle @ transfer.prepared.to_original
    joint = LinearCombination([(first, own.coefficients), (second, transfer.coefficients)])
    covariance = options.covariance(joint, prepared)
    check_covariance(covariance.matrix)
    root = matrix_root(covariance.matrix)

    borrowed = np.linalg.qr(back[np.isin(prepared.design.names, prepared.borrowed)].T)[0].T
    to_d = np.hstack([-borrowed, borrowed])
    q, k = wald_statistic(to_d @ joint.value, to_d @ root), len(to_d)
    share = {"none": 0, "adaptive": 1 / (1 + q / k), "full": 1}[borrow]
    with_d = covariance.matrix @ to_d.T
    correction = first.T @ with_d @ np.linalg.solve(to_d @ with_d, to_d)
    params = (first.T - share * correction) @ joint.value
    # Only full borrowing counts the source's part in the errors.
    errors = first.T - (borrow == "full") * correction
    constant = params - errors @ joint.value
    combined = replace(
        covariance,
        matrix=errors @ covariance.matrix @ errors.T,
        by_sample={},
        replicates=None if (r := covariance.replicates) is None else constant + r @ errors.T,
    )
    estimate = replace(coefficients_of(own, options, combined), value=back @ params)
    fit = _AtCoefficients(
        **{field.name: getattr(own, field.name) for field in fields(own)},
        given=LinearCombination([(errors, joint)], constant),
    )
    pairs = zip(np.split(joint.value, 2), np.split(root, 2), strict=True)
    return _Combination(fit, estimate, [(back @ v, back @ r) for v, r in pairs], q, k, share)


@dataclass(frozen=True)
class FittedSubsample(FittedAnalysis):
    """The transfer from the measured rows, and any from a source."""

    borrow: Borrow
    combined: FittedModel

    def estimate(self, quantity: Quantity) -> Estimate:
        """The quantity at the combined coefficients."""
        return estimate_of(quantity(self.combined), self.combined, self.options)

    @property
    def borrowing(self) -> list[FittedModel]:
        """The source's transfer if it is borrowed from, and otherwise the own one."""
        source, target = (sample.counts.used for sample in self.first.encoded.samples)
        if source == target:
            raise AtrlError("Every row was measured, so there is no assumption to depart from.")
        return [self.first if self.borrow == "none" else self.fits["source"]]

    def coefficients_after(self, change: Change) -> Estimate:
        """The combination, with its share of borrowing found anew."""
        if self.borrow == "none":
            return super().coefficients_after(change)
        changed = change(self.fits["source"])
        return _combine(self.first, changed, self.borrow, self.options.for_checks()).estimate

    def sources(self, what: str) -> dict[str, FittedModel]:
        """The transfer from the source."""
        if "source" not in self.fits:
            raise AtrlError(
                f"{what} checks invariance between two studies, which a fit without a source does "
                "not assume. Use sensitivity() for a subsample that is not like the other rows."
            )
        return {"source": self.fits["source"]}


@dataclass(frozen=True)
class WithSubsample:
    """The transfer from the target's measured rows to all of them, and any from a source."""

    spec: Subsample
    prepared: PreparedModel
    from_source: PreparedModel | None
    partly: int  # rows that have only some of the variables
    estimator: Estimator

    @classmethod
    def of(cls, transfers: Transfers, spec: Subsample, rows: MeasuredRows) -> "WithSubsample":
        """Prepare both transfers. The measured rows are the last of the encoded sources."""
        encoded = transfers.encoded
        *sources, measured = encoded.sources
        if spec.borrow == "full" and not sources:
            raise AtrlError('borrow="full" needs a source. Pass one, or leave borrow out.')
        y = encoded.values[encoded.formulas.outcome][0]
        check_outcome_classes(y[encoded.in_target], y[measured.at], encoded.formulas.outcome)
        estimator = transfers.choices.estimator
        if measured.counts.used == encoded.target.counts.used:
            # With nothing to impute or to weight, the equation is the observed rows' own.
            choices = replace(
                transfers.choices, ratio=Tilting(None), imputer=None, chooses_auxiliaries=False
            )
            formulas = replace(encoded.formulas, sides=encoded.formulas.sides | {"ratio": CONSTANT})
            encoding = replace(encoded.encoding, formulas=formulas)
            transfers = Transfers(replace(encoded, encoding=encoding), choices)
            sources = []
        with concerning(OWN):
            own = transfers.prepare(measured)
        from_source = transfers.prepare(sources[0]) if sources else None
        partly = int(encoded.target.people @ encoded.target.own(rows.partly))
        return cls(spec, own, from_source, partly, estimator)

    def _own_report(self, own: Transfer) -> ReportedFit:
        reported = own.reported
        encoded = own.fit.encoded
        measured = encoded.source.counts.used
        facts = {"Target rows measured": f"{measured:,}"}
        if self.partly:
            facts["Partly, so unmeasured"] = f"{self.partly:,}"
        assumption = _assumption(self.spec, reported.borrowed)
        if measured == encoded.target.counts.used:
            assumption = "Every row was measured, so this is the target's own robust regression."
        known = {"Probabilities": self.spec.probability} if self.spec.probability else {}
        columns = _columns(Subsample=(reported.params, reported.root))
        return replace(
            reported,
            estimator=self.estimator,
            source=None,
            models=reported.models | known,
            facts=facts | {k: v for k, v in reported.facts.items() if not k.startswith("Source")},
            cautions=[f"{OWN}: {c}" if c in own.doubts else c for c in reported.cautions],
            assumption=assumption,
            estimate=replace(reported.estimate, parts=None),
            components=pd.DataFrame(columns, reported.names),
        )

    def fit(self, options: FitOptions) -> tuple[ReportedFit, FittedAnalysis]:
        """Fit it, and issue its warnings."""
        options.check(self.prepared)
        if self.from_source is not None:
            return self._with_source(self.from_source, options)
        with concerning(OWN):
            own = run(self.prepared, options)
        for doubt in own.doubts:
            warn(f"{OWN}: {doubt}")
        analysis = FittedSubsample({"subsample": own.fit}, options.kept(), "none", own.fit)
        return self._own_report(own), analysis

    def _with_source(
        self, prepared: PreparedModel, options: FitOptions
    ) -> tuple[ReportedFit, FittedAnalysis]:
        with concerning(OWN):
            own = fit_with_choices(self.prepared, options, lambda fit: fit)
        with concerning("From the source, which source=None would leave out"):
            transfer = fit_with_choices(prepared, options, lambda fit: fit)
        counts = transfer.encoded.source.counts
        both = _combine(own, transfer, self.spec.borrow, options)
        estimate = both.estimate
        if self.spec.borrow == "full":
            use_t = estimate.use_t or bool(counts.design and options.use_t is None)
            df_resid = options.df_resid or min(estimate.df_resid, counts.df)
            estimate = replace(estimate, use_t=use_t, df_resid=df_resid)
        combined = report(own, estimate, options)
        reported = self._own_report(combined)
        first, second = both.alone
        pvalue = float(special.chdtrc(both.k, both.q))
        doubts = []
        if self.spec.borrow != "none":
            found = cautions(transfer, np.linalg.norm(second[1], axis=1), options)
            doubts = [f"From the source: {doubt}" for doubt in found]
        if self.spec.borrow == "full" and pvalue < 0.01:
            doubts.append(
                f"The source and the subsample disagree (p = {pvalue:.1g}), so the invariance "
                'that borrow="full" assumes is in doubt. Use borrow="adaptive".'
            )
        for doubt in [*(f"{OWN}: {doubt}" for doubt in combined.doubts), *doubts]:
            warn(doubt)
        lines = {
            f"{title}, source": text
            for title, text in describe_models(transfer).items()
            if reported.models.get(title) != text
        }
        lines["Agreement"] = (
            f"Q = {both.q:.2f} on {counted(both.k, 'degree')} of freedom, p = {pvalue:.3f}"
        )
        lines["Borrowing"] = f"{self.spec.borrow}: {both.share:.0%} of what invariance would allow"
        reported = replace(
            reported,
            source=counts,
            models=reported.models | lines,
            cautions=reported.cautions + doubts,
            assumption=f"{reported.assumption} {_BORROWING[self.spec.borrow]}",
            auxiliary=list(dict.fromkeys(reported.auxiliary + auxiliary_names(transfer.encoded))),
            components=pd.DataFrame(_columns(Subsample=first, Source=second), reported.names),
            agreement=np.array([both.q, pvalue, both.share]),
        )
        kept = replace(options.kept(), use_t=estimate.use_t, df_resid=estimate.df_resid)
        fits = {"subsample": own, "source": transfer}
        return reported, FittedSubsample(fits, kept, self.spec.borrow, both.fit)
