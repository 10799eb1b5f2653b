"""Covariates about their means, so that a large offset such as a Unix time's hides none."""

import torch
from torch import Tensor

_EXACT = 1e-10


def centring(Z: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The c, (B, P, 1), and the means μ, (B, 1, P), for which Z − Zcμ spans what Z does.

    Zc is 1 at the rows that are ``kept``, (B, M). It is made of the columns that take one value
    besides zero, as an intercept or a set of dummies does. Without such a c, μ is zero.
    """
    rows = kept.unsqueeze(-1)
    Z = Z.detach() * rows
    value = Z.take_along_dim(Z.abs().argmax(1, keepdim=True), 1)
    flat = ((value == Z) | (Z == 0)).all(1, keepdim=True) & (value != 0)
    indicators = ((Z != 0) & flat).to(torch.float64)
    c = torch.linalg.pinv(indicators, rtol=_EXACT) @ rows.to(indicators)
    whole = ((indicators @ c - rows.to(c)).abs() < _EXACT).all(1, keepdim=True)
    means = (Z / rows.sum(1, keepdim=True)).sum(1, keepdim=True)
    return c * flat.mT / value.where(flat, 1).mT, means * (whole & ~flat)
