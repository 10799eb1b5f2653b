import os
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from torch_dolsbl._atomic import atomic
from torch_dolsbl._files import check_outputs, write_arrays


def test_results(tmp_path):
    arrays = {"x": np.array([[1 + 2j, 3]]), "gamma": np.array([0.5, 2.0])}
    write_arrays(tmp_path / "r.npz", arrays)
    write_arrays(tmp_path / "r.MAT", arrays)
    with np.load(tmp_path / "r.npz") as saved:
        assert saved["x"].tolist() == [[1 + 2j, 3]]
        assert saved["gamma"].tolist() == [0.5, 2]
    assert loadmat(tmp_path / "r.MAT")["gamma"].tolist() == [[0.5], [2]]
    with pytest.raises(ValueError, match=r"\.npz or \.mat"):
        write_arrays(tmp_path / "r.csv", arrays)


def test_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "r.npz"
    path.write_bytes(b"old")

    def write_half():
        with atomic(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_finished_write_has_ordinary_permissions(tmp_path):
    (tmp_path / "plain").touch()
    with atomic(tmp_path / "r") as file:
        file.write(b"new")
    assert (tmp_path / "r").read_bytes() == b"new"
    assert (tmp_path / "r").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_check_outputs(tmp_path):
    source, result = tmp_path / "y.npz", tmp_path / "r.npz"
    source.touch()
    check_outputs([result], [source])
    assert list(tmp_path.iterdir()) == [source]
    (tmp_path / "soft").symlink_to(source)
    os.link(source, tmp_path / "hard")
    for outputs, message in [
        ([source], "overwrite the input"),
        ([tmp_path / "soft"], "overwrite the input"),
        ([tmp_path / "hard"], "overwrite the input"),
        ([result, tmp_path / ".." / tmp_path.name / "r.npz"], "the other output"),
        ([tmp_path], "is a directory"),
        ([tmp_path / "new" / "r.npz"], "no directory"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_outputs(outputs, [source])


def test_unwritable_place(tmp_path, monkeypatch):
    def deny(*args, **kwargs):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", deny)  # Permission bits do not stop root.
    with pytest.raises(ValueError, match=r"cannot be written \(Permission denied\)"):
        check_outputs([tmp_path / "r.npz"], [])
