import os
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent

# Small matrices gain nothing from more threads, here or in the processes that tests start.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def data_dir():
    path = Path(os.environ.get("DOLSBL_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not path.is_dir():
        pytest.skip(f"no outside data at {path}; set DOLSBL_DATA")
    return path


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)
