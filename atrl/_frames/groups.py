"""Columns that only say which rows belong together, such as strata and PSUs."""

import numbers
import re
from decimal import Decimal

import numpy as np
import pandas as pd

from atrl._core.arrays import Array
from atrl._errors import DataError, counted, warn
from atrl._frames.labels import folded, is_blank, means_missing, trimmed
from atrl._frames.reading import clean_level
from atrl._frames.variables import recode

_DECIMAL = re.compile(r"\d+(\.0*)?")


def read_groups(series: pd.Series, what: str) -> tuple[Array, list[object]]:
    """Codes, with -1 for missing or blank, and labels. Long ids stay exact."""
    try:
        codes, found = pd.factorize(series, sort=True)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{what} holds values that cannot be sorted into groups, such as lists or a "
            "mixture of types. Make them all numbers or all text."
        ) from None
    labels = found.tolist()
    if found.dtype.kind in "biumM":
        return codes, labels
    cleaned = tuple(None if is_blank(v) else clean_level(v, what) for v in labels)
    kept = tuple(label for label in dict.fromkeys(cleaned) if label is not None)
    return recode(codes, cleaned, kept), list(kept)


def _as_text(label: object) -> str:
    if isinstance(label, numbers.Real | Decimal):
        return str(label).removesuffix(".0")
    return trimmed(str(label))


def _loosely(label: object) -> str:
    text = folded(_as_text(label))
    return text.split(".")[0].lstrip("0") if _DECIMAL.fullmatch(text) else text


def _split_groups(codes: Array, keys: list[str], within: Array) -> int:
    """Count the groups that there would be fewer of, were labels of one key the same."""
    if len(set(keys)) == len(keys):
        return 0
    merged = pd.factorize(np.array(keys, dtype=object))[0][codes]
    start = within.astype(np.int64) * len(keys)
    return len(pd.unique(start + codes)) - len(pd.unique(start + merged))


def check_groups(codes: Array, labels: list[object], within: Array, what: str) -> None:
    """Warn about one group under two labels, inside any one of the groups `within`."""
    if not any(isinstance(label, str) for label in labels):
        return
    if split := _split_groups(codes, [_as_text(label) for label in labels], within):
        raise DataError(
            f"{what} has {counted(split, 'label')} written in two ways: as a number and as "
            "text, or with other spaces. Each way would be a group of its own. Write them "
            "alike, with pd.to_numeric or .astype(str).str.strip()."
        )
    # Ids can differ in case or in leading zeros on purpose.
    if split := _split_groups(codes, [_loosely(label) for label in labels], within):
        warn(
            f"{what} has {counted(split, 'label')} that only case, leading zeros or a final "
            "'.0' tells from another, and each is taken as a group of its own. If they are "
            "the same, write them alike, with pd.to_numeric or .str.lower(). If not, number "
            "them with pd.factorize."
        )
    # "NA" is also Namibia and North America.
    if any(means_missing(label) and label != "NA" for label in labels):
        warn(
            f"{what} has a label that usually means missing, such as 'nan', and its rows are "
            "taken as one group. Fill it in, or remove rows that are not part of the survey."
        )
