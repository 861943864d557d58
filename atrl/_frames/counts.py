"""What became of a sample's rows."""

from dataclasses import dataclass

from atrl._core.storage import Fields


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
