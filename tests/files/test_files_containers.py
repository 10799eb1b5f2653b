"""Structs, groups, sheets, sparse matrices and recordings."""

import gzip
import struct
import tracemalloc

import h5py
import numpy as np
import openpyxl
import pytest
import soundfile
import torch
from scipy import sparse
from scipy.io import loadmat, savemat, wavfile
from test_files_binary import A, Z, check, refused

from torch_dolsbl._files import is_recording, load, open_wav

SAVED = """savetxt_header.csv prefixed.csv swapped.csv time_column.csv bare_index.csv v4.mat
struct.mat:run.y octave_text.mat plain.h5:scan/y plain.h5:/scan/y sheet.xlsx"""


@pytest.mark.parametrize("name", SAVED.split())
def test_one_vector_as_people_save_it(data_dir, name):
    folder = data_dir / "as_saved"
    np.testing.assert_array_equal(load(str(folder / name)).array.ravel(), np.load(folder / "y.npy"))


def test_the_phase_history_of_a_radar(data_dir):
    path = data_dir / "sar" / "gotcha_az001_HH.mat"
    check(f"{path}:data.fp", loadmat(path)["data"]["fp"][0, 0])
    refused(path, r"data.fp \(424x117\), data.freq \(424x1\).*as in .*:data.fp$")


def save_nested_mat5(path, compress):
    runs = np.array([[(A, "a"), (Z, "b")]], [("y", object), ("note", object)])
    cell = np.empty((1, 2), object)
    cell[0, 0], cell[0, 1] = "text", A
    run = {"y": Z, "note": "text", "deep": {"H": sparse.csc_matrix(A)}}
    savemat(path, {"run": run, "runs": runs, "c": cell}, do_compression=compress)


def save_nested_mat73(path, compress):
    def marked(item, kind):
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    def add(group, name, values, kind="double"):
        if np.iscomplexobj(values):
            values = values.view([("real", "f8"), ("imag", "f8")])
        return marked(group.create_dataset(name, data=values.T, compression=compress or None), kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        run, refs = marked(file.create_group("run"), "struct"), file.create_group("#refs#")
        add(run, "y", Z)
        text = add(run, "note", np.array([[116]], "u2"), "char")
        H = marked(marked(run.create_group("deep"), "struct").create_group("H"), "double")
        H.update(data=[1.0, 4, 5, -3], ir=[0, 1, 1, 0], jc=[0, 2, 3, 4])
        H.attrs["MATLAB_sparse"] = 2
        a, z = add(refs, "a", A), add(refs, "b", Z)
        runs = marked(file.create_group("runs"), "struct")
        runs.create_dataset("y", data=[[a.ref], [z.ref]], dtype=h5py.ref_dtype)
        marked(file.create_dataset("c", data=[[text.ref], [a.ref]], dtype=h5py.ref_dtype), "cell")


OCTAVE_A = "# type: matrix\n# rows: 2\n# columns: 3\n 1 0 -3\n 4 5 0\n\n\n"
OCTAVE_Z = "# type: complex matrix\n# rows: 2\n# columns: 3\n (1,2) (0,2.5) (-3,0)\n"
OCTAVE_Z += " (4,0.5) (5,0) (0,-1.5)\n\n\n"
OCTAVE_TEXT = "# type: string\n# elements: 1\n# length: 4\ntext\n\n\n"


def save_nested_octave(path, compress):
    cell, item = "# type: cell\n# rows: 1\n# columns: 2\n", "# name: <cell-element>\n"
    scalar = "# type: scalar struct\n# ndims: 2\n 1 1\n# length: "
    text = (
        f"# Created by Octave 7.3.0, Mon Jan 01 12:00:00 2024 UTC\n# name: run\n{scalar}3\n"
        f"# name: note\n{OCTAVE_TEXT}# name: deep\n{scalar}1\n# name: H\n# type: sparse matrix\n"
        "# nnz: 4\n# rows: 2\n# columns: 3\n1 1 1\n2 1 4\n2 2 5\n1 3 -3\n\n"
        f"# name: y\n{OCTAVE_Z}# name: runs\n# type: struct\n# ndims: 2\n 1 2\n# length: 1\n"
        f"# name: y\n{cell}{item}{OCTAVE_A}{item}{OCTAVE_Z}"
        f"# name: c\n{cell}{item}{OCTAVE_TEXT}{item}{OCTAVE_A}"
    ).encode()
    path.write_bytes(gzip.compress(text) if compress else text)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("save", [save_nested_mat5, save_nested_mat73, save_nested_octave])
def test_structs_and_cells(tmp_path, save, compress):
    path = tmp_path / "a.mat"
    save(path, compress)
    for name, expected in {"run.y": Z, "run.deep.H": A, "runs(2).y": Z, "c{2}": A}.items():
        check(f"{path}:{name}", expected)
    refused(path, r"from c\{2\} \(2x3\), run.deep.H \(2x3\), run.y \(2x3\), runs\(1\).y \(2x3\), ")
    refused(f"{path}:run", r"from run.deep.H \(2x3\), run.y \(2x3\), as in")
    refused(f"{path}:run.note", "no numeric variable 'run.note'")


def test_the_only_array_needs_no_name(tmp_path):
    for content in {"s": {"y": Z, "note": "text"}}, {"y": Z, "settings": {"gain": 2}}:
        savemat(tmp_path / "a.mat", content)
        check(tmp_path / "a.mat", Z)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("complex scalar\n(1,-Inf)", np.array([[complex(1, -np.inf)]])),
        ("global float matrix\n# rows: 1\n# columns: 2\n 0.5 NA", np.array([[0.5, np.nan]], "f4")),
        ("int16 matrix\n# ndims: 2\n 2 3\n 1\n 4\n 0\n 5\n -3\n 0", A),
        ("matrix\n# ndims: 3\n 2 1 2\n 1\n 2\n 3\n 4", np.array([[[1.0, 3]], [[2, 4]]])),
        ("diagonal matrix\n# rows: 2\n# columns: 3\n1\n1", np.eye(2, 3)),
        ("double_range\n# base, limit, increment\n0 0.3 0.1", 0.1 * np.arange(4)[None]),
        ("sparse complex matrix\n# nnz: 1\n# rows: 1\n# columns: 2\n1 2 (0,1)", [[0, 1j]]),
    ],
)
def test_octaves_types(tmp_path, text, expected):
    (tmp_path / "a.txt").write_text(f"# name: a\n# type: {text}\n")
    check(tmp_path / "a.txt", expected)


def test_other_text_under_matlabs_suffix(tmp_path):
    (tmp_path / "a.mat").write_text(f"# name: a\n{OCTAVE_A}"[:-6])
    refused(tmp_path / "a.mat", "a has 4 numbers and its header promises 6")
    np.savetxt(tmp_path / "a.mat", A, header="name: run\ntype: calibration")
    check(tmp_path / "a.mat", A)


def test_mat4(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"note": "text", "z": Z, "s": sparse.csc_matrix(A)}, format="4")
    check(f"{path}:z", Z)
    check(f"{path}:s", A)
    refused(path, r"from s \(2x3\), z \(2x3\), as in")
    path.write_bytes(struct.pack(">5i", 1000, 2, 3, 0, 2) + b"a\0" + A.T.astype(">f8").tobytes())
    check(path, A)


def test_plain_hdf5(tmp_path):
    path = tmp_path / "a.h5"
    table = np.rec.fromarrays([[0.0, 1], Z[:, 0].imag, Z[:, 0].real], names="time,imag,real")
    with h5py.File(path, "w") as file:
        file.update({"scan/z": Z, "scan/note": "text", "v1.2/table": table})
        file["scan/parts"] = Z.view([("Re", "f8"), ("Im", "f8")])
        file["scan/loop"] = file["scan"]
        file.update({"a/type": np.bytes_("matrix"), "a/value": A.T})
        file["a"].attrs["OCTAVE_NEW_FORMAT"] = 1
    for name in "scan/z", "/scan/z", "scan.z", "scan/parts", "scan/loop/z":
        check(f"{path}:{name}", Z)
    check(f"{path}:v1.2/table", Z[:, :1])
    check(f"{path}:a", A)
    refused(path, "several variables")
    np.save(tmp_path / "a.npy", table)
    check(tmp_path / "a.npy", Z[:, :1])


def test_workbooks(tmp_path):
    path, book = tmp_path / "a.xlsx", openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("y")
    for row in [], [None, "Bench"], [None, "Time", "Q", "I"], [None, 0, 2, "1"], [None, 1, 0.5, 4]:
        sheet.append(row)
    book.save(path)
    check(path, Z[:, :1])
    other = book.create_sheet("Run 2")
    for row in A.tolist():
        other.append(row)
    book.save(path)
    check(f"{path}:Run 2", A)
    refused(path, r"from Run 2 \(2x3\), y \(2x3\)")
    for row in ["re", "im"], [1], [2]:
        book.worksheets[0].append(row)
    book.save(path)
    refused(f"{path}:Sheet", "line 3, column 2: the cell is empty")
    other["D1"], other["D2"] = "=A1", "=A2"
    book.save(path)
    refused(f"{path}:Run 2", "line 1, column 4: '=A1' .* results of its formulas")


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "v4.mat", "coo.pt", "csr.pt"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_large_sparse_matrix_stays_sparse(tmp_path, name):
    indices, values, shape = ([0, 7, 99_999], [5, 199_999, 0]), [1, 2j, 3], (100_000, 200_000)
    H, path = sparse.coo_matrix((values, indices), shape), tmp_path / name
    if name.endswith("pt"):
        tensor = torch.sparse_coo_tensor(indices, values, shape)
        torch.save({"run": {"H": tensor.to_sparse_csr() if "csr" in name else tensor}}, path)
    elif name.endswith("mat"):
        savemat(path, {"H": H}, format="4" if "4" in name else "5")
    else:
        sparse.save_npz(path, H)
    loaded = load(str(path), sparse=True)
    assert (loaded.array != H).nnz == 0
    assert "100000 x 200000 complex" in loaded.describe()
    refused(path, "--max-memory")


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_a_wav_written_into_a_pipe(tmp_path, size):
    path = tmp_path / "a.wav"
    wavfile.write(path, 8000, (A.T * 4096).astype("i2"))
    raw, unknown = path.read_bytes(), struct.pack("<I", size)
    path.write_bytes(raw[:4] + unknown + raw[8:40] + unknown + raw[44:] + b"\1")
    check(path, A / 8, "f4")
    assert "read to the end" in open_wav(path).describe()


@pytest.mark.parametrize("kind", ["WAV", "RF64", "FLAC"])
def test_a_recording_in_blocks(tmp_path, kind):
    path = tmp_path / "sound"
    sound = np.random.default_rng(0).integers(-999, 999, (200_000, 2), "i2")
    soundfile.write(path, sound, 8000, format=kind)
    assert is_recording(path)
    assert not is_recording(__file__)
    tracemalloc.start()
    for at, block in enumerate(open_wav(path).blocks(4096, 96)):
        assert np.array_equal(block.T * 2**15, sound[4000 * at : 4000 * at + 4096])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert at == 49
    assert peak < sound.nbytes / 2
