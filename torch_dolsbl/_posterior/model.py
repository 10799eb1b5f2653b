"""What every kind of posterior offers."""

from typing import Protocol

from torch import Tensor

from .gaussian import Posterior, Prior


class Model(Protocol):
    """Y = HX + W for a batch of problems, with Y at unit power and H's columns at unit norm."""

    @property
    def name(self) -> str:
        """What ``Explanation.route`` calls this kind of posterior."""

    @property
    def Yh(self) -> Tensor:
        """Yᴴ, in the rows and snapshots that it works with: (B, at most L, at most M)."""

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N)."""

    @property
    def snapshots(self) -> int:
        """L."""

    @property
    def column_energy(self) -> Tensor:
        """‖hₙ‖², which broadcasts to (B, N)."""

    @property
    def variances(self) -> tuple[int, int]:
        """How many rows may have a γ of their own; and how many λ there are, 1 or M."""

    def peaks(self) -> Tensor:
        """The largest |hₘₙ|² of each sensor m that has its own λ, which broadcasts to (B, M)."""

    def overlap(self, lag: int) -> Tensor:
        """The mean of |hₙᴴhₘ|² over the columns ``lag`` apart, which broadcasts to (B,)."""

    def infer(self, prior: Prior, *, accurate: bool = False) -> Posterior:
        """The posterior. ``accurate`` is for those who need 1 − γq, which cancels at high SNR."""

    def misfit(self, posterior: Posterior) -> Tensor:
        """L log|Σ| + tr(YᴴΣ⁻¹Y), (B,), for a prior with no mean.

        That is the negative log-likelihood of complex Y, and twice that of real Y.
        """

    def take(self, index: Tensor) -> "Model":
        """Some of the problems."""

    def observing(self, Yh: Tensor, snapshots: int) -> "Model":
        """The same H with Y's snapshots mixed, and counted as ``snapshots``."""
