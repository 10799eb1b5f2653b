"""What every solver returns."""

from typing import NamedTuple

from torch import Tensor
from torch.utils._pytree import _register_namedtuple

from . import records


@records.documented
class Result(NamedTuple):
    """The solution of each problem in a batch, in the caller's units.

    Attributes:
        x: the posterior mean, (..., N, L), or (..., N) if y was a vector.
        x_var: the posterior variance of each row's entries, (..., N).
        gamma: the prior variances, (..., N).
        noise_var: the noise variance, estimated or as given, (...).
        support: the rows that are judged active, (..., N), bool.
        n_iter: the iterations that were run, (...).
        converged: whether the stopping test was met and no failure was seen, (...), bool. It is
            false where no test runs, as at ``tol=0``.
    """

    x: Tensor
    x_var: Tensor
    gamma: Tensor
    noise_var: Tensor
    support: Tensor
    n_iter: Tensor
    converged: Tensor


_register_namedtuple(Result, serialized_type_name="torch_dolsbl.Result")  # for torch.export.save


class ConvergenceWarning(UserWarning):
    """Some problem did not meet the stopping test, or the solver can tell that it has failed."""
