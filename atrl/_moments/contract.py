"""What a summary records of its formulas, so that the source site can be held to them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from atrl._core.arrays import Array
from atrl._core.storage import Fields
from atrl._errors import DataError, listing, warn
from atrl._formula.factors import TRIAL, Data, Factor, quoted
from atrl._formula.formulas import ROLES, Formulas
from atrl._formula.parsing import Term, term_name
from atrl._moments import version_1
from atrl._moments.agreement import definition
from atrl._moments.codings import coding_error, coding_of, codings_used, depends_on_precision

LABELLED = ("text", "categorical")
_PARTS = {"outcome": "outcome", "formula": "formula", "unmeasured": "unmeasured variables"}
_REMAKE = "Have the summary made again, and it will be checked."


def _canonical(terms: Iterable[Term]) -> list[str]:
    return sorted(term_name(tuple(sorted(term))) for term in terms)


def _signature(formulas: Formulas) -> dict[str, list[str]]:
    """What both sites must agree on, whatever the order or spacing of terms."""
    return {
        "outcome": [formulas.outcome],
        "formula": _canonical(formulas.terms),
        "unmeasured": sorted(map(str, formulas.unmeasured)),
        **{role: _canonical(side.terms) for role, side in formulas.sides.items()},
    }


def _shared(formulas: Formulas) -> dict[str, Factor]:
    return {code: factor for code, factor in formulas.factors.items() if formulas.is_shared(code)}


def _definition(factor: Factor, kinds: Mapping[str, str]) -> str:
    if factor.code == quoted(factor.variables[0]):
        return ""
    return definition(factor, [v for v in factor.variables if kinds.get(str(v)) in LABELLED])


def _texts(fields: Fields) -> dict[str, str]:
    return {key: fields.get(key, str) for key in fields.content}


@dataclass(frozen=True)
class Contract:
    """The terms, and what each computed at the target's site."""

    signature: dict[str, list[str]]
    constants: dict[str, str]  # a hash for each factor
    # By factor, the coding of each variable that it depends on. A summary first made in
    # version 1 has None, and that version's hashes.
    codings: dict[str, dict[str, str]] | None

    @classmethod
    def of(
        cls,
        formulas: Formulas,
        auxiliary: Iterable[Term],
        kinds: Mapping[str, str],
        codings: Mapping[tuple[str, str], str],
    ) -> "Contract":
        """Record the target site's formulas. `codings` go by factor and variable."""
        hashes = {code: _definition(factor, kinds) for code, factor in _shared(formulas).items()}
        nested: dict[str, dict[str, str]] = {}
        for (code, name), coding in sorted(codings.items()):
            nested.setdefault(code, {})[name] = coding
        signature = _signature(formulas) | {"auxiliary": _canonical(auxiliary)}
        return cls(signature, {code: h for code, h in hashes.items() if h}, nested)

    def check_terms(self, formulas: Formulas, auxiliary: Iterable[Term], imputes: bool) -> None:
        """Refuse other terms than the summary's."""
        names = _PARTS | {role: f"{name} formula" for role, name in ROLES.items()}
        for part, ours in _signature(formulas).items():
            theirs = self.signature[part]
            # An external adjustment needs only some of the nuisance models' columns.
            is_idle = part in ROLES if formulas.external else part == "imputation" and not imputes
            if ours != theirs and not is_idle:
                raise DataError(
                    f"The target summary was made for another {names[part]}: it has "
                    f"{listing(theirs, 30)}, and this model has {listing(ours, 30)}. Pass "
                    "the same formulas at both sites, or have the summary made again."
                )
        theirs = self.signature["auxiliary"]
        if _canonical(auxiliary) != theirs:
            fix = f"Pass auxiliary={theirs}" if theirs else "Leave auxiliary= out"
            raise DataError(
                f"The target summary was made for {'other' if theirs else 'no'} auxiliary terms. "
                f"{fix}, or have the summary made again."
            )

    def check_definitions(self, formulas: Formulas, kinds: Mapping[str, str]) -> None:
        """Refuse a term whose names stood for something else at the target's site."""
        for code, factor in _shared(formulas).items():
            if self.codings is None:
                ours, covered = version_1.constants(factor)
            else:
                ours = _definition(factor, kinds)
                covered = True
            if ours != self.constants.get(code, ""):
                raise DataError(
                    f"{code!r} used other constants or functions where the target summary was "
                    "made. Define them alike, or write them out in the formula at both sites."
                )
            if not covered:
                warn(
                    "The target summary is of format version 1, which does not record all that "
                    f"{code!r} stood for. If the sites differ in it, the fit is wrong. {_REMAKE}"
                )

    def check_codings(self, formulas: Formulas, data: Data, kinds: Mapping[str, str]) -> None:
        """Refuse a source's columns if a term would read them otherwise than the target's."""
        for code, factor in _shared(formulas).items():
            if self.codings is None:
                _warn_of_codings(factor, data, kinds)
                continue
            theirs = self.codings.get(code, {})
            for name in factor.variables:
                is_compared = str(name) in theirs and name not in formulas.lacking
                if is_compared and theirs[str(name)] != coding_of(data[name]):
                    raise coding_error(code, str(name), "the source and the target summary")

    def check_precision(self, formulas: Formulas, data: Data, values: Mapping[str, Array]) -> None:
        """Refuse a learned term that rounds otherwise at a site with float32 columns."""
        for code, factor in _shared(formulas).items():
            if self.codings is None or factor.is_bare or not factor.narrow:
                continue
            theirs = self.codings.get(code, {})
            for name in factor.variables:
                if theirs.get(f"{name}.dtype", "float64") != data[name].precision and (
                    f"{name}.rounding" in theirs
                    or depends_on_precision(factor, name, data, values[code])
                ):
                    raise DataError(
                        f"{code!r} depends on how {name!r} is rounded, and its precision differs "
                        "between the source and the target summary. At both sites, convert it "
                        "with .astype(float).round(5)."
                    )

    @classmethod
    def from_fields(cls, fields: Fields) -> "Contract":
        """Read one from a file."""
        part = fields.part("signature")
        signature = {key: part.items(key, str) for key in part.content}
        if fields.version == 1:
            signature["auxiliary"] = []
        fields.check("signature", signature.keys() == {*_PARTS, "ratio", "imputation", "auxiliary"})
        codings = None
        if fields.version > 1 and fields.get("codings", dict, None) is not None:
            part = fields.part("codings")
            codings = {code: _texts(part.part(code)) for code in part.content}
        return cls(signature, _texts(fields.part("constants")), codings)


def _warn_of_codings(factor: Factor, data: Data, kinds: Mapping[str, str]) -> None:
    """Warn of a term that depends on categories whose order version 1 did not record."""
    kinds_met = {str(v): (data[v].kind, kinds.get(str(v))) for v in factor.variables}
    doubtful = [name for name, both in kinds_met.items() if "categorical" in both]
    if factor.is_bare or not doubtful:
        return
    complete = np.flatnonzero(~np.any([data[v].missing for v in factor.variables], axis=0))
    own = {name: data[name][complete] for name in factor.variables}
    try:
        learned, values = factor.learn(own, TRIAL)
    except DataError:  # perhaps on rows that the fit leaves out; if not, the fit will say so
        return
    if names := [name for name in codings_used(learned, own, values) if name in doubtful]:
        warn(
            "The target summary is of format version 1, which does not record the order of the "
            f"categories of {listing(names)}. If the sites differ in it, {factor.code!r} is "
            f"wrong. {_REMAKE}"
        )
