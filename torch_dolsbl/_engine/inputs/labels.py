"""The labels of pandas objects. Arguments are matched by position, so theirs must agree."""

from typing import Any, TypeAlias

Labels: TypeAlias = list[Any] | None


def of(value: object, axis: int) -> Labels:
    """Those along axis 0 or −1 of a Series or a DataFrame."""
    return value.axes[axis].tolist() if hasattr(value, "iloc") else None  # type: ignore[attr-defined]


def _same(a: object, b: object) -> bool:
    return str(a) == str(b) or (a == b) is True


def _differ(a: list[Any], b: list[Any]) -> int | None:
    """The first place at which they do. Counting from 0 is no label, unless the other is that
    count in another order. Different lengths are left to the check of the shapes."""
    count = list(range(len(a)))
    if len(a) != len(b) or (count in (a, b) and set(a) != set(b)):
        return None
    return next((n for n in count if not _same(a[n], b[n])), None)


def agree(named: dict[str, Labels]) -> None:
    """Refuse labels of one axis that differ. A name is an expression, such as ``H.columns``."""
    given = [(name, labels) for name, labels in named.items() if labels is not None]
    for at, (name, labels) in enumerate(given):
        for first, wanted in given[:at]:
            if (n := _differ(wanted, labels)) is not None:
                owner, _, axis = name.partition(".")
                raise ValueError(
                    f"the labels of {name} and {first} differ: at position {n} they are "
                    f"{labels[n]!r} and {wanted[n]!r}. Align them, as with {owner}.reindex({axis}="
                    f"{first}), or pass {owner}.to_numpy() to match them by position"
                )


def last_axis(name: str, value: object) -> dict[str, Labels]:
    """For ``agree``: a Series' index, or a DataFrame's columns."""
    return {f"{name}.{'index' if getattr(value, 'ndim', 1) == 1 else 'columns'}": of(value, -1)}
