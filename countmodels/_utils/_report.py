"""Summary tables and notes, with users' labels escaped in every output format."""

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

SUMMARY_WIDTH = 78
_PRIVATE_USE_START = 0xE000

# pdfLaTeX has no text glyphs for these characters.
_LATEX_MATH_COMMANDS = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ≤≥≠≈−∞",  # noqa: RUF001
        """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
        tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega leq geq
        neq approx relbar infty""".split(),  # noqa: SIM905
        strict=True,
    )
)
_LATEX_ESCAPES = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"'": r"\textquotesingle{}", "`": r"\textasciigrave{}"}
    | {symbol: rf"\ensuremath{{\{name}}}" for symbol, name in _LATEX_MATH_COMMANDS.items()}
)
_MAX_FIXED_POINT_VALUE = 1e7
_MAX_HTML_ROWS = 30
_MAX_HTML_COLUMNS = 20


def escape_latex(text: str) -> str:
    return text.translate(_LATEX_ESCAPES)


def format_number(value: float, digits: int = 4) -> str:
    """Format `value` in fixed-point or, if extreme, scientific notation. NaN is blank."""
    if math.isnan(value):
        return ""
    if value == 0 or 10 ** (2 - digits) / 10 <= abs(value) < _MAX_FIXED_POINT_VALUE:
        return f"{value:.{digits}f}"
    return f"{value:.{digits - 1}g}"


def format_label(label: object) -> str:
    return ",".join(map(str, label)) if isinstance(label, tuple) else str(label)


def format_lags(lags: tuple[int, ...]) -> str:
    if len(lags) > 3 and lags[-1] == len(lags):
        return f"1 to {lags[-1]}"
    return ", ".join(map(str, lags)) or "none"


@dataclass(frozen=True)
class Table:
    stubs: Sequence[str]
    rows: Sequence[Sequence[str]]
    headers: Sequence[str] | None = None
    title: str | None = None
    aligns: str = "r"

    @classmethod
    def from_fields(
        cls, title: str, fields: Sequence[tuple[str, object]], columns: int = 2
    ) -> Table:
        """Build a table of (name, value) pairs, in column-major order."""
        pairs = [(f"{name}:", str(value)) for name, value in fields]
        height = math.ceil(len(pairs) / columns)
        pairs += [("", "")] * (height * columns - len(pairs))
        rows = [[pair[1]] for pair in pairs[:height]]
        for index, (name, value) in enumerate(pairs[height:]):
            rows[index % height] += [f"  {name}", value]
        return cls([pair[0] for pair in pairs[:height]], rows, None, title, "rlr"[: len(rows[0])])

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, title: str | None = None) -> Table:
        rows = [
            [format_number(value) if isinstance(value, float) else str(value) for value in row]
            for row in frame.itertuples(index=False)
        ]
        return cls(
            list(map(format_label, frame.index)),
            rows,
            list(map(format_label, frame.columns)),
            title,
        )

    @property
    def _widths(self) -> list[int]:
        cells = [*self.rows, *([self.headers] if self.headers else [])]
        return [max(map(len, column)) for column in (self.stubs, *zip(*cells, strict=True))]

    @property
    def width(self) -> int:
        return max(sum(self._widths) + len(self._widths) - 1, len(self.title or ""), SUMMARY_WIDTH)

    def build(self, escape: Callable[[str], str], width: int = 0) -> SimpleTable:
        widths = self._widths
        padding = max(width, self.width) - sum(widths) - len(widths) + 1
        widths = [
            column_width + (padding + k) // len(widths) for k, column_width in enumerate(widths)
        ]
        aligns = list(self.aligns * len(self.rows[0]))[: len(self.rows[0])]
        return SimpleTable(
            [[escape(cell) for cell in row] for row in self.rows],
            [escape(header) for header in self.headers] if self.headers else None,
            [escape(stub) for stub in self.stubs],
            escape(self.title or ""),
            txt_fmt={"data_aligns": aligns, "colwidths": widths, "header_align": "r"},
            ltx_fmt={"replacements": {}, "data_aligns": aligns, "header_align": "r"},
        )


def _wrap_note(note: str) -> str:
    """Wrap `note`. Text after a line break is code, and is wrapped only between arguments."""
    text, _, code = note.partition("\n")
    lines = textwrap.wrap(text, SUMMARY_WIDTH, subsequent_indent="  ")
    start = len(lines)
    for argument in re.split(r"(?<=,) (?=\w+=)", code) if code else []:
        if len(lines) > start and len(lines[-1]) + len(argument) < SUMMARY_WIDTH:
            lines[-1] += f" {argument}"
        else:
            lines.append(" " * (6 if len(lines) > start else 2) + argument)
    return "\n".join(lines)


def format_frame_html(title: str, frame: pd.DataFrame) -> str:
    """Return `frame` as HTML for a notebook, truncated and with its labels escaped."""
    table = frame.to_html(
        max_rows=_MAX_HTML_ROWS, max_cols=_MAX_HTML_COLUMNS, float_format=format_number
    )
    return f"<p>{html.escape(title.strip('<>'))}</p>\n{table}"


def _escape_csv_cell(text: str) -> str:
    """Prefix an apostrophe to `text` if a spreadsheet would evaluate it as a formula."""
    text = text.strip()
    is_number = re.fullmatch(r"-(\d[\d.]*(e[+-]\d+)?|inf)( \([\d.e+-]*\))?[ *b]*", text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not is_number else text


class FrameReport(summary2.Summary):
    """A statsmodels `summary2.Summary` that escapes its labels and notes in HTML and LaTeX."""

    def _build_escaped(self, escape: Callable[[str], str]) -> summary2.Summary:
        def escape_value(value: object) -> object:
            return escape(value) if isinstance(value, str) else value

        report = summary2.Summary()
        report.tables = [
            table.map(escape_value).rename(escape_value).rename(columns=escape_value)
            for table in self.tables
        ]
        report.settings = self.settings
        report.extra_txt = list(map(escape, self.extra_txt))
        report.title = self.title and escape(self.title)
        return report

    def as_html(self) -> str:
        return self._build_escaped(html.escape).as_html()

    def as_latex(self, label: str = "") -> str:
        # statsmodels escapes some symbols in tables itself, and would escape ours a second time.
        # So each of our escapes travels through it as one private-use character.
        placeholders = {code: _PRIVATE_USE_START + k for k, code in enumerate(_LATEX_ESCAPES)}
        latex = self._build_escaped(lambda text: text.translate(placeholders)).as_latex(label)
        return latex.translate(
            {placeholders[code]: escape for code, escape in _LATEX_ESCAPES.items()}
        )


class Report(Summary):
    """A statsmodels `Summary`."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self._tables = list(tables)
        self._notes = list(notes)
        self.tables = [
            table.build(str, max(other_table.width for other_table in tables)) for table in tables
        ]
        self.add_extra_txt([])

    def get_contents(self) -> tuple[list[Table], list[str]]:
        """Return the tables and the notes, before any formatting."""
        return list(self._tables), list(self._notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes after the summary's own, in every format."""
        self._notes += [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join(map(_wrap_note, self._notes)) or None

    def _reject_table(self, *arguments: object, **options: object) -> None:
        raise NotImplementedError(
            "Tables cannot be added to this summary. Add notes with add_extra_txt(), or frames "
            "to results.summary2()."
        )

    add_table_2cols = add_table_params = _reject_table

    def as_csv(self) -> str:
        rows: list[Sequence[str]] = []
        for table in self._tables:
            rows += [[table.title]] if table.title else []
            rows += [["", *table.headers]] if table.headers else []
            rows += [[stub, *row] for stub, row in zip(table.stubs, table.rows, strict=True)]
        text = io.StringIO()
        rows += [[note] for note in self._notes]
        csv.writer(text, lineterminator="\n").writerows(map(_escape_csv_cell, row) for row in rows)
        return text.getvalue()

    def as_text(self) -> str:
        lines: list[str] = []
        for table in self.tables:
            table_lines = [line.rstrip() for line in table.as_text().splitlines()]
            table_lines[-1] = "=" * len(table_lines[-1])
            # One rule between tables is enough.
            lines += table_lines[1:] if lines and set(table_lines[0]) == {"="} else table_lines
        return "\n".join(lines + ([self.extra_txt] if self.extra_txt else []))

    def as_html(self) -> str:
        tables = [table.build(html.escape).as_html() for table in self._tables]
        return "\n".join(tables + [f"<p>{html.escape(note)}</p>" for note in self._notes])

    def as_latex(self) -> str:
        latex_blocks = []
        for table in self._tables:
            if table.title:
                latex_blocks.append(
                    f"\\begin{{center}}\\textbf{{{escape_latex(table.title)}}}\\end{{center}}"
                )
            untitled = Table(table.stubs, table.rows, table.headers, None, table.aligns)
            latex_blocks.append(untitled.build(escape_latex).as_latex_tabular())
        return "\n\n".join(latex_blocks + [escape_latex(note) for note in self._notes])
