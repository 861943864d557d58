"""Checks at the target's site, before a summary is made."""

from collections.abc import Mapping, Sequence

from atrl._errors import DataError, listing, warn
from atrl._formula.factors import Factor
from atrl._formula.parsing import Term
from atrl._frames.counts import MAX_LOSS, describe_loss
from atrl._frames.labels import Name, check_labels
from atrl._moments.chunk_summary import ChunkSummary
from atrl._moments.levels import check_not_ids

MIN_ROWS = 10
FEW = 3  # fewer people than this are warned of, without min_cell

_FIX = (
    "Merge rare levels, correct or cap outliers, fill rare gaps, or leave the term out of every "
    "formula."
)


def check_rows(whole: ChunkSummary, required: Sequence[Name], optional: Sequence[Name]) -> None:
    """Refuse a target with too little in it, and warn of one that lost many rows to gaps."""
    used = whole.rows["used"]
    if used < MIN_ROWS:
        raise DataError(
            f"The target has fewer than {MIN_ROWS} usable rows, whose moments would all "
            "but list them. Check its selection and its missing values."
        )
    if empty := [name for name in optional if whole.filled[name] == used]:
        raise DataError(
            f"The auxiliary {empty[0]!r} is missing on every used row of the target. List only "
            "variables that both samples have."
        )
    eligible = used + whole.rows["incomplete"]
    lost = 1 - used / eligible
    if lost > MAX_LOSS:
        shares = {name: whole.gaps[name] / eligible for name in required}
        warn(describe_loss("target", lost, shares, ", make a summary of each imputation"))


def check_levels(whole: ChunkSummary, factors: Mapping[str, Factor]) -> None:
    """Judge the labels of all the chunks together."""
    for code, counts in whole.levels.items():
        if counts:
            factor = factors[code]
            declared = factor.is_declared or whole.kinds[str(factor.variables[0])] != "text"
            check_labels(code, list(counts), "the target", declared, counts)
            check_not_ids(code, counts)
    if whole.rows["chunks"] > 1:
        whole.moments.check_labels()


def check_disclosure(
    whole: ChunkSummary,
    blocks: Sequence[Sequence[Term]],
    factors: Mapping[str, Factor],
    least: int | None,
) -> None:
    """Refuse a summary that would give too much away, or warn of it."""
    if least and whole.cells:
        whole.cells.check(blocks, factors, least)
        # Where rows are the units, the factor m / (m - 1) gives away their number.
        unused = whole.moments.members.sum() - whole.rows["used"]
        if not whole.moments.clustered and 0 < unused < least:
            raise DataError(
                f"Fewer than min_cell={least} rows of the design are incomplete or outside "
                "the domain, and their count could be read from the summary. Remove them "
                "from the frame first."
            )
        if terms := whole.extremes.revealing(least):
            raise DataError(
                f"Fewer than min_cell={least} people stand far apart from the rest in "
                f"{listing(terms)}, and their values could be read from the summary. {_FIX}"
            )
    if terms := whole.extremes.revealing(FEW):
        warn(
            f"{listing(terms)} sets one or two people apart, whose own values can be read "
            f"from the summary. {_FIX} Pass min_cell={FEW} or more to be refused."
        )
