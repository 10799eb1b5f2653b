"""Two real columns as a complex one, and whether their values look like a magnitude and a phase."""

import numpy as np

_FEWEST_ROWS = 8
_FAR_LARGER = 8


def to_complex(first: np.ndarray, second: np.ndarray, how: str) -> np.ndarray:
    """``how`` is "re,im", or "mag" or "db" and then "deg" or "rad"."""
    size, angle = how.split(",")
    if angle in ("deg", "rad"):
        first = 10 ** (first / 20) if size == "db" else first
        second = np.radians(second) if angle == "deg" else second
        first, second = first * np.cos(second), first * np.sin(second)
    z = np.empty(first.shape, np.result_type(first, np.complex64))
    z.real, z.imag = first, second
    return z


def polar_form(values: np.ndarray) -> str | None:
    """The ``how`` that the values of each two neighbouring columns suggest, unless it is "re,im".

    A signal's real and imaginary parts are alike, and of either sign. A magnitude has one sign, or
    is far smaller than its phase in degrees, and a phase stays within a turn.
    """
    if len(values) < _FEWEST_ROWS or values.shape[1] % 2 or np.iscomplexobj(values):
        return None
    first, second = values[:, 0::2], values[:, 1::2]
    reach, jump = abs(second).max(), abs(np.diff(second, axis=0)).max()
    size = "mag" if (first >= 0).all() else "db"
    one_sign = size == "mag" or (first <= 0).all()
    if not reach <= 360.01:
        return None
    if reach > 90 and jump > 2 * np.pi and (one_sign or second.std() > 4 * first.std()):
        return f"{size},deg"
    if reach < 2 * np.pi + 0.01:
        return f"{size},rad" if one_sign and np.pi < jump else None
    return f"{size},deg" if one_sign and second.std() > _FAR_LARGER * first.std() else None


def advice(values: np.ndarray, flag: str) -> str:
    """How to read these columns as complex ones. It never names one form alone on no evidence."""
    if how := polar_form(values):
        return f"{flag} {how}, since they look like {described(how)}"
    return (
        f"{flag} re,im for real and imaginary parts, or mag,deg or db,deg for magnitude and phase"
    )


def described(how: str) -> str:
    size, angle = how.split(",")
    if angle not in ("deg", "rad"):
        return "real and imaginary"
    return f"magnitude{' in dB' * (size == 'db')} and phase in {angle}"
