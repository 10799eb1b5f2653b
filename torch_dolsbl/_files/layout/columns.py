"""Which columns of a table are data, and which two of them make one complex column."""

import re
from dataclasses import replace

import numpy as np

from ..content import Columns, Loaded, Table
from ..errors import Refusal
from .axes import find_axes, title
from .names import Pair, find_pairs, part, speaks_of_complex, unit
from .polar import advice, described, polar_form, to_complex

_MOST_LISTED = 4


def interpret(table: Table, columns: Columns) -> Loaded:
    """The table's data, with a note on every column that was dropped or paired."""
    if columns.keep is None and (turned := _turned(table, columns)):
        return turned
    rows, width = table.values.shape
    along_rows = width == columns.length != rows and rows % 2 == 0 and not table.faults
    if along_rows and columns.pair not in (None, "none") and columns.keep is None:
        return _by_rows(Table(table.values.T, []), replace(columns, keep="all"))
    if columns.keep is not None:
        kept = _select(table, columns)
        pairs = _pairs(table, kept, columns)
    else:
        named = [] if columns.pair == "none" else _named_pairs(table, list(range(width)))
        axes = find_axes(table, {at for pair in named for at in pair[:2]}, columns)
        kept = [at for at in range(width) if at not in axes]
        pairs = _pairs(table, kept, columns)
        if columns.pair is None:
            repeated = _repeated(table, kept, pairs)
            kept = [at for at in kept if at not in repeated]
            pairs = [pair for pair in pairs if pair.first not in repeated]
    used = set(kept)
    if fault := next((fault for at, fault in table.faults.items() if at in used), None):
        raise Refusal(fault)
    if columns.pair is None:
        _refuse_loose_parts(table, kept, pairs, columns)

    dropped = [title(table, at) for at in range(width) if at not in used]
    notes = [f"dropped column{'s' * (len(dropped) > 1)} {_listed(dropped)}"] if dropped else []
    if not pairs:
        values = table.values if kept == list(range(width)) else table.values[:, kept]
        real = not table.written_complex & used
        return Loaded(values.real if real else values, notes=tuple(notes))
    return _joined(table, kept, pairs, columns, notes)


def _turned(table: Table, columns: Columns) -> Loaded | None:
    """A table whose rows are labelled as parts, such as one row "re" and one row "im"."""
    names = table.labels.get(0)
    if not names or columns.pair or len(table.faults) > 1 or not find_pairs(names):
        return None
    return _by_rows(Table(table.values[:, 1:].T, names, headed=True), columns)


def _by_rows(transposed: Table, columns: Columns) -> Loaded:
    loaded = interpret(transposed, columns)
    notes = tuple(note.replace("column", "row") for note in loaded.notes)
    return replace(loaded, array=loaded.array.T, notes=notes)


def _select(table: Table, columns: Columns) -> list[int]:
    every, text = list(range(table.values.shape[1])), str(columns.keep)
    folded = [name.casefold() for name in table.names]
    kept: list[int] = []
    for item in map(str.strip, text.split(",")):
        span = re.fullmatch(r"(-?\d+)?:(-?\d+)?(?::([1-9]\d*))?", item, re.ASCII)
        found = []
        if re.fullmatch(r"-?\d+", item, re.ASCII):
            found = [every[int(item)]] if -len(every) <= int(item) < len(every) else []
        elif span:
            start, stop, step = (int(end) if end else None for end in span.groups())
            found = every[start:stop:step] if (stop or 0) <= len(every) else []
        elif item:
            found = [at for at, name in enumerate(table.names) if name == item]
            found = found or [at for at, name in enumerate(folded) if name == item.casefold()]
            found = found or (every if text == "all" else [])
        if not found:
            names = [f"{at} {name!r}" for at, name in enumerate(table.names)]
            raise Refusal(
                f"--columns{columns.flag_suffix} asks for {item!r}, and the columns are "
                + (_listed(names, 12) if names else f"0 to {len(every) - 1}")
            )
        kept += found
    if len(set(kept)) < len(kept):
        raise Refusal(f"--columns{columns.flag_suffix} {text} names a column twice")
    return kept


def _named_pairs(table: Table, kept: list[int]) -> list[Pair]:
    real = [at for at in kept if table.names and not table.values[:, at].imag.any()]
    real = [at for at in real if not any(table.labels.get(at, ()))]
    found = find_pairs([table.names[at] for at in real])
    return [Pair(real[pair.first], real[pair.second], pair.polar) for pair in found]


def _pairs(table: Table, kept: list[int], columns: Columns) -> list[Pair]:
    if columns.pair == "none":
        return []
    named = _named_pairs(table, kept)
    if columns.pair is None:
        return named
    flag, polar = f"--pair{columns.flag_suffix}", "re" not in columns.pair.split(",")
    # The flag may be there only to give the units of columns that their names pair.
    if polar and 2 * len(named) == len(kept) and all(pair.polar for pair in named):
        return named
    if len(kept) % 2:
        raise Refusal(
            f"{flag} needs an even number of columns, and there are {len(kept)}; "
            f"choose them with --columns{columns.flag_suffix}"
        )
    if any(table.values[:, at].imag.any() for at in kept):
        raise Refusal(f"holds complex numbers already; leave out {flag}")
    firsts, seconds = kept[0::2], kept[1::2]
    if columns.pair == "im,re":
        firsts, seconds = seconds, firsts
    return [Pair(first, second, polar) for first, second in zip(firsts, seconds, strict=True)]


def _repeated(table: Table, kept: list[int], pairs: list[Pair]) -> set[int]:
    """The columns that only give the magnitude or the phase of a real and an imaginary column."""
    paired = {at for pair in pairs if not pair.polar for at in pair[:2]}
    others = [at for at in kept if paired and at not in paired and part(table.names[at])]
    if not others:
        return set()
    values = table.values.real
    z = np.stack([values[:, a] + 1j * values[:, b] for a, b, polar in pairs if not polar], 1)

    def repeats(at: int) -> bool:
        column = values[:, at, None]
        turns = [np.exp(1j * scale * column) * abs(z) - z for scale in (1, np.pi / 180)]
        errors = [column - abs(z), 10 ** (column / 20) - abs(z), *turns]
        return any((abs(error).max(0) <= 0.02 * abs(z).max(0)).any() for error in errors)

    repeated = set(filter(repeats, others))
    return repeated - {at for p in pairs if not repeated.issuperset(p[:2]) for at in p[:2]}


def _refuse_loose_parts(table: Table, kept: list[int], pairs: list[Pair], columns: Columns) -> None:
    settled = {at for pair in pairs for at in pair[:2]} | table.written_complex
    loose = [at for at in kept if at not in settled]
    keep, pair = f"--columns{columns.flag_suffix}", f"--pair{columns.flag_suffix}"
    if pairs and loose and columns.keep is None:
        raise Refusal(
            f"column {title(table, loose[0])} is real and has no partner, beside complex columns; "
            f"choose the data with {keep} {pairs[0].first},{pairs[0].second}, or with {keep} all"
        )
    if len(loose) < max(2, len(kept)):
        return
    parts = {part(table.names[at]) for at in loose} if table.headed else set()
    named = len(parts) > 1 and parts & {"real", "imaginary", "phase"}
    # A header whose columns are all of one part, or were picked by hand, has had its say.
    told = columns.keep is None and (None in parts or not parts) and len(loose) % 2 == 0
    if named or (told and speaks_of_complex(table.remarks)):
        raise Refusal(
            "the text above the numbers speaks of complex parts, but not of which columns belong "
            f"together; add {advice(table.values[:, loose], pair)}. That pairs neighbours, "
            f"in the order of {keep} if that is given. For real columns add {pair} none"
        )


def _joined(
    table: Table, kept: list[int], pairs: list[Pair], columns: Columns, notes: list[str]
) -> Loaded:
    place = {at: order for order, at in enumerate(kept)}
    result = {at: table.values[:, at] for at in kept}
    told, doubts = list[str](), list[str]()
    for pair in pairs:
        first, second = result.pop(pair.first).real, result.pop(pair.second).real
        how, negated = "re,im", columns.pair is None and table.names[pair.second].startswith("-")
        if pair.polar:
            size, angle, doubt = _polar_units(table, pair, columns)
            how, doubts = f"{size},{angle}", doubts + doubt
        doubts += _against_the_flag(first, second, how, columns)
        z = to_complex(first, -second if negated else second, how)  # as impedances are listed
        result[min(pair[:2], key=place.__getitem__)] = z
        how = "real and negated imaginary" if negated and not pair.polar else described(how)
        told.append(f"{title(table, pair.first)} and {title(table, pair.second)} as {how}")
    array = np.stack([result[at] for at in kept if at in result], 1)
    notes = [*notes, f"paired columns {_listed(told)}"]
    return Loaded(array, notes=tuple(notes), doubts=tuple(doubts[:1]))


def _against_the_flag(
    first: np.ndarray, second: np.ndarray, how: str, columns: Columns
) -> list[str]:
    """Follow the flag, but warn if the values suggest another."""
    likely = polar_form(np.stack([first, second], 1)) if columns.pair else None
    if likely is None or how in (likely, likely.replace("mag", "db")):
        return []
    return [
        f"is read as {described(how)}, but its values look like {described(likely)}; "
        f"if they are, give --pair{columns.flag_suffix} {likely}"
    ]


def _polar_units(table: Table, pair: Pair, columns: Columns) -> tuple[str, str, list[str]]:
    flag = f"--pair{columns.flag_suffix}"
    magnitude, phase = table.values[:, pair.first].real, table.values[:, pair.second].real
    if columns.pair:
        size, angle = columns.pair.split(",")
        return size, angle, []
    size = "db" if unit(table.names[pair.first]) == "db" else "mag"
    if size == "mag" and (magnitude < 0).any():
        raise Refusal(
            f"the magnitude {title(table, pair.first)} has negative values; add {flag} db,deg or "
            f"db,rad if it is in dB, or {flag} none if the columns are real"
        )
    name = title(table, pair.second)
    swept = len(phase) > 2 and (np.diff(phase) > 0).all()
    if swept and pair.second < pair.first and "phase" not in table.names[pair.second].lower():
        raise Refusal(
            f"column {name} may be a phase or an axis; add {flag} {size},deg or {size},rad for a "
            f"phase, or --columns{columns.flag_suffix} {pair.first} to leave it out"
        )
    if (stated := unit(table.names[pair.second])) in ("deg", "rad"):
        return size, str(stated), []
    largest = np.nanmax(abs(phase))
    # Radians that were unwrapped pass 2π too, but in small steps.
    if 90 < largest <= 360 and (abs(np.diff(phase)) > 2 * np.pi).any():
        return size, "deg", []
    if np.pi / 2 < largest < 2 * np.pi + 0.01:
        doubt = (
            f"the phase {name} has no unit and is taken as radians; if not, add {flag} {size},deg"
        )
        return size, "rad", [doubt]
    raise Refusal(f"the phase {name} has no unit; add {flag} {size},deg or {flag} {size},rad")


def _listed(items: list[str], most: int = _MOST_LISTED) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
