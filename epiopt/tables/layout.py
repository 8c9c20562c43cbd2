"""Where the header is among a file's titles, and which of the last rows are notes."""

from epiopt.tables.cells import fold, is_missing
from epiopt.tables.sources import Row, is_value

TOTALS = {"total", "totals", "sum", "grandtotal", "mean", "average", "جمع", "جمعکل", "مجموع"}


def find_header(rows: list[Row], words: set[str]) -> tuple[Row, int, int]:
    """The column names, the position of their row, and the position of the first row of values.

    The header is the first full row above values. `words` are folded names that it may hold.
    """
    has_values = [any(map(is_value, row.cells[:50])) for row in rows]
    known = [len(words.intersection(map(fold, row.cells))) if words else 0 for row in rows]

    def is_full(k: int) -> bool:
        widths = sorted(_filled(row) for row in rows[k + 1 : k + 6]) or [0]
        least = 1 if rows[k].cells[1:] and not rows[k].cells[0] else 2  # a matrix has no corner
        return _filled(rows[k]) >= max(least, (widths[len(widths) // 2] + 1) // 2)

    def is_units(k: int) -> bool:
        first, *others = cells = rows[k].cells
        bracketed = all(cell[0] in "([" for cell in cells if cell)
        fewer = not first and _filled(rows[k]) < _filled(rows[k - 1])
        return bool(others) and not has_values[k] and not known[k] and (bracketed or fewer)

    def is_title(k: int) -> bool:
        """Whether a better header comes before the values do, as after "Exported, 2020-03-31"."""
        for j in range(k + 1, len(rows) - 1):
            if is_value(rows[j].cells[0]) or (known[j] and has_values[j]) or j > k + 12:
                return False
            named = not has_values[j] and not any(map(is_missing, rows[j].cells[1:]))
            if named and is_full(j) and known[j] >= known[k] and not is_units(j):
                return rows[j].cells != rows[k].cells
        return False

    above_values = (k for k in range(len(rows)) if any(has_values[k + 1 : k + 4]))
    top = next((k for k in above_values if is_full(k) and not is_title(k)), 0)
    body = top + 1
    if body < len(rows) - 1 and is_units(body):
        body += 1
    return Row(rows[top].line, _column_names(rows[top].cells, rows[body : body + 3])), top, body


def is_note(row: Row, words: set[str]) -> bool:
    """Whether a last row is a total or a footnote."""
    first, *others = (cell for cell in row.cells if cell)
    label = fold(first)
    if is_value(first) or label in words:
        return False
    return not others or label.rstrip(":") in TOTALS or label.startswith(("source:", "note:", "*"))


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _column_names(cells: list[str], below: list[Row]) -> list[str]:
    names: list[str] = []
    for cell in cells:
        if names and names[-1].count("[") > names[-1].count("]"):
            names[-1] += f",{cell}"  # v[0-4,Fars], typed without quotation marks
        else:
            names.append(cell)
    if names[0].startswith("#"):  # as numpy writes a header
        names[0] = names[0].lstrip("# ")
        if not names[0] and all(len(row.cells) < len(names) for row in below):
            del names[0]
    if below and all(_has_row_name(row, len(names)) for row in below):
        names.insert(0, "")
    return names


def _has_row_name(row: Row, width: int) -> bool:
    """Whether the row has a label for which the header has no cell, as R writes a matrix."""
    cells = row.cells
    labelled = not is_value(cells[0]) and all(map(is_value, cells[1:]))
    return len(cells) == width + 1 and width > 1 and labelled
