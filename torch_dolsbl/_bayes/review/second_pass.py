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
from ..._engine.routing.plan import Leg, Plan, Solved
from ..._engine.runtime import progress
from ..._linalg.tensors import row_energy
from .. import constants as c
from .. import gibbs
from ..ep import diagnostics
from ..ep.options import Options
from ..found import Found
from ..sensors import padded
from . import equalize
from .budget import Budget, weight
from .choice import Review
from .gaussian import of_the_sparsity, reserved
from .model import of_the_model, of_the_sign
from .noise import of_the_noise
from .runs import Runs


def _measured(found: Found, chunk: Chunk) -> Found:
    """With the predicted error of the answer as it now is, which may no longer be EP's.

    That is for unit columns. But a faint column that is parallel to others can take a row so large
    that it is all of the caller's x, and so there the caller's units count too.
    """
    energy, parallel = row_energy(chunk.H.detach().mT), diagnostics.parallel(found.diagnostics)
    error = found.relative_error(energy).maximum(found.relative_error(energy > 0) * parallel)
    return found._replace(diagnostics=found.diagnostics._replace(error=error))


def _gram_cost(chunk: Chunk) -> float:
    """Of HᴴH, with which the sampler starts."""
    M, N = chunk.H.shape[-2:]
    return M * N * N * weight(chunk.y) * 8 / chunk.y.real.element_size()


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

        pooled, left = full & solved.pooled, torch.zeros_like(full, dtype=torch.float32)

        def revised(chunk: Chunk, pooled: bool = False) -> tuple[Chunk, Outcome, list[Leg]]:
            runs = Runs(self.plan_for, self.options, pooled, Budget(left, []))
            review = Review(chunk, runs)
            with plan.grad_mode(batch):
                found = Found.of(records.taken(first, chunk.where))
                found = found._replace(sensor_noise=found.sensor_noise[:, : chunk.y.shape[1]])
                runs.budget.grant(chunk, runs.costs(chunk), found.n_iter)
                found = _measured(self._equalized(review, found), chunk)
                for b, place in enumerate(chunk.places().tolist() if self.chains else ()):
                    if self.chains.get(place) and found.spread[b].any():
                        self.chains[place]["spread"] = found.spread[b].double()
                return chunk, padded(found.outcome(), batch.y.shape[-2]), runs.budget.legs

        def work(span: slice) -> list[tuple[Chunk, Outcome, list[Leg]]]:
            with progress.of(span, batch.size):
                cut = chunks.cut(batch, span)
                if not solved.reduced and isinstance(solved.pooled, bool):
                    return [revised(cut, solved.pooled)]
                kinds = (
                    (cut.only((full & (pooled == kind))[span]), kind) for kind in (True, False)
                )
                return [revised(chunk, kind) for chunk, kind in kinds if chunk is not None]

        gathered = Gathered(batch)
        spans = chunks.in_spans(batch, plan.numbers(batch), work)
        for chunk, outcome, ran in chain(chain.from_iterable(spans), map(revised, solved.reduced)):
            gathered.put(chunk.where, outcome)
            legs += ran
        return Solved(gathered.record(), False, legs, solved.reduced, solved.pooled)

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
            some = Chunk(some.where, *equalizer.problem(some), None)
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
        budget, gram = review.run.budget, _gram_cost(chunk)

        def to_sample(found: Found) -> Tensor:
            if sampler is None or sampler.insists:
                return torch.full_like(found.converged, sampler is not None)
            return gibbs.pays(found, *chunk.H.shape[-2:]) & (budget.left[chunk.where] > gram)

        with progress.part(0, 0):
            found = of_the_model(review, found, to_sample(found))
            # A smooth spectrum has wide error bars from its columns, and not from its noise.
            smooth = diagnostics.parallel(found.diagnostics) & nonnegative
            found = of_the_noise(review, found, ~(to_sample(found) | smooth))
        by_ep, insists = found, sampler is not None and sampler.insists
        not_sparse = None if nonnegative or insists else reserved(review, found)
        if sampler is not None:
            promised = to_sample(found) & ~smooth
            found, sampled = self._sample(review, found, sampler)
            if chunk.noise_var is None and not insists and (promised & ~sampled).any():
                with progress.part(1, 1):
                    found = of_the_noise(review, found, promised & ~sampled)
        with progress.part(1, 1):
            if nonnegative:
                return of_the_sign(review, found)
            if not_sparse is None:
                return found
            sparse, found = found, of_the_sparsity(review, found, by_ep, not_sparse)
        if self.chains and found is not sparse:
            for place in chunk.places()[(found.x != sparse.x).flatten(1).any(-1)].tolist():
                self.chains.pop(place, None)
        return found

    def _sample(self, review: Review, found: Found, sampler: gibbs.Sampler) -> tuple[Found, Tensor]:
        """The answers, and which of them are the sampler's."""
        chunk, budget, gram = review.chunk, review.run.budget, _gram_cost(review.chunk)
        mask = gibbs.possible(found, sampler.insists)
        if not sampler.insists:
            mask = mask & gibbs.pays(found, *chunk.H.shape[-2:])
            mask = budget.allows(chunk, mask, gram, "sampled")
        if not len(index := mask.nonzero()[:, 0]):
            return found, mask
        some, start = chunk.take(index).promoted(torch.float64), found.take(index).in_double()
        work = (budget.left[some.where] - gram).double() + (math.inf if sampler.insists else 0)
        sampled, draws, short = gibbs.sample(some, start, sampler, work, review.run.asked(some))
        budget.left[some.where] = work.float()
        places = some.places().tolist()
        self.chains.update({places[b]: states for b, states in draws.items()})
        why = 'method="gibbs"' if sampler.insists else "columns are nearly parallel"
        if draws:
            budget.legs.append(Leg(f"sampled ({why})", len(draws)))
        answered = torch.tensor([b in draws for b in range(len(index))])
        budget.ran_out(short & answered, "the chains ended early")
        budget.ran_out(short & ~answered, "not sampled")
        return found.put(index, sampled), mask.index_put((index,), answered)
