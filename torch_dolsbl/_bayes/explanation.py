"""What ``BayesDoLSBL.explain`` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.inputs import checks
from .._engine.outcome import Outcome
from .._engine.report import warn
from .._engine.result import Result
from .._engine.routing.plan import describe
from . import credible, draws
from .ep import diagnostics
from .notes import Notes, as_solved, with_H


class _Kept(NamedTuple):
    """What an ``Explanation`` holds beyond its fields. One that a user builds has the defaults.

    Chains and problems are dictionaries of tensors, which ``weights_only`` can open.
    """

    route: str = "not recorded"
    H: Tensor | None = None
    parallel: Tensor | None = None
    """Which problems have nearly parallel columns."""
    chains: Mapping[int, dict[str, Tensor]] = {}
    posed: Mapping[int, dict[str, Tensor]] = {}
    """Pickles of 0.3.0 have each problem's H and noise as it was solved, and no ``known``."""
    nonnegative: bool = False
    kappa: Tensor | None = None
    known: dict[str, Any] = {}  # noqa: RUF012


class _Keeper:
    """Holds a ``_Kept`` outside of ``vars``. A pickle has its fields with a leading underscore."""

    __slots__ = ("_slot",)

    @property
    def _kept(self) -> _Kept:
        return getattr(self, "_slot", _Kept())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {f"_{name}": value for name, value in self._kept._asdict().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kept = {name: state[f"_{name}"] for name in _Kept._fields if f"_{name}" in state}
        vars(self).update({name: a for name, a in state.items() if not name.startswith("_")})
        object.__setattr__(self, "_slot", _Kept(**kept))


@dataclass(frozen=True)
class Explanation(_Keeper):
    """What ``BayesDoLSBL.explain`` returns.

    Attributes:
        result: what a plain call returns.
        p_active: each row's probability of being active, (..., N). ``support`` is where it exceeds
            a half.
        sensor_noise: each sensor's noise variance, (..., M). A good sensor has about
            ``result.noise_var``.
        coefficients: of the covariates if there were any, (..., P, L), or (P,) if y was a vector.
    """

    result: Result
    p_active: Tensor
    sensor_noise: Tensor
    coefficients: Tensor | None = None

    @classmethod
    def _of(cls, outcome: Outcome, notes: Notes, *, nonnegative: bool) -> "Explanation":
        result, details = outcome.result, outcome.details
        coefficients = details.coefficients
        if coefficients is not None and result.x.ndim == result.x_var.ndim:
            coefficients = coefficients.squeeze(-1)
        made = cls(result, details.p_active, details.sensor_noise, coefficients)
        route = describe(notes.legs, result.n_iter.numel())
        parallel = diagnostics.parallel(details.diagnostics)
        kept = _Kept(
            route, notes.H, parallel, notes.chains, {}, nonnegative, details.kappa, notes.known
        )
        object.__setattr__(made, "_slot", kept)
        return made

    @property
    def route(self) -> str:
        """Which posterior ran and where, what was run again, and why. The wording may change."""
        return self._kept.route

    @property
    def model_error(self) -> Tensor:
        """The error of H that the data show, relative to H, as 0.03 for 3%: (...).

        It shows as noise that has the time course of the signal, so it is 0 with one snapshot.
        """
        kappa = self._kept.kappa
        return torch.zeros_like(self.result.noise_var) if kappa is None else kappa.detach().sqrt()

    @property
    def sampled(self) -> Tensor:
        """Whether the sampler gave this answer, and not EP: (...), bool."""
        flags = torch.zeros_like(self.result.converged).flatten()
        flags[list(self._kept.chains)] = True
        return flags.view(self.result.converged.shape)

    def credible_sets(self, level: float = 0.95, *, min_abs_corr: float = 0.5) -> list[Any]:
        """Sets of rows that each hold an active one, with a probability of at least ``level``.

        A row that the data are sure of is a set of its own. The rows of a larger set have columns
        so alike that the data cannot say which is active. Sets do not overlap, and are in the order
        of their first rows. A batch gives nested lists.

        Any two columns of a set correlate by at least ``min_abs_corr``, as in SuSiE. A warning
        names any effect among alike columns that gets no set.

        EP knows each row's probability alone. So for a problem that was not ``sampled`` the rows
        count as independent, with a warning if its columns are nearly parallel.

        Args:
            level: a probability below 1.
            min_abs_corr: from 0 to 1.

        Returns:
            A list of index tensors, or for a batch nested lists of those.
        """
        if checks.number("level", level, strict=True) >= 1:
            raise ValueError(f"level must be a probability below 1, got {level!r}")
        if checks.number("min_abs_corr", min_abs_corr) > 1:
            raise ValueError(f"min_abs_corr must lie from 0 to 1, got {min_abs_corr!r}")
        if self._kept.parallel is not None and (rough := self._kept.parallel & ~self.sampled).any():
            warn(
                f"{int(rough.sum())} of {rough.numel()} problems have nearly parallel columns and "
                "were not sampled, so their credible sets hold an active row less often than "
                'stated. Solve with method="gibbs"',
                UserWarning,
            )
        sets, dropped = np.empty(self.result.converged.shape, object), []
        for place, index in enumerate(np.ndindex(sets.shape)):
            sets[index], sizes = self._sets(place, index, level, min_abs_corr)
            dropped += sizes
        if dropped:
            warn(credible.without_a_set(dropped, min_abs_corr), UserWarning)
        return list(sets.tolist())

    def _sets(
        self, place: int, index: tuple[int, ...], level: float, purity: float
    ) -> tuple[list[Tensor], list[int]]:
        chains, H = self._kept.chains.get(place), self._problem(place, index)[0]
        states = None if chains is None else draws.States.of(chains["states"])
        found, dropped = credible.sets(self.p_active[index], H, states, level, purity)
        return [rows.to(self.p_active.device) for rows in found], dropped

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draws of X from the posterior: ``count`` and then the shape of ``result.x``.

        For a problem that was not ``sampled`` they come from EP's Gaussian approximation, with the
        mean ``x`` and the variances ``x_var``. If H is an operator, its rows are independent.
        Where X is known to be non-negative, entries below zero are set to zero.

        Args:
            count: how many draws.
            generator: of the random numbers. By default it is torch's own.

        Returns:
            (count, ..., N, L), or (count, N) if y was a vector.
        """
        count, shape = checks.count("count", count), self.result.converged.shape
        x = self.result.x.reshape(*self.p_active.shape, -1)
        drawn = x.new_empty(count, *x.shape)
        for place, index in enumerate(np.ndindex(shape)):
            out = drawn[(slice(None), *index)]
            if place in self._kept.chains:
                chains = with_H(self._kept.chains[place], self._problem(place, index)[0])
                draws.from_chains(out, chains, generator)
            else:
                parallel = self._kept.parallel is None or bool(self._kept.parallel[index])
                spread = self.result.x_var[index], *self._problem(place, index)
                draws.from_moments(out, x[index], *spread, generator, parallel=parallel)
        drawn = drawn.clamp_min_(0) if self._kept.nonnegative else drawn
        return drawn.view(count, *self.result.x.shape)

    def _problem(self, place: int, index: tuple[int, ...]) -> tuple[Tensor | None, Tensor]:
        """The H that was solved with, if it is a matrix, and the noise of its rows."""
        if place in self._kept.posed:
            return self._kept.posed[place].get("H"), self._kept.posed[place]["lam"]
        shape = self.result.converged.shape
        H = None if self._kept.H is None else self._kept.H.expand(*shape, -1, -1)[index]
        return as_solved(H, self.sensor_noise[index], self._kept.known, place)
