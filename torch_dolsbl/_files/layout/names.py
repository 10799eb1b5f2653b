"""What the name of a column says: a part of a complex number, or an axis such as time."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_REAL = _words(
    "re real reals reel reell reelle reale realteil realdel reeel inphase "
    "деиствительная вещественная 实部 實部 実部"
)
_IMAGINARY = _words(
    "im imag imags img imaginary imaginaire imaginar imaginaer imaginarteil imaginaerteil "
    "imaginaria imaginario immaginaria immaginario imaginardel imaginair quadrature quad "
    "мнимая 虚部 虛部"
)
_MAGNITUDE = _words(
    "mag magn magnitude abs absolute amp ampl amplitude amplitud mod modulus module modulo "
    "betrag gain envelope logmag linmag"
)
_PHASE = _words("phase phases ph pha phs phi arg argument ang angle theta fase winkel φ θ")
_DEGREES = _words("deg degs degree degrees degre degres grad grados")
_RADIANS = _words("rad rads radian radians")
_DECIBELS = _words("db dbm dbv dbw dbfs dbuv dbc decibel decibels logmag")
_UNITS = _words("v volt volts pa ohm ohms ω lin linear au spl wrapped unwrapped")
_FILLERS = _words("part parts partie parte component comp value values val of the in часть")
_IGNORED = _FILLERS | _UNITS
_POLAR_IGNORED = _IGNORED | {"mv", "uv", "μv"} | _DEGREES | _RADIANS | (_DECIBELS - _MAGNITUDE)

_AXES = _words(
    "time times timestamp timestamps date datetime freq freqs frequency frequencies index idx "
    "indices unnamed zeit datum frequenz temps frequence tiempo frecuencia tempo frequenza"
)
_AXIS_UNITS = _words(
    "s sec secs second seconds ms msec us μs ns ps min hz khz mhz ghz thz utc stamp elapsed"
)
_LIKELY_AXES = _words(
    "t f n k m w ω omega id no nr num number row line sample samples step bin tone subcarrier "
    "carrier pilot sensor element antenna mic microphone channel position pos distance depth "
    "delay lag angle azimuth theta wavelength wavenumber"
)

# The first and the second part, and whether they are polar. Letters alone prove little.
_SCHEMES = (
    (_REAL | {"i"}, _IMAGINARY | {"q"}, False),
    (_REAL | {"r"}, _IMAGINARY | {"i"}, False),
    (_MAGNITUDE | {"r", "a", "rho", "ρ", ""}, _PHASE | {""}, True),
)
_SIGNS = {"°": " deg ", "º": " deg ", "∠": " phase ", "ℜ": " re ", "ℑ": " im ", "ϕ": "φ"}


class Pair(NamedTuple):
    first: int  # the real part or the magnitude
    second: int
    polar: bool


@lru_cache(maxsize=2**16)
def tokens(name: str) -> tuple[str, ...]:
    """The words and numbers of a name, in lower case and without accents."""
    name = re.sub(r"\|(.+)\|", r" mag \1 ", name)
    name = re.sub(r"(?i)\bin[-_ ]?phase", "inphase", name)
    name = re.sub(r"(?i)quadrature[-_ ]?phase", "quadrature", name)
    name = re.sub(r"(?i)a\.\s?u\.|arb\.? ?units?", "au", name)
    name = re.sub(
        r"(dB(?:FS|[mVWc]|uV)?|[kMGT]?Hz|(?<![a-z])[mu]V)", lambda m: f" {m[0].lower()} ", name
    )
    name = unicodedata.normalize("NFKD", name.translate(str.maketrans(_SIGNS)))
    name = "".join(char for char in name if not unicodedata.combining(char))
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return tuple(re.findall(r"[^\W\d_]+|\d+", name.lower()))


def find_pairs(names: Sequence[str]) -> list[Pair]:
    """The columns that differ only in naming the two parts of a number, from left to right."""
    return list(_pairs_in(tuple(names)))


@lru_cache(maxsize=32)
def _pairs_in(names: tuple[str, ...]) -> list[Pair]:
    pairs: list[Pair] = []
    for firsts, seconds, polar in _SCHEMES:
        # A magnitude's unit may be any word, and differs from that of its phase.
        for spelled in [names, [re.sub(r"[(\[].*?[)\]]", "", n) for n in names]][: 1 + polar]:
            pairs += _match(spelled, firsts, seconds, polar, pairs)
    if 2 * len(pairs) + sum(axis(name) is not None for name in names) < len(names):
        # Among columns called A, B, C and so on, I and Q mean nothing.
        pairs = [p for p in pairs if abs(p.first - p.second) == 1 or part(names[p.second])]
    return sorted(pairs, key=lambda pair: min(pair[:2]))


def _match(
    names: Sequence[str],
    firsts: frozenset[str],
    seconds: frozenset[str],
    polar: bool,
    known: list[Pair],
) -> list[Pair]:
    taken = {at for pair in known for at in pair[:2]}
    free = [(at, name) for at, name in enumerate(names) if at not in taken]
    waiting = defaultdict(list)
    for at, name in free:
        for stem in _stems(name, seconds, polar, _DEGREES | _RADIANS):
            waiting[stem].append(at)
    pairs = []
    for at, name in free if waiting else []:
        stems = _stems(name, firsts, polar, _DECIBELS)
        partners = (other for stem in stems for other in waiting[stem] if other not in taken)
        if (
            at not in taken
            and (partner := next((p for p in partners if p != at), None)) is not None
        ):
            pairs.append(Pair(at, partner, polar))
            taken |= {at, partner}
    return pairs


def _stems(name: str, marks: frozenset[str], polar: bool, units: frozenset[str]) -> Iterator[str]:
    """What is left of the name without one of `marks`. The mark "" stands for one of `units`."""
    spelled = tokens(name)
    words = [word for word in spelled if word not in (_POLAR_IGNORED if polar else _IGNORED)]
    if "phase" in marks and "phase" in words and "angle" in words:
        words.remove("angle")
    for at, word in enumerate(words):
        before, after = "".join(words[:at]), "".join(words[at + 1 :])
        word = word.removesuffix("part")
        if word and word in marks:
            yield before + after
            yield "".join(other for other in words if other not in marks)  # as in "I (real)"
        for cut in range(1, min(len(word), 40)):  # Run together, as in yreal or rey.
            head, tail = word[:cut], word[cut:]
            if tail in marks and (len(tail) > 1 or not polar):
                yield before + head + after
            if head in marks and (len(head) > 1 or not polar):
                yield before + tail + after
    if "" in marks and units.intersection(spelled):
        yield "".join(word for word in words if word not in ("power", "level"))


def part(name: str) -> Literal["real", "imaginary", "magnitude", "phase"] | None:
    """The part that a name spells out."""
    words = set(tokens(name))
    if words & _IMAGINARY:
        return "imaginary"
    if words & _REAL:
        return "real"
    if words & _PHASE:
        return "phase"
    return "magnitude" if words & (_MAGNITUDE | _DECIBELS) else None


def unit(name: str) -> Literal["deg", "rad", "db"] | None:
    words = set(tokens(name))
    if words & _DEGREES:
        return "deg"
    return "rad" if words & _RADIANS else "db" if words & _DECIBELS else None


def axis(name: str) -> Literal["sure", "likely"] | None:
    """Whether a name is that of time, frequency or an index. Numbered names are those of data."""
    words = set(tokens(re.sub(r"(?i)(?<=unnamed): [\d.]+", "", name)))
    if name.strip() in ("#", "№"):
        return "sure"
    if any(word.isdigit() for word in words):
        return None
    known = _AXES | _AXIS_UNITS | _LIKELY_AXES
    if words & _AXES and words <= known | _FILLERS | _RADIANS:
        return "sure"
    return "likely" if words & known else None


def speaks_of_complex(text: str) -> bool:
    """Whether a title or a comment tells of complex numbers."""
    words = set(tokens(text))
    both = (words & _REAL and words & _IMAGINARY) or (
        words & _MAGNITUDE - {"gain", "module"} and "phase" in words
    )
    return bool(both or words & {"complex", "iq"} or re.search(r"(?i)\bi ?[/&+] ?j?q\b", text))
