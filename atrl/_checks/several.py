"""The diagnostics of each transfer, where a fit has more than one."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import pandas as pd

from atrl._checks.diagnostics import Diagnostics
from atrl._report.diagnostics import PlotKind
from atrl._report.plots import Axes, Figure, literal, panels
from atrl._report.tables import Reportable, Summary, joined


def _stacked(name: str) -> cached_property[pd.DataFrame | pd.Series]:
    def tables(self: "SeveralDiagnostics") -> pd.DataFrame | pd.Series | None:
        each = {key: getattr(own, name) for key, own in self.items()}
        return (
            None
            if any(table is None for table in each.values())
            else pd.concat(each, names=["source"])
        )

    tables.__doc__ = f"Each source's ``{name}``, with its name as the first level of the index."
    return cached_property(tables)


class SeveralDiagnostics(Reportable, Mapping[str, Diagnostics]):
    """The `Diagnostics` of each source, by its name, and their tables stacked.

    `Results.diagnostics` returns this read-only mapping when a fit has several sources, or a
    source and a subsample.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> sources = {name: rows for name, rows in source.groupby("race")}
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", sources, target).fit()
    >>> diagnostics = results.diagnostics()
    >>> diagnostics.ess.round()
    Mexican American      187.0
    Non-Hispanic Black    436.0
    Non-Hispanic White    708.0
    Other                 376.0
    Other Hispanic        164.0
    dtype: float64
    >>> first = diagnostics["Mexican American"]
    """

    def __init__(self, each: dict[str, Diagnostics]) -> None:
        self._each = each

    def __getitem__(self, name: object) -> Diagnostics:
        return self._each[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    @property
    def ess(self) -> pd.Series:
        """Each source's effective size."""
        return pd.Series({name: own.ess for name, own in self.items()})

    weight_shares = _stacked("weight_shares")
    outside_range = _stacked("outside_range")
    balance = _stacked("balance")
    tests = _stacked("tests")
    variance = _stacked("variance")
    support = _stacked("support")
    proportional_hazards = _stacked("proportional_hazards")
    candidates = _stacked("candidates")
    auxiliary = _stacked("auxiliary")

    def summary(self) -> Summary:
        """Return every source's report, one after another."""
        return joined(
            "Diagnostics", "Borrowing from", {name: own.summary() for name, own in self.items()}
        )

    def plot(self, ax: Axes = None, *, kind: PlotKind = "balance") -> Figure:
        """Draw one kind of plot, with a panel for each source.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw only the first source's, here.
        kind : {"balance", "overlap", "weights", "residuals"}
            The plot.

        Returns
        -------
        matplotlib Figure
        """
        axes = panels(ax, len(self), columns=2)
        for panel, (name, own) in zip(axes, self.items(), strict=False):
            own.plot(panel, kind=kind)
            panel.set_title(f"{literal(name)}. {panel.get_title()}", fontsize="medium")
        return axes[0].figure
