"""The target's own estimate from its measured subsample, and its combination with a source's.

Let d be the transfer estimate less the own one, in the k coefficients that involve x. With V
its covariance, C its covariance with the own estimate and ``Q = d' V^-1 d``::

    b = own - lambda C V^-1 d,        lambda = 0, 1 / (1 + Q / k) or 1
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from atrl._core.arrays import Array, matrix_root, wald_statistic
from atrl._covariance.statistic import Covariance, LinearCombination
from atrl._errors import AtrlError, DataError, concerning, counted, warn
from atrl._fitting.analysis import FittedAnalysis, named_coefficients
from atrl._fitting.cautions import cautions
from atrl._fitting.describe import auxiliary_names, describe_models
from atrl._fitting.estimate import FittedModel
from atrl._fitting.options import FitOptions
from atrl._fitting.reported import ReportedFit
from atrl._fitting.run import Transfer, check_covariance, fit_with_choices, report, run
from atrl._formula.formulas import NuisanceFormula
from atrl._prepare.choices import Estimator
from atrl._prepare.inputs import Transfers
from atrl._prepare.model import PreparedModel
from atrl._prepare.subsample import MeasuredRows, Subsample, check_outcome_classes
from atrl._specs.ratios import Tilting

KIND = "a measured subsample"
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
            if rows.probabilities is not None and (rows.probabilities[measured.used] < 1).any():
                raise DataError(
                    f"Every row of the target is measured, yet {spec.probability!r} gives some a "
                    "chance below 1. Pass the whole cohort as the target, unmeasured rows too, "
                    "or leave out probability=."
                )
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
        return cls(spec, own, from_source, int(rows.partly[encoded.target.used].sum()), estimator)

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
            parts=None,
            components=pd.DataFrame(columns, reported.names),
        )

    def fit(self, options: FitOptions) -> tuple[ReportedFit, FittedAnalysis]:
        """Fit, and warn of what is doubtful."""
        options.check(self.prepared)
        if self.from_source is not None:
            return self._combine(self.from_source, options)
        with concerning(OWN):
            own = run(self.prepared, options)
        for doubt in own.doubts:
            warn(f"{OWN}: {doubt}")
        coefficients = named_coefficients(own.fit)
        analysis = FittedAnalysis({"subsample": own.fit}, options.kept(), coefficients, KIND)
        return self._own_report(own), analysis

    def _combine(
        self, prepared: PreparedModel, options: FitOptions
    ) -> tuple[ReportedFit, FittedAnalysis]:
        with concerning(OWN):
            own = fit_with_choices(self.prepared, options, lambda fit: fit)
        with concerning("From the source, which source=None would leave out"):
            transfer = fit_with_choices(prepared, options, lambda fit: fit)
        both = _Both.of(own, transfer, options)
        share = {"none": 0, "adaptive": 1 / (1 + both.q / both.k), "full": 1}[self.spec.borrow]
        # Only full borrowing counts the source's part in the errors.
        errors = both.combination(1 if self.spec.borrow == "full" else 0)
        params = both.combination(share) @ both.joint.value
        covariance = both.covariance
        replicates = None
        if covariance.replicates is not None:
            replicates = params + (covariance.replicates - both.joint.value) @ errors.T
        matrix = errors @ covariance.matrix @ errors.T
        combined = report(
            own, replace(covariance, matrix=matrix, by_sample={}, replicates=replicates), options
        )
        reported = self._own_report(combined)

        back = own.prepared.to_original
        first, second = both.alone()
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
        counts = transfer.encoded.source.counts
        lines = {
            f"{title}, source": text
            for title, text in describe_models(transfer).items()
            if reported.models.get(title) != text
        }
        lines["Agreement"] = (
            f"Q = {both.q:.2f} on {counted(both.k, 'degree')} of freedom, p = {pvalue:.3f}"
        )
        lines["Borrowing"] = f"{self.spec.borrow}: {share:.0%} of what invariance would allow"
        if self.spec.borrow == "full":
            use_t = reported.use_t or bool(counts.design and options.use_t is None)
            df_resid = options.df_resid or min(reported.df_resid, counts.df)
            reported = replace(reported, use_t=use_t, df_resid=df_resid)
        reported = replace(
            reported,
            params=back @ params,
            source=counts,
            models=reported.models | lines,
            cautions=reported.cautions + doubts,
            assumption=f"{reported.assumption} {_BORROWING[self.spec.borrow]}",
            auxiliary=list(dict.fromkeys(reported.auxiliary + auxiliary_names(transfer.encoded))),
            components=pd.DataFrame(_columns(Subsample=first, Source=second), reported.names),
            agreement=np.array([both.q, pvalue, share]),
        )
        constant = back @ (params - errors @ both.joint.value)
        coefficients = LinearCombination([(back @ errors, both.joint)], constant)
        fits = {"subsample": own, "source": transfer}
        return reported, FittedAnalysis(fits, options.kept(), coefficients, KIND)


@dataclass(frozen=True)
class _Both:
    """The own and the transfer estimates, stacked, in the own one's whitened coordinates."""

    joint: LinearCombination
    covariance: Covariance
    back: Array  # to the named coefficients
    contrast: Array  # gives d, in orthonormal coordinates

    @classmethod
    def of(cls, own: FittedModel, transfer: FittedModel, options: FitOptions) -> "_Both":
        prepared = own.prepared
        names = prepared.design.names
        first, second = np.hsplit(np.eye(2 * len(names)), 2)
        second = second @ prepared.triangle @ transfer.prepared.to_original
        joint = LinearCombination([(first, own.coefficients), (second, transfer.coefficients)])
        covariance = options.covariance(joint, prepared)
        check_covariance(covariance.matrix)
        back = prepared.to_original
        borrowed = np.linalg.qr(back[np.isin(names, prepared.borrowed)].T)[0].T
        return cls(joint, covariance, back, np.hstack([-borrowed, borrowed]))

    @property
    def k(self) -> int:
        return len(self.contrast)

    @cached_property
    def q(self) -> float:
        root = self.contrast @ matrix_root(self.covariance.matrix)
        return wald_statistic(self.contrast @ self.joint.value, root)

    def combination(self, share: float) -> Array:
        """Give the matrix that makes ``own - share C V^-1 d``."""
        own = np.eye(len(self.back), 2 * len(self.back))
        with_d = self.covariance.matrix @ self.contrast.T
        return own - share * own @ with_d @ np.linalg.solve(self.contrast @ with_d, self.contrast)

    def alone(self) -> list[tuple[Array, Array]]:
        """Give each estimate by itself, with a root of its covariance."""
        values = np.split(self.joint.value, 2)
        roots = np.split(matrix_root(self.covariance.matrix), 2)
        return [(self.back @ v, self.back @ r) for v, r in zip(values, roots, strict=True)]
