"""Checks for text that is not what it seems: numbers, missing codes, stray spellings."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

from atrl._errors import DataError, counted, listing

Name = Hashable  # of a column
MAX_TEXT_LEVELS = 100  # without C(); more is nearly always an id, a date or a number
MAX_NAMED_LEVELS = 30  # past this, a level may be a participant's id
MIN_HOLDERS = 5  # a value that fewer people hold is never printed
_NUMBER = re.compile(
    r"""['"=(\s]*[<>\u2264\u2265~]?=?\s*[-+\u2212]?[$\u20ac\u00a3]?\s*"""
    r"""[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[-%$\u20ac\u00a3")]*\s*"""
)
_UNIT = re.compile(r"(?<=\d)\s*([^\W\d_][\w/]*)\s*$")
_CODE = re.compile(r"-?\d+")
_PLACEHOLDER = re.compile(r"\s*(\.[A-Za-z_]?)?\s*")  # blank, or SAS's and Stata's . and .a
_MISSING_WORDS = {"-", "--", "?", "na", "n/a", "nan", "null", "#n/a", "<na>"}
_SHORT_WORDS = {"no", "y", "n", "m", "f"}
VALUE_LABELS = (
    "If it is a measurement, read the file with convert_categoricals=False, and set any codes "
    "for missing to NaN."
)


def trimmed(text: str) -> str:
    """Text without its stray spaces, in one Unicode form."""
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split())


def folded(text: str) -> str:
    """Trimmed text without its case."""
    return trimmed(text).casefold()


def is_blank(value: object) -> bool:
    """Whether this is blank text, or SAS's or Stata's dot."""
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    return isinstance(value, str) and bool(_PLACEHOLDER.fullmatch(value))


def means_missing(value: object) -> bool:
    """Whether this is text that usually stands for a missing value."""
    return is_blank(value) or (isinstance(value, str) and folded(value) in _MISSING_WORDS)


def similar_names(name: Name, names: Iterable[Name]) -> list[Any]:
    """Find column names that differ only in case, punctuation or a merge's suffix."""

    def key(text: Any) -> str:
        return re.sub(r"[\W_]", "", folded(str(text)))

    keys = [key(name), key(name) + "x", key(name) + "y"]
    alike = (other for other in names if other != name and key(other) in keys)
    return [other for other in alike if key(other) == keys[0] or str(other)[-2:] in ("_x", "_y")]


def name_levels(
    levels: Sequence[Any],
    among: int,
    rows: float = math.inf,
    counts: Iterable[int] | None = None,
) -> str:
    """Name levels in a message, except those that may give a participant away.

    The variable has `among` levels on `rows` rows, and `counts` people hold each of `levels`.
    """
    named = list(levels) if counts is None else widely_held(levels, counts)
    if not named or among > min(MAX_NAMED_LEVELS, rows / 2):
        return f"{len(levels)} of its {among} levels"
    rare = len(levels) - len(named)
    others = f" and {counted(rare, 'rare level')}" if rare else ""
    return f"the level{'s' * (len(named) > 1)} {listing(named)}{others}"


def widely_held(levels: Iterable[Any], counts: Iterable[int]) -> list[Any]:
    """Keep the levels that enough people hold for them to be printed."""
    return [level for level, count in zip(levels, counts, strict=True) if count >= MIN_HOLDERS]


def why_text(levels: Iterable[Any]) -> str:
    """Say what kept numbers from being read as numbers, without quoting anyone's value."""
    causes: dict[str, Callable[[str], object]] = {
        "a code for missing, such as '.' (use na_values= in read_csv)": means_missing,
        "commas in numbers (use decimal=',' or thousands=',')": lambda v: re.search(r"\d,\d", v),
        "limits written with '<' or '>' (choose a value for them)": lambda v: re.match(
            r"\s*[<>\u2264\u2265]", v
        ),
    }
    texts = [level for level in levels if isinstance(level, str)]
    found = [cause for cause, test in causes.items() if any(map(test, texts))]
    has = f"It has {' and '.join(found)}. " if found else ""
    return f"{has}Convert it with pd.to_numeric, which will point to what is in the way"


def holds_numbers(levels: Sequence[Any]) -> bool:
    """Whether text is numbers, as opposed to labels such as '1', '2' and '3+'."""
    texts = [level for level in levels[:1000] if isinstance(level, str)]
    blank = [v for v in texts if means_missing(v)]
    units = {match[1] for v in texts if (match := _UNIT.search(v))}
    bare = [_UNIT.sub("", v) for v in texts] if len(units) == 1 else texts
    numbers = [v for v in bare if _NUMBER.fullmatch(v)]
    if not numbers or 2 * len(numbers) < len(texts) - len(blank):
        return False
    fractions = any(re.search(r"\d[.,]\d", v) and not re.search("[<>$]", v) for v in numbers)
    only_codes = len(numbers) + len(blank) == len(texts) and all(map(_CODE.match, numbers))
    return len(numbers) > 10 or fractions or (only_codes and bool(blank))


def spelling(level: object, any_case: bool = True) -> str:
    """The canonical form of a label, which all its spellings share."""
    if not isinstance(level, str):
        return str(level).removesuffix(".0")
    # Case tells genotypes such as 'AA' and 'Aa' apart.
    is_word = len(trimmed(level)) > 2 or folded(level) in _SHORT_WORDS
    return folded(level) if any_case and is_word else trimmed(level)


def check_labels(
    name: str,
    levels: Sequence[Any],
    where: str,
    declared: bool,
    counts: Mapping[Any, int] | None = None,
    any_case: bool = False,
) -> None:
    """Refuse text levels that would silently give the wrong dummies.

    `declared` says that the user asked for categories, by ``C()`` or a categorical dtype.
    Case then tells levels apart, unless `any_case`. No level is named without its `counts`.
    """
    if not declared and holds_numbers(levels):
        raise DataError(
            f"{name!r} in {where} holds numbers as text. {why_text(levels)}. If they are "
            f"really categories, write C({name})."
        )
    if not declared and len(levels) > MAX_TEXT_LEVELS:
        raise DataError(
            f"{name!r} in {where} is text with {len(levels):,} different values, each of "
            "which would get a coefficient. If it holds dates or measurements, convert it "
            f"to numbers. If they are really categories, write C({name})."
        )
    seen: dict[str, Any] = {}
    for level in levels:
        if is_blank(level):
            raise DataError(
                f"{name!r} in {where} has the value {level!r}, which usually means missing. "
                "Replace it with NaN, or with a label if it is a category."
            )
        first = seen.setdefault(spelling(level, any_case or not declared), level)
        if first != level:
            raise spelling_error(name, where, [first, level], len(levels), counts)


def check_spellings(
    name: Name,
    source: Collection[Any],
    target: Collection[Any],
    label: str = "target",
    counts: Mapping[Any, int] | None = None,
) -> None:
    """Refuse a level of the target that the source spells another way."""
    known = {folded(level): level for level in source if isinstance(level, str)}
    for level in target:
        if isinstance(level, str) and level not in source and folded(level) in known:
            pair = [known[folded(level)], level]
            raise spelling_error(name, f"the source and the {label}", pair, len(source), counts)


def spelling_error(
    name: Name, where: str, pair: list[Any], among: int, counts: Mapping[Any, int] | None
) -> DataError:
    """Explain two spellings. They are one value, so their holders are counted together."""
    holders = sum((counts or {}).get(level, 0) for level in pair)
    named = name_levels(pair, among, counts=[holders, holders])
    if not all(isinstance(level, str) for level in pair):
        return DataError(
            f"{name!r} in {where} has {named}, which are one value as text and as another "
            "type. Make them all text, with .astype(str)."
        )
    return DataError(
        f"{name!r} in {where} has {named}, which differ only in case, "
        "spaces or Unicode form. Spell them alike, for example with "
        '.str.normalize("NFKC").str.strip().str.lower().'
    )
