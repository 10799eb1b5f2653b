"""The cost model that picks between the pooled posterior and the exact one.

Costs are in multiplications of H's entries, for one iteration unless they are paid ``once``.
"""

import bisect
from typing import NamedTuple

from ..._posterior import constants as c


class Sizes(NamedTuple):
    """Of H = A ⊗ B, where A is 1 × 1 for a matrix, and of the problems."""

    A: tuple[int, int]
    B: tuple[int, int]
    snapshots: int
    formed: bool
    """Whether the exact posterior is the dense one, and not that for operators."""
    most: int = c.MOST_OWN
    """A bound on K for a Kronecker product."""

    @classmethod
    def of_matrix(cls, M: int, N: int, snapshots: int) -> "Sizes":
        return cls((1, 1), (M, N), snapshots, True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.A[0] * self.B[0], self.A[1] * self.B[1]

    def product(self) -> int:
        """With H, of one vector."""
        return self.A[1] * self.B[0] * (self.B[1] + self.A[0])

    def exact(self) -> float:
        (M, N), L = self.shape, self.snapshots
        if not self.formed:
            return (self.product() + c.PER_ROW * N) * c.PROBED_PRODUCTS
        return min(M, N) ** 2 * (max(M, N) + min(M, N) / 3) + 2 * M * N * L

    def pooled(self, K: int, *, separable: bool = False) -> float:
        """With K own variances."""
        (M, _), turn = self.shape, self.A[0] * self.B[0] * (self.A[0] + self.B[0])
        length = self.A[0] + self.B[0] if separable else M
        return (2 * self.product() + turn + 2 * M * K) * self.snapshots + K * K * (length + K / 2)

    def once(self) -> float:
        """For the eigenvectors, and for leaving the kernel's short way."""
        return c.PER_CALL + sum(M * M * (2 * N + c.PER_EIGENVECTOR * M) for M, N in self[:2])

    def usual(self) -> int:
        """The K to reckon with before any is known."""
        return min(int(c.USUAL_OWN * min(self.shape)), self.most)

    def pays(self, problems: float) -> bool:
        """Whether so many problems that share H are solved sooner, and as well, by pooling."""
        M, N = self.shape
        if min(M, N) < c.LEAST_POOLED or self.snapshots > M:
            return False
        saved = (self.exact() - self.pooled(self.usual())) * c.USUAL_ITERATIONS * problems
        return not self.formed or saved > self.once()

    def room(self, *, separable: bool) -> int:
        """The K from which the exact posterior is the cheaper."""
        most = self.shape[1] if self.A == (1, 1) else min(self.shape[1], self.most)
        cost = bisect.bisect(
            range(1, most), self.exact(), key=lambda K: self.pooled(K, separable=separable)
        )
        return max(1, cost)
