"""One document model, written as text, HTML, LaTeX or CSV. Users' labels stay text."""

import csv
import html
import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from atrl._report.numbers import Number, number, shown

Formats = Mapping[str, Callable[[Any], str]]
WIDTH = 78
_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: "{" + c + "}" for c in "[]*`"},  # these change the meaning of what precedes them
    "-": "-{}",
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
}


def _plain(cell: str) -> str:
    """Keep a label on one line."""
    return (
        cell if isinstance(cell, Number) else "".join(c if c.isprintable() else " " for c in cell)
    )


def _latex(cell: str) -> str:
    if isinstance(cell, Number):
        return "{" + cell.replace("-", "$-$").replace("%", r"\%") + "}"
    indent = r"\quad " * cell.startswith("\u00a0")
    return indent + "".join(_LATEX.get(c, c) for c in _plain(cell))


def _csv(cell: str) -> str:
    """Stop a spreadsheet from running a label as a formula."""
    risky = not isinstance(cell, Number) and _plain(cell).lstrip()[:1] in tuple("=+-@")
    return "'" * risky + _plain(cell)


def _wrapped(text: str, width: int, first: str = "", rest: str = "") -> list[str]:
    return textwrap.wrap(
        _plain(text),
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    ) or [first]


@dataclass(frozen=True)
class Table:
    """Rows of cells under a header. The first `labels` columns are set to the left."""

    header: list[str]
    rows: list[list[str]]
    title: str = ""
    labels: int = 1

    @classmethod
    def of(cls, frame: pd.DataFrame, title: str = "", formats: Formats | None = None) -> "Table":
        """Format a data frame. Columns with no format are estimates, as precise as any error."""
        index = frame.index
        keys = [shown(index.get_level_values(level)) for level in range(index.nlevels)]
        errors = frame.get("std err", [0] * len(frame))
        columns = [
            map(formats[name], frame[name])
            if formats and name in formats
            else map(number, frame[name], errors)
            for name in frame
        ]
        rows = [list(cells) for cells in zip(*keys, *columns, strict=True)]
        header = ["" if name is None else str(name) for name in index.names]
        return cls([*header, *map(str, frame.columns)], rows, title, len(header))

    def widths(self, total: int = 0) -> list[int]:
        """The columns' widths, with any room up to `total` shared among the numbers."""
        widths = [max(map(len, column)) + 2 for column in zip(self.header, *self.rows, strict=True)]
        widths[0] -= 2
        each, left = divmod(max(total - sum(widths), 0), len(widths))
        return [width + each + left * (i == 0) for i, width in enumerate(widths)]

    def text(self, width: int) -> list[str]:
        """Write the table as lines."""
        widths = self.widths(width)

        def line(cells: Sequence[str]) -> str:
            return "".join(
                ("  " * (i > 0) + _plain(cell)).ljust(w)
                if i < self.labels
                else _plain(cell).rjust(w)
                for i, (cell, w) in enumerate(zip(cells, widths, strict=True))
            ).rstrip()

        title = _wrapped(self.title, width) if self.title else []
        return [*title, line(self.header), "-" * width, *map(line, self.rows)]

    def html(self) -> str:
        """Write the table as HTML."""

        def row(cells: Sequence[str], head: bool) -> str:
            tags = ["th" if head or i < self.labels else "td" for i in range(len(cells))]
            return (
                "<tr>"
                + "".join(
                    _html_cell(t, c, i < self.labels)
                    for i, (t, c) in enumerate(zip(tags, cells, strict=True))
                )
                + "</tr>"
            )

        body = "\n".join(row(cells, False) for cells in self.rows)
        return _html_table(
            self.title,
            f"<thead>{row(self.header, True)}</thead>\n<tbody>\n{body}\n</tbody>",
        )

    def latex(self) -> list[str]:
        """Write the table as LaTeX."""
        lines = [" & ".join(map(_latex, cells)) + r" \\" for cells in (self.header, *self.rows)]
        align = "l" * self.labels + "r" * (len(self.header) - self.labels)
        title = [_latex(self.title) + r"\par\smallskip"] if self.title else []
        return [*title, *_tabular(align, [lines[0], r"\midrule", *lines[1:]])]


def _html_cell(tag: str, cell: str, left: bool) -> str:
    return f'<{tag} style="text-align:{"left" if left else "right"}">{html.escape(cell)}</{tag}>'


def _html_table(title: str, content: str) -> str:
    style = 'style="caption-side:top;text-align:left;white-space:nowrap"'
    caption = f"<caption {style}>{html.escape(title)}</caption>\n" if title else ""
    return f'<table class="simpletable" style="margin:0 0 0.8em 0">\n{caption}{content}\n</table>'


def _tabular(align: str, lines: Sequence[str]) -> list[str]:
    rules = [r"\toprule", *lines, r"\bottomrule"]
    return [rf"\begin{{tabular}}{{{align}}}", *rules, r"\end{tabular}\par\medskip"]


@dataclass(frozen=True)
class Facts:
    """Labelled values: short ones in two columns, then long ones on lines of their own."""

    left: Sequence[tuple[str, str]] = ()
    right: Sequence[tuple[str, str]] = ()
    long: Sequence[tuple[str, str]] = ()

    @property
    def paired(self) -> list[list[str]]:
        """The short facts, two to a row."""
        rows = zip_longest(self.left, self.right, fillvalue=("", ""))
        return [[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in rows]

    @property
    def rows(self) -> list[list[str]]:
        """Every fact, one to a row."""
        return [[label, value] for label, value in (*self.left, *self.right, *self.long)]

    def text(self, width: int) -> list[str]:
        """Write the facts as lines."""
        half = (width - 3) // 2
        lines = []
        for a, b, c, d in self.paired:
            first = a + f" {_plain(b)}".rjust(half - len(a)) + "   " + c
            lines.append((first + f" {_plain(d)}".rjust(max(width - len(first), 0))).rstrip())
        indent = max((len(label) + 2 for label, _ in self.long), default=0)
        for label, value in self.long:
            lines += _wrapped(value, width, f"{label}:".ljust(indent), " " * indent)
        return lines

    def html(self) -> str:
        """Write the facts as HTML."""
        rows = [
            "".join(
                _html_cell("td" if i % 2 else "th", cell, not i % 2) for i, cell in enumerate(row)
            )
            for row in self.paired
        ]
        rows += [
            _html_cell("th", f"{label}:", True)
            + _html_cell("td", value, True).replace("<td", '<td colspan="3"', 1)
            for label, value in self.long
        ]
        return _html_table("", "\n".join(f"<tr>{row}</tr>" for row in rows))

    def latex(self) -> list[str]:
        """Write the facts as LaTeX."""
        lines = [" & ".join(map(_latex, row)) + r" \\" for row in self.paired]
        column = r"p{0.7\linewidth}"
        lines += [
            rf"{_latex(label)}: & \multicolumn{{3}}{{{column}}}{{{_latex(value)}}} \\"
            for label, value in self.long
        ]
        return _tabular("lrlr", lines)


class Summary:
    """A report that prints as text, renders in a notebook, and can be exported.

    Returned by the ``summary`` methods; not made directly.

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> source = data[data.active == 1]
    >>> target = data[data.active == 0].drop(columns="hba1c")
    >>> results = atrl.DR.from_formula("sbp ~ hba1c + age + sex", source, target).fit()
    >>> coefficients = results.summary().tables[1]
    >>> print(coefficients.as_csv())
    ,coef,std err,z,P>|z|,[0.025,0.975]
    Intercept,85.1768,3.1705,26.866,0.000,78.9628,91.3907
    sex[T.Male],-0.1166,0.7228,-0.161,0.872,-1.5333,1.3002
    hba1c,2.7136,0.6084,4.460,0.000,1.5212,3.9060
    age,0.5234,0.0207,25.344,0.000,0.4829,0.5639
    """

    def __init__(self, title: str, blocks: Sequence[Facts | Table], notes: Sequence[str]) -> None:
        self._title = title
        self._blocks = list(blocks)
        self._notes = list(notes)

    @property
    def tables(self) -> list["Summary"]:
        """Each table by itself. A fit's coefficients are ``tables[1]``, as in statsmodels."""
        return [Summary("", [block], []) for block in self._blocks]

    def as_text(self) -> str:
        """Return the report as plain text."""
        tables = [block for block in self._blocks if isinstance(block, Table)]
        width = max([WIDTH, *(sum(table.widths()) for table in tables)])
        lines = [_plain(self._title).center(width).rstrip()] * bool(self._title) + ["=" * width]
        for block in self._blocks:
            lines += [*block.text(width), "=" * width]
        for index, note in enumerate(self._notes, 1):
            lines += _wrapped(note, width, f"[{index}] ", "    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the report as an HTML fragment."""
        notes = [f"[{i}] {html.escape(note)}" for i, note in enumerate(self._notes, 1)]
        return "\n".join(
            [
                # The classes keep a notebook from typesetting labels that hold a $.
                '<div class="atrl tex2jax_ignore mathjax_ignore" style="max-width:52em">',
                f"<p><strong>{html.escape(self._title)}</strong></p>",
                *(block.html() for block in self._blocks),
                f"<p><small>{'<br>'.join(notes)}</small></p>",
                "</div>",
            ]
        )

    def as_latex(self) -> str:
        """Return the report as LaTeX, which needs the ``booktabs`` package."""
        lines = [r"\begin{center}", rf"\textbf{{{_latex(self._title)}}}\par\medskip"]
        for block in self._blocks:
            lines += block.latex()
        lines.append(r"\end{center}")
        for index, note in enumerate(self._notes, 1):
            lines.append(rf"{{\footnotesize\noindent[{index}] {_latex(note)}\par}}")
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Return the report as CSV.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        rows: list[list[str]] = [[self._title]] * bool(self._title)
        for block in self._blocks:
            if isinstance(block, Table):
                rows += [[block.title]] * bool(block.title) + [block.header]
            rows += block.rows
        rows += [[note] for note in self._notes]
        width = max(map(len, rows))
        out = io.StringIO()
        padded = ([*map(_csv, row), *[""] * (width - len(row))] for row in rows)
        csv.writer(out, lineterminator="\n").writerows(padded)
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def joined(title: str, label: str, reports: Mapping[str, Summary]) -> Summary:
    """Put reports one after another, each under its name, with their notes once."""
    blocks: list[Facts | Table] = []
    for name, report in reports.items():
        blocks += [Facts(long=[(label, name)]), *report._blocks]
    return Summary(title, blocks, [*dict.fromkeys(n for r in reports.values() for n in r._notes)])


class Reportable:
    """Prints, and renders in a notebook, as its summary."""

    def summary(self) -> Summary:
        """Return a report with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Exportable(Reportable):
    """A report that is one table, and so exports itself."""

    def as_text(self) -> str:
        """Return the table as plain text."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self.summary().as_html()

    def as_latex(self) -> str:
        """Return the table as LaTeX."""
        return self.summary().as_latex()

    def as_csv(self) -> str:
        """Return the table as CSV."""
        return self.summary().as_csv()
