"""``dolsbl solve``: the credible sets of the first problem, and their lines of output."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from .. import Explanation
from .._bayes.constants import PURITY
from .._bayes.credible import without_a_set

LEVEL = 0.95
_MOST_RUNS = 10
_MOST_SETS = 6
_MOST_RUNS_IN_A_SET = 6


class CredibleSets(NamedTuple):
    rows: list[list[int]]
    caveat: str
    """Empty for the sampler's sets."""


def of_first(found: Explanation) -> CredibleSets:
    """The other problems' sets are not computed, since a batch may be large."""
    first = (0,) * found.result.converged.ndim
    each, dropped = found._sets(0, first, LEVEL, PURITY)
    if found.sampled[first]:
        caveat = ""
    elif found._kept.H is None:
        caveat = "from EP, and single rows only, as H is large and sparse"
    elif found._kept.parallel is not None and found._kept.parallel[first]:
        caveat = "from EP, and rough, as columns are nearly parallel: try --method gibbs"
    else:
        caveat = "from EP"
    if dropped:
        caveat = "; ".join(filter(None, (caveat, without_a_set(dropped, PURITY))))
    return CredibleSets([rows.tolist() for rows in each], caveat)


def lines(sets: CredibleSets, problems: int) -> dict[str, str]:
    """A row that is a set of its own is listed with the others of its kind."""
    sure = [rows[0] for rows in sets.rows if len(rows) == 1]
    groups = [rows for rows in sets.rows if len(rows) > 1]
    whose = " in the first problem" * (problems > 1)
    heading = f"{len(sets.rows) or 'none'} at {LEVEL}{whose}"
    counted = "rows of X, counted from 0" if sets.rows else ""
    listed = ["{" + _ranges(rows, _MOST_RUNS_IN_A_SET) + "}" for rows in groups[:_MOST_SETS]]
    told = {
        "credible sets": "; ".join(filter(None, (heading, counted, sets.caveat))),
        "  each of": _ranges(sure, _MOST_RUNS),
        "  one of": _cut(listed, len(groups) - len(listed)),
    }
    return {name: text for name, text in told.items() if text}


def _ranges(rows: Sequence[int], most: int) -> str:
    """Rising rows as "3-7, 12", with a count of those beyond the first ``most`` runs."""
    along = groupby(enumerate(rows), lambda pair: pair[1] - pair[0])
    runs = [[row for _, row in run] for _, run in along][:most]
    listed = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return _cut(listed, len(rows) - sum(map(len, runs)))


def _cut(listed: list[str], left_out: int) -> str:
    return ", ".join(listed) + f" and {left_out} more" * (left_out > 0)
