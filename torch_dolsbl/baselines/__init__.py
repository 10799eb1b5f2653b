"""The four methods that the paper compares with, on the same loop as ``DoLSBL``.

All four need the noise variance. All depart from their published code in two ways. Y is scaled to
unit power and H to unit columns, so starts and floors are relative and the answer does not depend
on units. And they stop by ``DoLSBL``'s test, once log γ of the rows that matter moves less than
``tol``; ``tol=0`` runs exactly ``max_iter`` iterations.
"""

from ._adaptive_tv import AdaptiveTVSBL
from ._em import SBL
from ._em_dol_tv import EMDoLTVSBL
from ._pcsbl import PCSBL

__all__ = ["PCSBL", "SBL", "AdaptiveTVSBL", "EMDoLTVSBL"]
