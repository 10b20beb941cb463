"""A table with a row for each arm, and its CSV and LaTeX forms."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from math import isnan

from evaluation.report.results import ByArm
from evaluation.report.wording import Format, number

LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # The `\\` that ends a row would take these as its options.
        "[": "{[}",
        "*": "{*}",
        "Δ": r"$\Delta$",
        "≤": r"$\le$",
    }
)


@dataclass(frozen=True)
class Column:
    label: str
    cells: ByArm
    show: Format = number
    # Arms whose cell the reader should notice.
    flagged: Collection[str] = ()

    def text(self, arm: str) -> tuple[str, str]:
        """The value and its interval, each empty if there is none."""
        if arm not in self.cells:
            return "", ""
        cell = self.cells[arm]
        interval = "" if isnan(cell.low) else f"[{self.show(cell.low)}, {self.show(cell.high)}]"
        return self.show(cell.value), interval


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    caption: str
    arms: list[str]
    columns: list[Column]
    # Columns of words: label -> arm -> text.
    remarks: dict[str, dict[str, str]] = field(default_factory=dict)
    # A table of detail starts closed on the page.
    folded: bool = False

    def csv(self) -> str:
        """Unrounded numbers, with rates as fractions."""
        out = io.StringIO()
        writer = csv.writer(out)
        labels = [column.label + end for column in self.columns for end in ("", " low", " high")]
        writer.writerow(map(_inert, ["arm", *labels, *self.remarks]))
        for arm in self.arms:
            row: list[str | float] = [_inert(arm)]
            for column in self.columns:
                cell = column.cells.get(arm)
                numbers = (cell.value, cell.low, cell.high) if cell else (float("nan"),) * 3
                row += ["" if isnan(value) else float(value) for value in numbers]
            writer.writerow([*row, *(words.get(arm, "") for words in self.remarks.values())])
        return out.getvalue()

    def latex(self) -> str:
        header = ["arm", *(column.label for column in self.columns), *self.remarks]
        rows = [
            [
                _latex(arm),
                *(_latex_cell(*column.text(arm)) for column in self.columns),
                *(_latex(words.get(arm, "")) for words in self.remarks.values()),
            ]
            for arm in self.arms
        ]
        lines = [
            f"% {_latex(self.title)}, with 95% intervals. Needs the booktabs package.",
            rf"\begin{{tabular}}{{l{'r' * len(self.columns)}{'l' * len(self.remarks)}}}",
            r"\toprule",
            " & ".join(map(_latex, header)) + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in rows),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"


def _inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula, also one that splits cells at ; or a tab."""
    return re.sub(r"(^|[;\t\r\n])(?=\s*[=+\-@])", r"\1'", text)


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(LATEX)


def _latex_cell(value: str, interval: str) -> str:
    cell = _latex(value) + (rf" {{\scriptsize {_latex(interval)}}}" if interval else "")
    return cell.replace("-", "$-$") or "--"
