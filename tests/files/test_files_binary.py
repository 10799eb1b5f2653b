import io
import os
import struct
import wave
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.io import savemat, wavfile

from torch_dolsbl._files import path_of, read_array, read_wav, require_memory

A = np.array([[1.0, 0.0, -3.0], [4.0, 5.0, 0.0]])
Z = A + 0.5j * A[::-1]
HUGE = (2**20, 2**20)
TOO_LARGE = r"needs \d.* [GT]B .* limit is 4 GB.*--max-memory GB"


def check(spec, expected, dtype=None):
    array = read_array(str(spec))
    np.testing.assert_array_equal(array, np.asarray(expected, dtype), strict=True)
    assert array.flags.writeable


def refused(spec, message=None, **options):
    with pytest.raises(ValueError, match=message) as caught:
        read_array(str(spec), **options)
    assert str(caught.value).startswith(f"{path_of(str(spec))}: ")
    assert "\n" not in str(caught.value)


def save_mat73(path, **dataset):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("a", **dataset).attrs["MATLAB_class"] = np.bytes_("double")


def save_sparse_mat73(path, rows, **parts):
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("a")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(rows))
        group.update(parts)


@pytest.mark.parametrize(
    ("stored", "read"),
    [("?", "f8"), (">i2", "f8"), ("f2", "f4"), (">f4", "f4"), ("g", "f8"), (">c8", "c8")],
)
def test_npy_types(tmp_path, stored, read):
    np.save(tmp_path / "a.npy", np.asfortranarray(np.eye(2, 3, 1), stored))
    check(tmp_path / "a.npy", [[0, 1, 0], [0, 0, 1]], read)


def test_variables_and_colons(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, H=Z, note="text")
    check(path, Z)
    np.savez(path, y=A, H=Z, note="text")
    check(f"{path}:y", A)
    refused(path, "several variables; choose from H .2x3., y .2x3., as in .*a.npz:H")
    refused(f"{path}:note", "no numeric variable 'note'")
    np.save(tmp_path / "b.npy", A)
    refused(tmp_path / "b.npy:y", "leave out ':y'")
    assert path_of(r"C:\data\a.mat") == path_of(r"C:\data\a.mat:H") == Path(r"C:\data\a.mat")
    if os.name == "posix":
        path = path.rename(tmp_path / "12.00:30.npz")
        assert path_of(str(path)) == path
        check(f"{path}:H", Z)


def test_sparse_npz(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_matrix(Z))
    check(tmp_path / "a.npz", Z)


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_files_written_by_matlab(data_dir, version):
    stem = data_dir / "matlab" / f"matjl_{version}"
    check(f"{stem}_complex.mat", [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]])
    check(f"{stem}_array.mat:a2x2", [[1, 3], [4, 2]], float)
    refused(f"{stem}_array.mat", "a2x1 .2x1., a2x2 .2x2., a2x2x2 .2x2x2., empty")
    refused(f"{stem}_array.mat:empty", "is empty")


def test_big_endian_sparse_and_mislabelled_mat(data_dir):
    stem = data_dir / "matlab" / "scipy_test"
    theta = np.pi / 4 * np.arange(9)[None]
    np.testing.assert_allclose(read_array(f"{stem}complex_6.1_SOL2.mat"), np.exp(1j * theta))
    np.testing.assert_allclose(read_array(f"{stem}hdf5_7.4_GLNX86.mat"), theta)
    rest = [[2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]
    check(f"{stem}multi_7.4_GLNX86.mat:a", [[1, 2, 3, 4, 5], *rest], float)
    check(f"{stem}sparsecomplex_7.4_GLNX86.mat", [[1 + 1j, 2, 3, 4, 5], *rest])


@pytest.mark.parametrize("compress", [False, True])
def test_mat5_types(tmp_path, compress):
    path = tmp_path / "a.mat"
    long = np.random.default_rng(0).normal(size=(50, 60))
    variables = {"z": Z.astype("c8"), "b": A > 0, "s": sparse.csc_matrix(A > 0), "long": long}
    savemat(path, {"struct": {"x": 1}, **variables}, do_compression=compress)
    check(f"{path}:z", Z, "c8")
    check(f"{path}:b", A > 0, float)
    check(f"{path}:s", A > 0, float)
    check(f"{path}:long", long)


def test_complex_mat5_with_whole_real_parts_keeps_its_precision(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"a": np.array([[0.1j, 0.2j]])})
    raw = path.read_bytes()
    body = raw[136:176] + struct.pack("=2I2i", 5, 8, 2**24 + 1, 3) + raw[200:]
    path.write_bytes(raw[:128] + struct.pack("=2I", 14, len(body)) + body)
    check(path, [[2**24 + 1 + 0.1j, 3 + 0.2j]])


def test_damage_inside_mat5(tmp_path):
    path = tmp_path / "a.mat"
    for variable, compress in ((Z, False), (Z, True), (sparse.csc_matrix(Z), False)):
        savemat(path, {"a": variable}, do_compression=compress)
        raw = path.read_bytes()
        for at in range(128, len(raw)):
            path.write_bytes(raw[:at] + bytes([raw[at] ^ 0x55]) + raw[at + 1 :])
            try:
                array = read_array(str(path), limit=2**20)
            except ValueError:
                continue
            assert not compress or np.array_equal(array, Z)


def test_sparse_mat73(tmp_path):
    path = tmp_path / "a.mat"
    save_sparse_mat73(path, 2, data=[1.0, 4, 5, -3], ir=[0, 1, 1, 0], jc=[0, 2, 3, 4])
    check(path, A)
    save_sparse_mat73(path, 2, jc=[0, 0])
    check(path, [[0.0], [0.0]])
    save_sparse_mat73(path, 2, data=[1.0], ir=[99], jc=[0, 1])
    refused(path, "damaged")


def test_hdf5_stays_inside_its_file(tmp_path):
    path, other = tmp_path / "a.mat", tmp_path / "other.mat"
    save_mat73(other, data=A)
    with h5py.File(path, "w") as file:
        file["a"] = h5py.ExternalLink(str(other), "a")
    refused(path, "no numeric array")
    save_mat73(path, shape=(2,), dtype="f8", external=[(str(other), 0, 16)])
    refused(path, "other files")


def test_tensors(tmp_path):
    path = tmp_path / "a.pt"
    a, z = torch.tensor(A), torch.tensor(Z)
    for content, expected in [
        (a.half(), A.astype("f4")),
        (a.bfloat16(), A.astype("f4")),
        (a.int(), A),
        (z.conj(), Z.conj()),
        (z.conj().imag, -Z.imag),
        (z.to_sparse(), Z),
        (a[:1].expand(2, 3), A[[0, 0]]),
        ({"H": torch.nn.Parameter(a), "step": 3}, A),
    ]:
        torch.save(content, path)
        check(path, expected)
    torch.save([a], path)
    refused(path, "holds a list")


def test_no_code_runs(tmp_path):
    class MakesDirectory:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    objects = np.array([MakesDirectory()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", a=objects)
    torch.save(MakesDirectory(), tmp_path / "a.pt")
    torch.save(MakesDirectory(), tmp_path / "b.pt", _use_new_zipfile_serialization=False)
    refused(tmp_path / "a.npy", "type object")
    refused(tmp_path / "a.npz", "no numeric array")
    refused(tmp_path / "a.pt", "not safe")
    refused(tmp_path / "b.pt", "not safe")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("extensible", [False, True])
def test_pcm_wav(tmp_path, width, extensible):
    path = tmp_path / "a.wav"
    expected = np.array([[-1, 0.5, 0], [0.25, -0.5, 0.75]], "f4")
    codes = [int(v * 2 ** (8 * width - 1)) + 128 * (width == 1) for v in expected.T.ravel()]
    with wave.open(str(path), "wb") as file:
        file.setparams((2, width, 8000, 0, "NONE", ""))
        file.writeframes(b"".join(c.to_bytes(width, "little", signed=width > 1) for c in codes))
    if extensible:
        raw = path.read_bytes()
        pcm = bytes.fromhex("0100000000001000800000aa00389b71")
        layout = b"\xfe\xff" + raw[22:36] + struct.pack("<HHI", 22, 8 * width, 3) + pcm
        body = b"WAVEfmt " + struct.pack("<I", 40) + layout + raw[36:]
        path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    check(path, expected)
    assert read_wav(str(path))[1] == 8000


def test_float_mono_wav(tmp_path):
    wavfile.write(tmp_path / "a.wav", 8000, np.array([0.5, -0.25]))
    check(tmp_path / "a.wav", [[0.5, -0.25]], "f4")


def test_recordings(data_dir):
    samples, rate = read_wav(str(data_dir / "arrays" / "room_source_7.wav"))
    assert (samples.shape, samples.dtype, rate) == ((32, 9600), np.float32, 48000)
    assert read_array(str(data_dir / "arrays" / "radar_two_reflectors.mat")).shape == (1, 86)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path: np.save(path, A)),
        ("a.npz", lambda path: np.savez_compressed(path, a=A)),
        ("a.pt", lambda path: torch.save(torch.tensor(A), path)),
        ("v6.mat", lambda path: savemat(path, {"a": A})),
        ("v7.mat", lambda path: savemat(path, {"a": A}, do_compression=True)),
        ("v73.mat", lambda path: save_mat73(path, data=A.T)),
        ("a.wav", lambda path: wavfile.write(path, 8000, A.T.astype("f4"))),
    ],
)
def test_every_truncation_is_refused(tmp_path, name, save):
    path = tmp_path / name
    save(path)
    np.testing.assert_array_equal(read_array(str(path)), A)
    size = path.stat().st_size
    for length in range(size - 1, -1, -1 - size // 300):
        os.truncate(path, length)
        refused(path)


def test_wrong_kinds_of_file(tmp_path):
    refused(tmp_path / "missing.npy:a", "no such file")
    refused(tmp_path, "is a directory")
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    refused(tmp_path / "a.png", "not a known kind")
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("content.xml", "")
    refused(tmp_path / "a.ods", "save the table as CSV")
    with pytest.raises(ValueError, match="not a WAV file"):
        read_wav(str(tmp_path / "a.png"))


def test_small_files_that_claim_huge_arrays(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": HUGE}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    tall = sparse.csc_matrix((2**30, 8))
    sparse.save_npz(tmp_path / "sparse.npz", tall)
    savemat(tmp_path / "sparse.mat", {"a": tall})
    savemat(tmp_path / "packed.mat", {"a": A})
    raw = (tmp_path / "packed.mat").read_bytes()
    packed = zlib.compress(raw[128:160] + struct.pack("=2i", *HUGE) + raw[168:])
    (tmp_path / "packed.mat").write_bytes(raw[:128] + struct.pack("=2I", 15, len(packed)) + packed)
    save_mat73(tmp_path / "v73.mat", shape=HUGE, dtype="f8", chunks=(8, 8))
    save_sparse_mat73(tmp_path / "sparse73.mat", 2**40, jc=[0, 0])
    torch.save(torch.zeros(1).expand(HUGE), tmp_path / "expanded.pt")
    torch.save(torch.zeros(HUGE, layout=torch.sparse_coo), tmp_path / "sparse.pt")
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 10_000
        refused(path, TOO_LARGE)


def test_the_limit_counts_the_converted_array(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", a=np.zeros(1024, "i1"))
    refused(tmp_path / "a.npz", "needs 8 kB", limit=8191)
    assert read_array(str(tmp_path / "a.npz"), limit=8192).nbytes == 8192
    with pytest.raises(ValueError, match=r"^this problem needs 1\.5 GB .* limit is 1 GB"):
        require_memory(3 * 2**29, 2**30, "this problem")
