"""The pass over a batch that follows EP's: a second look at doubtful answers, then the sampler."""

import math
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine import records
from ..._engine.inputs.batch import Batch
from ..._engine.outcome import Outcome
from ..._engine.posing import chunks
from ..._engine.posing.chunks import Chunk, Gathered
from ..._engine.posing.pooled import crowded
from ..._engine.routing.plan import Leg, Plan, Solved
from ..._engine.runtime import memo, progress
from ..._engine.solve import solve
from ..._linalg.tensors import row_energy
from .. import constants as c
from .. import gibbs
from ..ep import diagnostics
from ..ep.options import Options
from ..found import Found
from ..sensors import padded
from . import equalize
from .choice import Review
from .gaussian import of_the_sparsity
from .model import of_the_model, of_the_sign
from .noise import of_the_noise


def _measured(found: Found, chunk: Chunk) -> Found:
    """With the predicted error of the answer as it now is, which may no longer be EP's.

    That is for unit columns. But a faint column that is parallel to others can take a row so large
    that it is all of the caller's x, and so there the caller's units count too.
    """
    energy, parallel = row_energy(chunk.H.detach().mT), diagnostics.parallel(found.diagnostics)
    error = found.relative_error(energy).maximum(found.relative_error(energy > 0) * parallel)
    return found._replace(diagnostics=found.diagnostics._replace(error=error))


class SecondPass(NamedTuple):
    plan_for: Callable[[Batch, Options], Plan]
    """The solver's plan for a run of EP."""
    options: Options
    sampler: gibbs.Sampler | None
    chains: dict[int, dict[str, Tensor]]
    """Gets the draws of each problem that is sampled, by its place in the flattened batch."""

    def over(self, batch: Batch, solved: Solved) -> Solved:
        """Revise the answers, each on the rows that it was solved with."""
        plan, legs = self.plan_for(batch, self.options), list(solved.legs)
        first: Outcome = records.mapped(lambda a: chunks.flat(batch, a), solved.outcome)
        full = torch.ones(batch.size, dtype=torch.bool, device=batch.y.device)
        for chunk in solved.reduced:
            full[chunk.where] = False

        def revised(chunk: Chunk) -> tuple[Chunk, Outcome, list[Leg]]:
            review = Review(chunk, self._run_again, [])
            with plan.grad_mode(batch):
                found = Found.of(records.taken(first, chunk.where))
                found = found._replace(sensor_noise=found.sensor_noise[:, : chunk.y.shape[1]])
                found = _measured(self._equalized(review, found), chunk)
                return chunk, padded(found.outcome(), batch.y.shape[-2]), review.legs

        def work(span: slice) -> list[tuple[Chunk, Outcome, list[Leg]]]:
            with progress.of(span, batch.size):
                cut = chunks.cut(batch, span)
                chunk = cut.only(full[span]) if solved.reduced else cut
                return [] if chunk is None else [revised(chunk)]

        gathered = Gathered(batch)
        spans = chunks.in_spans(batch, plan.numbers(batch), work)
        for chunk, outcome, ran in chain(chain.from_iterable(spans), map(revised, solved.reduced)):
            gathered.put(chunk.where, outcome)
            legs += ran
        return Solved(gathered.record(), False, legs, solved.reduced)

    def _equalized(self, review: Review, found: Found) -> Found:
        """Revise all problems, those with an error in H on equalized snapshots."""
        chunk = review.chunk
        # Mixed snapshots of a non-negative X are not non-negative.
        mask = equalize.matters(chunk.y, found) & (not self.options.nonnegative)
        if not mask.any():
            return self._revise(review, found)
        if (plain := chunk.only(~mask)) is not None:
            index = (~mask).nonzero()[:, 0]
            found = found.put(index, self._revise(review._replace(chunk=plain), found.take(index)))
        marked = mask.nonzero()[:, 0]
        exact = chunk.take(marked).promoted(torch.float64)
        for group, equalizer in equalize.equalizers(exact.y, found.take(marked).in_double()):
            index, some = marked[group], exact.take(group)
            before = found.take(index).in_double()
            if some.noise_var is not None:  # the equalized problem has a noise of its own
                before = of_the_noise(review._replace(chunk=some), before, before.converged)
            some = Chunk(chunk.places()[index], *equalizer.problem(some), None)
            after = self._revise(review._replace(chunk=some), equalizer.applied(before))
            after = equalizer.undone(after, before)
            # The equalized noise has no bound, and may have swallowed the signal.
            credible = after.kappa <= c.EDGE_HEADROOM * c.LARGEST_KAPPA
            kept = credible.nonzero()[:, 0]
            found = found.put(index, before.put(kept, after.take(kept)))
            for b, place in enumerate(some.places().tolist()):
                if not credible[b]:
                    self.chains.pop(place, None)
                elif self.chains.get(place):
                    self.chains[place]["back"] = equalizer.back[b]
        return found

    def _revise(self, review: Review, found: Found) -> Found:
        chunk, sampler, nonnegative = review.chunk, self.sampler, self.options.nonnegative

        def to_sample(found: Found) -> Tensor:
            if sampler is None or sampler.insists:
                return torch.full_like(found.converged, sampler is not None)
            return gibbs.pays(found, *chunk.H.shape[-2:])

        with progress.part(0, 0):
            found = of_the_model(review, found, to_sample(found))
            # A smooth spectrum has wide error bars from its columns, and not from its noise.
            smooth = diagnostics.parallel(found.diagnostics) & nonnegative
            found = of_the_noise(review, found, ~(to_sample(found) | smooth))
        by_ep = found
        if sampler is not None:
            found = self._sample(review, found, sampler, to_sample(found))
        with progress.part(1, 1):
            if nonnegative:
                return of_the_sign(review, found)
            if sampler is not None and sampler.insists:
                return found
            sparse, found = found, of_the_sparsity(review, found, by_ep, self.options.grid)
        if self.chains and found is not sparse:
            for place in chunk.places()[(found.x != sparse.x).flatten(1).any(-1)].tolist():
                self.chains.pop(place, None)
        return found

    def _sample(self, review: Review, found: Found, sampler: gibbs.Sampler, mask: Tensor) -> Found:
        index = (mask & gibbs.possible(found, sampler.insists)).nonzero()[:, 0]
        if not len(index):
            return found
        some = review.chunk.take(index).promoted(torch.float64)
        start = found.take(index).in_double()
        sampled, draws = gibbs.sample(some, start, sampler, nonnegative=self.options.nonnegative)
        places = review.chunk.places()[index].tolist()
        self.chains.update({places[b]: states for b, states in draws.items()})
        why = 'method="gibbs"' if sampler.insists else "columns are nearly parallel"
        if draws:
            review.legs.append(Leg(f"sampled ({why})", len(draws)))
        return found.put(index, sampled)

    def _run_again(
        self,
        chunk: Chunk,
        *,
        bad_sensors: bool = True,
        first_noise: float = 0.0,
        either_sign: bool = False,
    ) -> Found:
        """A ``choice.Run``."""
        noise_var = None if chunk.noise_var is None else chunk.noise_var[:, 0]
        batch, grid = Batch(chunk.y, chunk.H, noise_var, validate=False), self.options.grid
        if grid is not None and math.prod(grid) != chunk.H.shape[-1]:  # a column was added
            grid = None
        nonnegative = self.options.nonnegative and not either_sign
        plan = self.plan_for(batch, Options(grid, nonnegative, bad_sensors, first_noise))
        plan = plan._replace(
            backend="torch" if plan.backend == "torch" else "auto",
            pooling_faults=lambda _, outcome, room: crowded(outcome, room),
        )
        with memo.kept_in(None):  # this H is not the caller's
            return Found.of(solve(batch, plan).outcome)
