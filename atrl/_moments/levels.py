"""How a summary writes levels, and hides the names of those that few people hold."""

import hashlib
from collections.abc import Mapping
from typing import Any

from atrl._errors import DataError
from atrl._frames.labels import MIN_HOLDERS

HIDDEN = "rare:"


def label_of(level: Any) -> Any:
    """A level as JSON can hold it."""
    return level if isinstance(level, str | int | float) else str(level)


def hidden(label: Any, salt: str) -> str:
    """A hash of a level, which only a site that has the same level can match."""
    is_whole = isinstance(label, int) or (isinstance(label, float) and label.is_integer())
    text = ascii((salt, int(label) if is_whole else label))
    return HIDDEN + hashlib.sha256(text.encode()).hexdigest()[:16]


def written_labels(counts: Mapping[Any, int], salt: str) -> dict[Any, Any]:
    """What a file says for each level. True and False are no one's name."""
    return {
        label: label if count >= MIN_HOLDERS or isinstance(label, bool) else hidden(label, salt)
        for label, count in counts.items()
    }


def check_not_ids(code: str, counts: Mapping[Any, int]) -> None:
    """Refuse a factor that puts most people in a level of their own, or nearly so."""
    rare = [count for count in counts.values() if count < MIN_HOLDERS]
    if len(rare) >= MIN_HOLDERS and 2 * sum(rare) > sum(counts.values()):
        raise DataError(
            f"{code!r} puts most of the target in levels of fewer than {MIN_HOLDERS} people, as "
            "an id does, so the summary would list their values. Merge levels, or leave it out "
            "of every formula. For clusters, use SurveyDesign(psu=...)."
        )
