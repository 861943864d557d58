"""``auxiliary="auto"``: choose among the shared columns those that help."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from atrl._errors import AtrlError, held_warnings
from atrl._formula.factors import Factor
from atrl._frames.labels import Name
from atrl._nuisance.selection import Penalties, Response, select
from atrl._prepare.auxiliary_columns import auxiliary_terms, drop_separating, join, prune
from atrl._prepare.candidates import Candidate, Screen, responses
from atrl._prepare.model import PreparedModel

MAX_COLUMNS = 150  # that go on from the screen to the stepwise choice
ROWS_PER_COLUMN = 20
MIN_SIZE_KEPT = 0.2  # of the source's effective size without auxiliaries
NO_HELP = "adds too little to the prediction"
UNSTABLE = "made the fit fail or the weights extreme"


def _shortlist(screen: Screen) -> tuple[list[Candidate], dict[Name, str], int]:
    """The best candidates, the reasons for the rest, and how many could have served."""
    best: list[Candidate] = []
    reasons = {}
    count = 0
    for candidate in screen.candidates():
        usable = not candidate.reason and candidate.columns is not None
        reasons[candidate.name] = candidate.reason or (NO_HELP if usable else "redundant")
        if usable:
            count += 1
            best.append(candidate)
            best.sort(key=lambda c: -round(c.partial_r2, 10))
            while sum(len(c.columns) for c in best if c.columns is not None) > MAX_COLUMNS:
                best.pop()
    return best, reasons, count


def _choose(prepared: PreparedModel) -> tuple[list[Candidate], dict[Name, str]]:
    screen = Screen(prepared)
    best, reasons, count = _shortlist(screen)
    if not best:
        return [], reasons
    blocks = [c.columns for c in best if c.columns is not None]
    matrix = np.vstack(blocks)
    ends = np.cumsum([0, *map(len, blocks)])
    weights = prepared.source.weights
    size = prepared.source.sampling.effective_size()
    picked = select(
        screen.base,
        lambda at: matrix[:, at],
        [range(start, stop) for start, stop in pairwise(ends)],
        [Response(x, weights, len(screen.base), False) for x in responses(prepared)],
        size,
        # Leaving out a useful column costs more than keeping an idle one, so a column is
        # penalised as by the AIC. The second penalty holds back the best of many idle ones.
        Penalties(2, 2 * np.log(count)),
    )
    chosen = []
    room = min(size, prepared.target.sampling.effective_size()) / ROWS_PER_COLUMN
    for index in picked:
        room -= len(blocks[index])
        if room >= 0:
            chosen.append(best[index])
        else:
            reasons[best[index].name] = "too few rows for more columns"
    return chosen, reasons


def _joined(prepared: PreparedModel, names: list[Name]) -> PreparedModel:
    factors = {factor.code: factor for factor in map(Factor.of_column, names)}
    encoded = join(prepared.encoded, [(code,) for code in factors], factors)
    encoded = prune(encoded, encoded.formulas.auxiliary)
    if prepared.equations.imputed:
        encoded = drop_separating(encoded, prepared.source.rows.codes)
    return prepared.with_encoded(encoded)


def _weighted_size(prepared: PreparedModel) -> float:
    """The source's effective size under a parametric ratio."""
    ratio = prepared.choices.ratio
    w = None if ratio is None or ratio.cross_fitted else ratio.fit(prepared, None).nuisances.w
    return prepared.source.sampling.effective_size(
        prepared.source.weights * (1 if w is None else w[0])
    )


def _is_clean(prepared: PreparedModel, name: Name) -> bool:
    factor = Factor.of_column(name)
    try:
        with held_warnings() as doubts:
            join(prepared.encoded, [(factor.code,)], {factor.code: factor})
    except AtrlError:
        return False
    return not doubts


def with_automatic_auxiliaries(prepared: PreparedModel) -> Iterator[PreparedModel]:
    """Models to try in turn: with all that was chosen, then with less, and last with none."""
    least = MIN_SIZE_KEPT * _weighted_size(prepared)
    chosen, reasons = _choose(prepared)
    for candidate in [c for c in chosen if not _is_clean(prepared, c.name)]:
        chosen.remove(candidate)
        reasons[candidate.name] = "has values that look like codes or errors"
    while chosen:
        try:
            trial = _joined(prepared, [candidate.name for candidate in chosen])
            sound = _weighted_size(trial) >= least
        except AtrlError:
            sound = False
        if sound:
            used = trial.formulas.variables(auxiliary_terms(trial.encoded))
            rare = {c.name: "too rare, or redundant" for c in chosen}
            left_out = {name: why for name, why in (reasons | rare).items() if name not in used}
            yield replace(trial, not_chosen=left_out)
        worst = max(chosen, key=lambda candidate: abs(candidate.difference))
        chosen = [candidate for candidate in chosen if candidate is not worst]
        reasons[worst.name] = UNSTABLE
    yield replace(prepared, not_chosen=reasons)
