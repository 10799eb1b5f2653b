"""A network of either kind from what was saved."""

from pathlib import Path
from typing import TypeAlias

from . import weights
from .bayes import UnrolledBayes
from .network import UnrolledDoLSBL

Either: TypeAlias = UnrolledDoLSBL | UnrolledBayes


def only_scalars(network: Either) -> bool:
    """Whether it learns nothing but each layer's tau, rho and the like."""
    return isinstance(network, UnrolledDoLSBL) and not network.learn_prior


def named(name: str) -> Either:
    """Shipped weights by their name, or a weights file. A file of such a name is ``./default``."""
    if name in ("default", "pretrained") or (name == "v1" and not Path(name).is_file()):
        return UnrolledDoLSBL.pretrained(name.replace("pretrained", "default"))
    bayes = weights.kind(weights.read(Path(name))[0]) == "UnrolledBayes"
    return UnrolledBayes.load(name) if bayes else UnrolledDoLSBL.load(name)
