"""The parts of a summary, each of which can be shown as plain text or as HTML."""

import textwrap
from collections.abc import Sized
from html import escape
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxclust._common.messages import counted
from jaxclust._results.attributes import printable

_WIDTH = 88


class Heading(str):
    """A title within a section."""


class Share(float):
    """Shown as a percentage."""


class Folded(NamedTuple):
    """On a page, only the title shows until it is opened."""

    title: str
    blocks: list[Any]


Block: TypeAlias = str | pd.DataFrame | Folded


class Section(NamedTuple):
    """A title over paragraphs and tables."""

    title: str
    blocks: list[Block]

    def as_text(self) -> str:
        blocks = [_text_block(block) for block in self.blocks]
        return f"{self.title}\n" + textwrap.indent("\n\n".join(blocks), "  ")

    def as_html(self) -> str:
        return f"<h2>{escape(self.title)}</h2>\n{self.html_body()}"

    def html_body(self) -> str:
        return "\n".join(map(_html_part, self._parts()))

    def _parts(self) -> list[list[Block]]:
        """The blocks, cut before each heading."""
        parts: list[list[Block]] = [[]]
        for block in self.blocks:
            parts += [[]] * isinstance(block, Heading)
            parts[-1].append(block)
        return list(filter(None, parts))


def rest(table: Sized, n_shown: int, noun: str) -> list[Block]:
    n_left = len(table) - n_shown
    return [f"And {counted(n_left, f'more {noun}')}."] if n_left > 0 else []


def spelled(heading: str) -> str:
    return heading.replace("_", " ").replace("bayes", "Bayes")


def formatted(value: Any) -> str:
    """A lone value, in as many digits as a reader can use."""
    if isinstance(value, Share):
        return "-" if np.isnan(value) else f"{value:z.0%}"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return printable(value)
    if np.isnan(number := float(value)):
        return "-"
    return f"{number:.1f}" if 1e3 <= abs(number) < 1e9 else f"{number:.4g}"


def _html_part(blocks: list[Block]) -> str:
    """Parts with a heading and one table may stand side by side."""
    body = "\n".join(map(html_block, blocks))
    is_card = [*map(type, blocks)] == [Heading, pd.DataFrame]
    return f'<div class="card">{body}</div>' if is_card else body


def folded(title: str, body: str) -> str:
    """Both are markup."""
    return f"<details><summary>{title}</summary>\n{body}</details>"


def html_block(block: Block) -> str:
    if isinstance(block, Folded):
        return folded(escape(block.title), Section(*block).html_body())
    if isinstance(block, Heading):
        return f"<h3>{escape(block)}</h3>"
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    columns, is_number = _cells(block)
    styles = [f' style="text-align:{"right" if right else "left"}"' for right in is_number]

    def line(tag: str, cells: tuple[str, ...]) -> str:
        pairs = zip(styles, cells, strict=True)
        return (
            f"<tr>{''.join(f'<{tag}{style}>{escape(cell)}</{tag}>' for style, cell in pairs)}</tr>"
        )

    head, *rows = zip(*columns, strict=True)
    body = "\n".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', head)}</thead><tbody>\n{body}</tbody></table>"
    return f'<div style="overflow-x:auto">{table}</div>'


def _text_block(block: Block) -> str:
    if isinstance(block, Folded):
        return Section(*block).as_text()
    if isinstance(block, str):
        return textwrap.fill(block, _WIDTH, break_on_hyphens=False)
    padded = []
    for cells, right in zip(*_cells(block), strict=True):
        width = max(map(len, cells))
        padded.append([cell.rjust(width) if right else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _cells(table: pd.DataFrame) -> tuple[list[list[str]], list[bool]]:
    """Each column as text under its heading, and whether it holds numbers."""
    columns = [[printable(heading), *_column(cells)] for heading, cells in table.items()]
    return columns, [any(isinstance(cell, Real) for cell in at) for _, at in table.items()]


def _column(cells: pd.Series) -> list[str]:
    """Decimals line up, with four digits for the largest. A mixed column is of type object."""
    heading = str(cells.name)
    if cells.dtype.kind != "f":
        return [formatted(cell) for cell in cells]
    largest = np.abs(cells[np.isfinite(cells)].to_numpy()).max(initial=0) or 1
    if "probability" in heading or heading == "r_hat":
        decimals = 3
    elif heading == "firmness":
        decimals = 2
    elif heading.startswith("ess_"):
        decimals = 0
    elif 1e-3 <= largest < 1e9:
        decimals = max(1, 3 - int(np.floor(np.log10(largest))))
    else:
        return [formatted(cell) for cell in cells]
    return ["-" if np.isnan(cell) else f"{cell:z.{decimals}f}" for cell in cells]
