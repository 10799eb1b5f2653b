"""Columns that only say which row is which: time, frequency, an index, labels."""

import numpy as np

from ..content import Columns, Table
from ..errors import Refusal
from .names import axis, tokens
from .polar import advice

# Random numbers rise through this many rows once in 120 and in 40,320 tables.
_FEW_ROWS, _MANY_ROWS = 5, 8
_NARROW = 4


def title(table: Table, at: int) -> str:
    return repr(table.names[at][:40]) if table.names and table.names[at] else str(at)


def find_axes(table: Table, paired: set[int], columns: Columns) -> list[int]:
    """The columns to drop. One that may as well be data is refused, with the flag that decides."""
    rows, width = table.values.shape
    axes = [at for at, cells in table.labels.items() if _is_aside(table, at, cells)]
    axes = [at for at in axes if at not in paired]
    # Beside complex numbers, a real column is the odd one out.
    odd = bool(paired or table.written_complex)
    free = [at for at in range(width) if at not in paired and at not in axes]
    for at in free:
        leads = at == len([other for other in axes if other < at])
        if width - len(axes) < 2:
            break
        values = table.values[:, at]
        if values.imag.any():
            continue
        name = table.names[at] if table.names else None
        kind = None if name is None else "sure" if not name and leads else axis(name)
        at_edge = leads or (at == width - 1 and width - len(axes) <= _NARROW)
        if kind is None and not at_edge and not odd:
            continue
        values, is_odd = values.real, odd and at not in table.written_complex
        even, rising = _is_even(values), rows > 1 and bool((np.diff(values) > 0).all())
        whole = bool((values == values.round()).all())
        if kind == "sure":
            ordered = bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())
            if is_odd or (table.headed and (ordered or whole)) or even or rising:
                axes.append(at)
            elif table.headed and at not in table.faults:
                raise _doubt(table, at, columns)
        elif columns.coordinates:
            if kind and _counts(values) and not {"x", "y", "z"} & set(tokens(name or "")):
                axes.append(at)
        elif (kind and at_edge) or (is_odd and (at_edge or paired)):
            numbers = kind and (_counts(values) or (is_odd and whole))
            if even or numbers or (rising and rows >= _FEW_ROWS):
                axes.append(at)
        elif at_edge and _stands_out(table, at, axes, even, rising and leads):
            raise _doubt(table, at, columns)
    left = [at for at in range(width) if at not in axes]
    if table.labels and table.names and all(axis(table.names[at]) == "sure" for at in left):
        return []  # The data are in the columns that hold no numbers, whose faults are then told.
    return sorted(axes) if left else []


def _is_aside(table: Table, at: int, cells: list[str]) -> bool:
    """Whether a column without numbers holds labels, or is a gap in the table."""
    if not any(cells):
        at_end = all(later in table.labels for later in range(at, table.values.shape[1]))
        return at_end or (table.headed and not table.names[at])
    return table.headed or len(cells) > 1


def _stands_out(table: Table, at: int, axes: list[int], even: bool, rising: bool) -> bool:
    """Whether a column without a telling name looks like an axis, and the others like data."""
    values = table.values[:, at].real
    others = np.delete(table.values, [at, *axes], 1)
    if _counts(values) and (table.headed or (others != others.round()).any()):
        return len(values) > 2
    if even and len(values) >= _FEW_ROWS:
        return not all(_is_even(other) or not np.ptp(other) for other in others.real.T)
    steps = np.diff(others.real, axis=0)
    monotonic = (steps >= 0).all(0) | (steps <= 0).all(0)
    return rising and len(values) >= _MANY_ROWS and not monotonic.all()


def _is_even(values: np.ndarray) -> bool:
    """Whether the steps are the same, up to the rounding of a printed number."""
    steps = np.diff(values)
    return len(steps) > 1 and bool((abs(steps - steps.mean()) < 0.1 * abs(steps.mean())).all())


def _counts(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _doubt(table: Table, at: int, columns: Columns) -> Refusal:
    width, flag = table.values.shape[1], f"--columns{columns.flag_suffix}"
    others = ",".join([f":{at}"] * (at > 0) + [f"{at + 1}:"] * (at + 1 < width))
    rest, pair = np.delete(table.values, at, 1), f"--pair{columns.flag_suffix}"
    pair = f" (and if the others make complex numbers, {advice(rest, pair)})"
    return Refusal(
        f"column {title(table, at)} may be an index, a time or a frequency; add {flag} {others} "
        f"to leave it out{pair if width % 2 and not table.written_complex else ''}, "
        f"or {flag} all if it is data"
    )
