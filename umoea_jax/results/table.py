"""A small immutable table, and its forms for terminals, notebooks, spreadsheets and papers."""

import csv
import html
import io
import json
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from umoea_jax.results.files import write_atomically

if TYPE_CHECKING:
    import pandas
    from rich.text import Text

Value = str | int | float | bool | None

_MOST_SHOWN = 500  # rows, at a prompt or in a notebook
_SHOWN_AT_AN_END = 10


class Bold(str):
    """A cell that stands out, in the forms for people."""


class Precise(float):
    """A number such as a date, whose `leading` digits say nothing. The forms for people show as many more."""

    leading: int

    def __new__(cls, value: float, leading: int = 0) -> "Precise":
        number = super().__new__(cls, value)
        number.leading = leading
        return number


@dataclass(frozen=True, init=False, repr=False)
class Table:
    """Rows of text and numbers under named columns; `None` is an empty cell.

    CSV and JSON keep full precision, and the forms for people show seven significant digits, or
    more of a variable that is large beside its range.
    Text stays text in every form: it never becomes a formula, markup or a terminal command.

    Args:
        columns: distinct names. `table[name]` is a column, as a list.
        rows: each with a value for each column.
        title, note: text for above and below.

    Raises:
        ValueError: if a name is repeated, or a row has another length.
    """

    columns: tuple[str, ...]
    rows: tuple[tuple[Value, ...], ...]
    title: str
    note: str

    def __init__(
        self, columns: Sequence[str], rows: Iterable[Sequence[object]], title: str = "", note: str = ""
    ) -> None:
        names = tuple(map(str, columns))
        if not names or len(set(names)) < len(names):
            raise ValueError(f"a table needs one or more columns with distinct names, not {names}")
        cells = tuple(tuple(map(_plain, row)) for row in rows)
        for number, row in enumerate(cells):
            if len(row) != len(names):
                raise ValueError(f"row {number} has {len(row)} values for {len(names)} columns")
        vars(self).update(columns=names, rows=cells, title=title, note=note)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> list[Any]:
        """The values of one column, whose type only the caller knows."""
        if column not in self.columns:
            raise KeyError(f"no column {column!r}: choose from {self.columns}, or use to_records() for rows")
        index = self.columns.index(column)
        return [row[index] for row in self.rows]

    def to_records(self) -> list[dict[str, Any]]:
        """One dict a row.

        Returns:
            A list of dicts, by column.
        """
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows, for pandas.

        Returns:
            A `pandas.DataFrame`.

        Raises:
            ImportError: without pandas.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas() needs pandas: pip install pandas, or use to_records()") from error
        return pandas.DataFrame(list(self.rows), columns=list(self.columns))

    def to_csv(self) -> str:
        """The header and rows. Text that a spreadsheet would run as a formula gets a leading apostrophe.

        Returns:
            The text.
        """
        text = io.StringIO()
        csv.writer(text).writerows(map(_csv, row) for row in (self.columns, *self.rows))
        return text.getvalue()

    def to_json(self) -> str:
        """Strict JSON with `title`, `note`, `columns` and one object a row; non-finite numbers are null.

        Returns:
            The text.
        """
        rows = [
            {name: None if isinstance(v, float) and not math.isfinite(v) else v for name, v in row.items()}
            for row in self.to_records()
        ]
        whole = {"title": self.title, "note": self.note, "columns": self.columns, "rows": rows}
        return json.dumps(whole, indent=2, allow_nan=False) + "\n"

    def to_markdown(self) -> str:
        """A pipe table, between its title and note.

        Returns:
            The text.
        """
        header, *body = self._cells(_markdown, "**{}**")
        rule = ["---:" if numeric else "---" for numeric in self._numeric()]
        grid = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *body))
        title = self.title.strip() and f"**{_markdown(self.title.strip())}**"
        note = re.sub(r"^(\d*)([-+.)])", r"\1\\\2", _markdown(self.note.strip()))  # or it starts a list
        return "\n\n".join(filter(None, (title, grid, note))) + "\n"

    def to_latex(self) -> str:
        """A `table` environment that needs no package.

        Returns:
            The text.
        """
        header, *body = (" & ".join(row) + r" \\" for row in self._cells(_latex, r"\textbf{{{}}}"))
        alignment = "".join("r" if numeric else "l" for numeric in self._numeric())
        lines = [
            r"\begin{table}",
            r"\centering",
            self.title and rf"\caption{{{_latex(self.title)}}}",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\hline", header, r"\hline", *body, r"\hline"),
            r"\end{tabular}",
            self.note and rf"\par\smallskip{{\footnotesize {_latex(self.note)}\par}}",
            r"\end{table}",
        ]
        return "\n".join(filter(None, lines)) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, atomically.

        Args:
            path: its suffix names the form: .csv, .md, .tex or .json.

        Raises:
            ValueError: for any other suffix.
        """
        forms = {".csv": self.to_csv, ".md": self.to_markdown, ".tex": self.to_latex, ".json": self.to_json}
        suffix = Path(path).suffix.lower()
        if suffix not in forms:
            raise ValueError(f"cannot tell the format of {path}: end its name with one of {', '.join(forms)}")
        text = forms[suffix]()
        # Without a byte-order mark, Excel reads ε in a legacy code page.
        encoding = "utf-8-sig" if suffix == ".csv" and not text.isascii() else "utf-8"
        write_atomically(path, text.encode(encoding, "backslashreplace"))

    def __repr__(self) -> str:
        return str(self._shortened())

    def __str__(self) -> str:
        from rich.cells import cell_len

        cells = self._cells(shown, "*{}*")
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        numeric = self._numeric()

        def pad(column: int, text: str) -> str:
            space = " " * (widths[column] - cell_len(text))
            return space + text if numeric[column] else text + space

        grid = "\n".join("  ".join(pad(*cell) for cell in enumerate(row)).rstrip() for row in cells)
        return "\n".join(filter(None, (shown(self.title), grid, shown(self.note))))

    def __rich__(self) -> "Text":
        from rich.text import Text

        return Text(str(self))

    def _repr_html_(self) -> str:
        if len(self) > _MOST_SHOWN:
            return self._shortened()._repr_html_()
        header, *body = self._cells(lambda value: html.escape(shown(value)), "<b>{}</b>")
        styles = [f' style="text-align: {"right" if numeric else "left"}"' for numeric in self._numeric()]

        def line(tag: str, row: list[str]) -> str:
            cells = (f"<{tag}{style}>{text}</{tag}>" for style, text in zip(styles, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        caption = self.title and f"<caption>{html.escape(shown(self.title))}</caption>"
        note = self.note and f"<p>{html.escape(shown(self.note))}</p>"
        # The classes keep MathJax from reading $…$ in a name as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table>{caption}<thead>{line("th", header)}</thead>'
            f"<tbody>{''.join(line('td', row) for row in body)}</tbody></table>{note}</div>"
        )

    def _shortened(self) -> "Table":
        if len(self) <= _MOST_SHOWN:
            return self
        ends = self.rows[:_SHOWN_AT_AN_END] + self.rows[-_SHOWN_AT_AN_END:]
        note = f"The first and last {_SHOWN_AT_AN_END} of {len(self):,} rows; print() shows all. {self.note}"
        return Table(self.columns, ends, self.title, note.strip())

    def _cells(self, form: Callable[[Value], str], bold: str) -> list[list[str]]:
        return [
            [bold.format(form(value)) if isinstance(value, Bold) else form(value) for value in row]
            for row in (self.columns, *self.rows)
        ]

    def _numeric(self) -> list[bool]:
        return [not any(isinstance(value, str | bool) for value in self[name]) for name in self.columns]


def _plain(value: object) -> Value:
    if type(value) is float:  # a record has millions
        return value
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, Value) else str(value)


def shown(value: Value, digits: int = 7) -> str:
    """A value on one line, with control characters spelled out."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.{min(17, digits + getattr(value, 'leading', 0))}g}"
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in str(value)
    )


def _csv(value: Value) -> Value:
    # A leading apostrophe is doubled too, so that a reader can always take one off.
    return (
        f"'{value}" if isinstance(value, str) and re.match(r"['\t\r\n]|\s*[-=+@＝＋－＠]", value) else value
    )


def _markdown(value: Value) -> str:
    # An underscore inside a word, as in cycle_length, is already plain text.
    markup = r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])|:(?=//|\w+:)|(?<=www)\."
    return re.sub(markup, r"\\\g<0>", shown(value))


_LATEX_MATH = dict(
    zip(
        "αβγδεϵζηθικλμµνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ≈≤≥≠±×·∞→√∑",
        """alpha beta gamma delta varepsilon epsilon zeta eta theta iota kappa lambda mu mu nu xi pi rho
        sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
        approx leq geq neq pm times cdot infty rightarrow surd Sigma""".split(),  # noqa: SIM905
        strict=True,
    )
)
_LATEX = str.maketrans(
    {sign: rf"$\{name}$" for sign, name in _LATEX_MATH.items()}
    | {sign: rf"\{sign}" for sign in "&%$#_{}"}
    | {sign: f"${sign}$" for sign in "<>|"}
    | {sign: f"{{{sign}}}" for sign in "[]*`"}  # after \\, a bare [ or * would be its argument
    | {sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "−": "$-$"}
)


def _latex(value: Value) -> str:
    text = shown(value)
    if value is None or isinstance(value, str | bool) or text == "nan":
        return re.sub("-(?=-)", "-{}", text.translate(_LATEX))
    digits, _, exponent = text.replace("inf", r"\infty").partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"
