"""Hashes that check that fits can be pooled."""

import hashlib

import numpy as np

from atrl._core.rows import Sample
from atrl._fitting.describe import auxiliary_names
from atrl._fitting.reported import Fingerprints
from atrl._moments.agreement import fingerprint
from atrl._prepare.model import PreparedModel


def _hashed(texts: object) -> str:
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:16]


def _moment_hash(sample: Sample, moments: list[float]) -> float:
    """A hash of a sample's size and moments, from which none can be recovered."""
    y = sample.rows.y
    mean = sample.mean(y)
    values = [sample.sampling.size, mean, sample.mean((y - mean) ** 2), *moments]
    return float(np.arcsinh(np.array(values, dtype=float)) @ np.sqrt(np.arange(2, len(values) + 2)))


def fingerprints(prepared: PreparedModel) -> Fingerprints:
    """The hashes of the model that was asked for, its encoding, and both samples."""
    choices = prepared.choices
    asked = [type(model).__name__ for model in choices.models] + [str(choices.formulas())]
    listed = [] if choices.chooses_auxiliaries else auxiliary_names(prepared.encoded)
    asked += [str(choices.chooses_auxiliaries), *sorted(listed)]
    levels = prepared.source.mean(prepared.source.rows.codes)
    columns = [[str(atom) for atom in column.atoms] for column in prepared.design.columns]
    formulas = prepared.formulas
    codes = sorted({formulas.outcome, *formulas.regression_codes})
    columns.append([fingerprint(formulas.factors[code]) for code in codes])
    columns += [sorted(formulas.special.strata), sorted(formulas.special.offsets)]
    columns += [[formulas.special.competing]] if formulas.special.competing else []
    return Fingerprints(
        nuisances=_hashed(asked),
        encoding=_hashed(columns),
        source=_moment_hash(prepared.source, [*prepared.imputed.scales.ravel(), *levels]),
        target=_moment_hash(prepared.target, prepared.target_means.tolist()),
    )
