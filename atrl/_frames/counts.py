"""What became of a sample's rows."""

from collections.abc import Mapping
from dataclasses import dataclass

from atrl._core.storage import Fields
from atrl._frames.labels import Name

MAX_LOSS = 0.25  # of a sample's rows to gaps, without a warning


def describe_loss(label: str, lost: float, shares: Mapping[Name, float], then: str = "") -> str:
    """Say which variables' gaps cost a sample its rows. `then` is any step after imputing."""
    worst = sorted(shares, key=lambda name: -shares[name])[:5]
    blamed = [f"{name!r} ({shares[name]:.0%})" for name in worst if shares[name] > lost / 10]
    return (
        f"{lost:.0%} of the {label}'s rows are left out for gaps, mostly in "
        f"{', '.join(blamed or map(repr, worst))}. The rest may be unlike them. Impute the "
        f"gaps{then} and combine the fits with atrl.pool_imputations, or move a variable that only "
        "a nuisance model uses to auxiliary=, where a gap costs no row."
    )


@dataclass(frozen=True)
class RowCounts:
    """Counts of rows, with the design that they were drawn by."""

    used: int
    incomplete: int | None  # None where a target summary withholds a small count
    outside: int | None  # outside the domain, or of weight zero
    unmatched: int  # in a level that the target lacks
    df: int
    design: str | None

    @classmethod
    def from_fields(cls, fields: Fields) -> "RowCounts":
        """Read one from a file."""
        incomplete, outside = (
            None if fields.get(key, int, None) is None else fields.count(key)
            for key in ("incomplete", "outside")
        )
        used = fields.count("used", least=2)
        df = fields.count("df", least=1)
        fields.check("df", df < used)
        design = fields.get("design", str, None)
        return cls(used, incomplete, outside, fields.count("unmatched"), df, design)
