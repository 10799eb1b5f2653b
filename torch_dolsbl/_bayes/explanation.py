"""What ``BayesDoLSBL.explain`` returns."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._engine import checks
from .._engine.batch import Batch
from .._engine.estimate import Outcome
from .._engine.report import warn
from .._engine.result import Result
from . import credible, diagnostics, draws
from .diagnostics import Diagnostics


@dataclass(frozen=True)
class Explanation:
    """What ``BayesDoLSBL.explain`` returns."""

    result: Result
    p_active: Tensor
    """The probability that each row is active: (..., N). ``support`` is where it exceeds a half."""
    sensor_noise: Tensor
    """Each sensor's noise variance: (..., M). A good sensor has about ``result.noise_var``."""
    coefficients: Tensor | None = None
    """Of the covariates, if there were any: (..., P, L), or (..., P) if y was a vector."""

    # What `_of` adds: H if it is a matrix, and which problems have nearly parallel columns. Then,
    # by the place in the flattened batch, the chains of those that were sampled, and H and the
    # noise of those that the door has transformed. Older pickles have none, and tensors in
    # dictionaries open with `weights_only`.
    _H: ClassVar[Tensor | None] = None
    _parallel: ClassVar[Tensor | None] = None
    _chains: ClassVar[dict[int, dict[str, Tensor]]] = {}
    _posed: ClassVar[dict[int, dict[str, Tensor]]] = {}
    _nonnegative: ClassVar[bool] = False

    @classmethod
    def _of(cls, outcome: Outcome, *, nonnegative: bool) -> "Explanation":
        (p_active, sensor_noise, signs, *rest), batch = outcome.details, outcome.batch
        coefficients = (a.squeeze(-1) if batch.vector else a for a in rest)
        made = cls(outcome.result, p_active, sensor_noise, *coefficients)
        chains = {place: a for place, a in outcome.notes.items() if "states" in a}
        posed = {place: a["posed"] for place, a in outcome.notes.items() if "posed" in a}
        hidden = {
            "_H": batch.H.detach().clone() if batch.operator is None and not posed else None,
            "_parallel": diagnostics.parallel(Diagnostics(*signs.unbind(-1))),
            "_chains": chains,
            "_posed": posed,
            "_nonnegative": nonnegative,
        }
        vars(made).update(hidden)
        return made

    @property
    def sampled(self) -> Tensor:
        """Whether the sampler gave this answer, and not EP: (...), bool."""
        flags = torch.zeros_like(self.result.converged).flatten()
        flags[list(self._chains)] = True
        return flags.view(self.result.converged.shape)

    def credible_sets(self, level: float = 0.95) -> list[Any]:
        """Sets of rows that each hold an active one, with a probability of at least ``level``.

        A row that the data are sure of is a set of its own. The rows of a larger set have columns
        so alike that the data cannot say which is active. Sets do not overlap, and are in the order
        of their first rows. A batch gives nested lists.

        EP knows each row's probability alone. So for a problem that was not ``sampled`` the rows
        count as independent, with a warning if its columns are nearly parallel.
        """
        if checks.number("level", level, strict=True) >= 1:
            raise ValueError(f"level must be a probability below 1, got {level!r}")
        if self._parallel is not None and (rough := self._parallel & ~self.sampled).any():
            warn(
                f"{int(rough.sum())} of {rough.numel()} problems have nearly parallel columns and "
                "were not sampled, so their credible sets hold an active row less often than "
                'stated. Solve with method="gibbs"',
                UserWarning,
            )
        sets = np.empty(self.result.converged.shape, object)
        for place, index in enumerate(np.ndindex(sets.shape)):
            sets[index] = self._sets(place, index, level)
        return list(sets.tolist())

    def _sets(self, place: int, index: tuple[int, ...], level: float) -> list[Tensor]:
        chains = self._chains.get(place)
        states = None if chains is None else draws.States.of(chains["states"])
        found = credible.sets(self.p_active[index], self._problem(place, index)[0], states, level)
        return [rows.to(self.p_active.device) for rows in found]

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draws of X from the posterior: ``count`` and then the shape of ``result.x``.

        For a problem that was not ``sampled`` they come from EP's Gaussian approximation, with the
        mean ``x`` and the variances ``x_var``. If H is an operator, its rows are independent.
        Where X is known to be non-negative, entries below zero are set to zero.
        """
        count, shape = checks.count("count", count), self.result.converged.shape
        x = self.result.x.reshape(*self.p_active.shape, -1)
        drawn = x.new_empty(count, *x.shape)
        for place, index in enumerate(np.ndindex(shape)):
            if place in self._chains:
                own = draws.from_chains(self._chains[place], count, generator)
            else:
                spread = self.result.x_var[index], *self._problem(place, index)
                own = draws.from_moments(x[index], *spread, count, generator)
            drawn.movedim(0, -3)[index] = own.to(x.dtype)
        return (drawn.clamp_min(0) if self._nonnegative else drawn).view(
            count, *self.result.x.shape
        )

    def _problem(self, place: int, index: tuple[int, ...]) -> tuple[Tensor | None, Tensor]:
        """The H that was solved with, if it is a matrix, and the noise of its rows."""
        if place in self._posed:
            return self._posed[place].get("H"), self._posed[place]["lam"]
        shape = self.result.converged.shape
        H = None if self._H is None else self._H.expand(*shape, -1, -1)[index]
        return H, self.sensor_noise[index]


def note_problems(batch: Batch, lam: Tensor, notes: dict[int, Any]) -> None:
    """Keep what each problem was solved with, where that is not what the caller gave."""
    H = batch.H.detach().expand(*batch.shape, -1, -1)
    for place, index in enumerate(np.ndindex(batch.shape)):
        posed = {"lam": lam[index].detach()} | ({"H": H[index]} if batch.operator is None else {})
        notes[place] = notes.get(place, {}) | {"posed": posed}
