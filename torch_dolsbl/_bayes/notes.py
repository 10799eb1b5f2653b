"""What ``explain`` notes down while it solves, because it fits no tensor of the batch."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._engine.inputs.batch import Batch
from .._engine.inputs.known import Known
from .._engine.inputs.parts import Part, whitened_matrix
from .._engine.inputs.whitening import STACK, Whitening
from .._engine.routing.plan import Leg, Solved
from .._linalg.tensors import row_norm, scale_rows


@dataclass
class Notes:
    """Each tensor is a copy that holds nothing twice, since a pickle takes all of a view's base."""

    legs: list[Leg] = field(default_factory=list)
    H: Tensor | None = None
    """The caller's, if it is a matrix."""
    known: dict[str, Any] = field(default_factory=dict)
    """What ``as_solved`` needs, if the problems were not solved as they came."""
    chains: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    """The draws of the problems that were sampled, by their places in the flattened batch."""

    def add(self, part: Part, solved: Solved, *, stacked: bool) -> None:
        """Note how a part of the caller's batch was solved."""
        first, self.legs = not self.legs, [*self.legs, *solved.legs]
        if not first:
            return
        whole = None if part.original is None else part.original.whole
        batch = part.batch if whole is None else whole.batch
        self.H = _once(batch.H) if batch.operator is None else None
        if whole is not None:
            self.known = {k: _once(a) for k, a in whole.known._asdict().items() if a is not None}
            self.known["eps"] = whole.eps
        self.known |= {"stacked": True} if stacked else {}

    def add_chains(self, batch: Batch, chains: dict[int, dict[str, Tensor]]) -> None:
        """A chain's H is kept as a weight for each row, unless it has dropped some."""
        places = range(batch.size) if batch.places is None else batch.places.tolist()
        every = batch.H.detach().expand(*batch.shape, -1, -1)
        for b, draws in chains.items():
            own = {name: a.clone() for name, a in draws.items() if name != "H"}
            if draws["H"].shape == every.shape[-2:]:
                H = every[torch.unravel_index(torch.tensor(b), batch.shape) if batch.shape else ()]
                sizes = row_norm(draws["H"]), row_norm(H.to(draws["H"]))
                own["weights"] = torch.div(*sizes).nan_to_num(1.0)
            else:
                own["H"] = draws["H"] if draws["H"]._base is None else draws["H"].clone()
            self.chains[places[b]] = own


def _once(a: Tensor) -> Tensor:
    """A copy without what the batch axes repeat."""
    cut = tuple(slice(None if step else 1) for step in a.stride()[:-2])
    return a.detach()[cut].clone()


def as_solved(
    H: Tensor | None, sensor_noise: Tensor, known: dict[str, Any], place: int
) -> tuple[Tensor | None, Tensor]:
    """One problem's H and noise, from the caller's rows to those that were solved with."""
    lam = sensor_noise.detach()
    if H is None:
        return H, lam
    if "mask" in known:
        own = Known(*map(known.get, Known._fields))  # type: ignore[arg-type]
        own = own.take(torch.tensor([place], device=H.device))
        T = Whitening.of(own, known["eps"])
        assert isinstance(T, Whitening)
        H = whitened_matrix(H.unsqueeze(0), T, own, known["eps"][1])[0]
        lam = (lam / own.variances[0])[T.sensors[0]].to(lam.dtype)
    return (STACK.forward(H), lam.repeat(2)) if "stacked" in known else (H, lam)


def with_H(chains: dict[str, Tensor], H: Tensor | None) -> dict[str, Tensor]:
    """A problem's draws with the H that its chains had."""
    if "H" in chains or H is None:
        return chains
    return chains | {"H": scale_rows(H.to(chains["y"]), chains["weights"])}
