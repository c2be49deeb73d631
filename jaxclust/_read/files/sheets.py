"""Sample sheets: what is known of each sample, in text and in numbers."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.covariates import places_of
from jaxclust._read.files import vocabulary
from jaxclust._read.files.grid import Grid, are_whole, as_text
from jaxclust._read.files.identifiers import best_later_ids, is_outranked, numbers_the_rows
from jaxclust._read.files.margins import sample_rows
from jaxclust._read.files.numbers import as_levels, is_zero_padded, kinds_of, parse_numbers

_names_groups = vocabulary.Names(
    r"(.*\s)?(batch|plate|lane|run|pool|chip|array|slide|site|cent(er|re)|lab|cage|litter|block"
    r"|cohort|study|experiment|donor|patient|subject|operator|kit|lot|machine|instrument|channel"
    r"|protocol|platform|group|sex|gender|code)( (no|nr|num|number))?"
)


def sheet_of(grid: Grid, ids: pd.Index | None = None) -> pd.DataFrame:
    """Text, indexed by the column that holds most of `ids`, or else by the first of ids."""
    columns = [grid.ids(column) for column in range(len(grid.headings))]
    wanted = pd.Index([]) if ids is None else ids.astype(str)
    is_numbered = numbers_the_rows(grid, 0) and vocabulary.names_row_numbers(grid.headings[0])
    later = best_later_ids(grid, are_whole(grid.numbers, axis=0))
    is_measured = not are_whole(grid.numbers[:, 0]) and not vocabulary.names_ids(grid.headings[0])
    yields = is_numbered or is_outranked(grid, later) or (is_measured and later is not None)
    merits = [
        (
            (places_of(wanted, cells) >= 0).sum() > len(wanted) / 2
            and not (is_numbered and column == 0),
            cells.is_unique and column == 0 and not yields,
            cells.is_unique and vocabulary.names_subject_ids(grid.headings[column]),
            cells.is_unique and vocabulary.names_samples(grid.headings[column]),
            cells.is_unique and vocabulary.names_ids(grid.headings[column]),
            column == later and yields and not is_numbered,
        )
        for column, cells in enumerate(columns)
    ]
    key = merits.index(max(merits))
    if not (rows := sample_rows(grid, key)).all():
        warn(f"Skipped {counted((~rows).sum(), 'line')} as notes: {listed(grid.lines[~rows])}.")
    repeated = columns[key][rows][columns[key][rows].duplicated()]
    if len(repeated := repeated if ids is None else repeated[repeated.isin(wanted)]):
        raise ValueError(f"ids repeat: {listed(repeated.unique().to_numpy())}.")
    sheet = grid.divide(key, np.ones(len(columns), bool), ~rows)[1]
    is_counter = is_numbered & (sheet.columns == grid.headings[0])
    return sheet.loc[~sheet.index.duplicated(), (sheet.columns != "") & ~is_counter]


def typed(sheet: pd.DataFrame, coded: Collection[str] = ()) -> pd.DataFrame:
    """Numbers as floats and all else as text, with NaN for missing. Batches 1, 2, 3 stay text."""
    columns = [
        pd.Series(_typed(name, as_text(column), name in coded or _is_code(str(name))))
        for name, column in sheet.items()
    ]
    table = pd.DataFrame(dict(enumerate(columns)), index=range(len(sheet)))
    return table.set_axis(sheet.index).set_axis(sheet.columns, axis=1)


def _is_code(heading: str) -> bool:
    return any(
        test(heading) for test in (_names_groups, vocabulary.names_labels, vocabulary.names_ids)
    )


def _typed(name: object, text: list[str], is_code: bool) -> np.ndarray:
    cells = np.array(text, dtype=object)
    is_number, is_text = kinds_of(cells)
    if not is_code and 0 < is_text.sum() < len(set(cells[is_number])) / 2:
        warn(
            f"Kept {quoted(name)} as text, for it holds {listed(cells[is_text], 3)} among numbers."
        )
    if is_code or is_text.any() or not is_number.any() or is_zero_padded(cells):
        return as_levels(text)
    try:
        numbers = parse_numbers(cells[:, None], None, "")
    except ValueError as error:
        raise ValueError(
            f"The sample sheet's numbers, such as {listed(text, 3)}, may have decimal commas or "
            "marked thousands. Write them with a decimal point and no other mark."
        ) from error
    return as_levels(text) if numbers.is_text.any() else numbers.values[:, 0]
