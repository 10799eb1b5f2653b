"""Which of Lightning's devices the solvers can run on."""

from lightning.pytorch.accelerators import CUDAAccelerator

MPS_LACKS = "Apple's MPS has no double precision and lacks complex operations that the solvers need"


def working_accelerator() -> str:
    """What ``accelerator="auto"`` should mean here: Lightning itself prefers MPS and TPUs."""
    return "cuda" if CUDAAccelerator.is_available() else "cpu"
