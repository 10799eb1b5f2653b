"""Raw I/Q, SigMF, cfl and Touchstone, and two real series that make a complex one."""

import hashlib
import json
import random
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import relative_error
from scipy.io import wavfile

from torch_dolsbl._cli import main
from torch_dolsbl._files import load

RNG = np.random.default_rng(0)
Z = 0.2 * RNG.normal(size=(60, 2)) @ [1, 1j]
PARTS = Z.view(float)
STORED = {
    "cf32": PARTS.astype("<f4"),
    "cf64": PARTS,
    "cs16": (PARTS * 2**15).round().astype("<i2"),
    "cs8": (PARTS * 2**7).round().astype("i1"),
    "cu8": (PARTS * 2**7 + 127.5).round().astype("u1"),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refused(spec, message):
    with pytest.raises(ValueError, match=message):
        load(spec)


def sigmf(data, datatype="cf32_le", captures=(), annotations=(), **about):
    about = {f"core:{key}": value for key, value in {"datatype": datatype, **about}.items()}
    meta = {"global": about, "captures": captures, "annotations": annotations}
    Path("y.sigmf-meta").write_text(json.dumps(meta))
    Path("y.sigmf-data").write_bytes(bytes(data))


def touchstone(name, S, form="RI", head="", tail="", order=None):
    """S is (frequencies, ports, ports). Lines hold up to four pairs, and a row begins a line."""
    ports, angle = S.shape[1], np.angle(S, deg=True)
    pairs = {"RI": (S.real, S.imag), "MA": (abs(S), angle), "DB": (20 * np.log10(abs(S)), angle)}
    square = [[(i, j) for j in range(ports)] for i in range(ports)]
    rows = order or ([[(0, 0), (1, 0), (0, 1), (1, 1)]] if ports == 2 else square)
    lines = []
    for k, matrix in enumerate(np.stack(pairs[form], -1)):
        pieces = [row[at : at + 4] for row in rows for at in range(0, len(row), 4)]
        texts = [" ".join("{:.9e} {:.9e}".format(*matrix[at]) for at in some) for some in pieces]
        lines.append(f"{k + 1} " + "\n  ".join(texts) + " ! a remark")
    text = (head or "# GHz S {} R 50").format(form)
    Path(name).write_text("\n".join(["! exported", text, *lines, tail]))


def network(ports, frequencies=9):
    return RNG.normal(size=(frequencies, ports, ports, 2)) @ [1, 1j]


@pytest.mark.parametrize("kind", STORED)
def test_raw_samples_by_suffix_or_by_name(kind):
    STORED[kind].tofile(f"y.{kind.upper()}")
    STORED[kind].tofile("y.bin")
    for spec in f"y.{kind.upper()}", f"y.bin:{kind}":
        assert abs(load(spec).array - Z).max() < (0.006 if "8" in kind else 3e-5)
    refused("y.bin", "add their type to its name")
    Path(f"y.{kind}").write_bytes(STORED[kind].tobytes()[:-1])
    refused(f"y.{kind}", "cut off")


@pytest.mark.parametrize("kind", STORED)
def test_mislabelled_samples_are_refused_until_the_type_is_given(kind):
    for label in STORED.keys() - {kind}:
        np.tile(STORED[kind], 4).tofile(f"y.{label}")
        refused(f"y.{label}", f"seems to hold {kind} samples, .* y.{label}:{kind}")
        assert load(f"y.{label}:{label}").array.size
    np.savetxt(f"y.{kind}", np.ones(16), "%.13f")
    refused(f"y.{kind}", "holds text")


@pytest.mark.parametrize("datatype", ["cf64_be", "ci32_le", "ci16_be", "cu16_le", "rf32_le"])
def test_sigmf_types_and_channels(datatype):
    bits, kind = int(datatype[2:4]), datatype[1]
    half = 2 ** (bits - 1) if kind != "f" else 1
    stored = PARTS * half + (half - 0.5) * (kind == "u")
    order = ">" if datatype.endswith("be") else "<"
    sigmf(stored.astype(f"{order}{kind}{bits // 8}"), datatype, num_channels=3)
    wanted = (Z if datatype[0] == "c" else PARTS).reshape(-1, 3).T
    for suffix in "meta", "data":
        assert relative_error(load(f"y.sigmf-{suffix}").array, wanted) < 3e-4


def test_sigmf_headers_trailers_and_archives():
    raw = STORED["cf32"].tobytes()
    captures = [{"core:sample_start": at, "core:header_bytes": 5} for at in (100, 120)]
    data = b"first" + raw[:160] + b"again" + raw[160:] + b"end"
    checked = {"sha512": hashlib.sha512(data).hexdigest(), "trailing_bytes": 3, "offset": 100}
    sigmf(data, captures=captures, dataset="other.dat", **checked)
    Path("y.sigmf-data").rename("other.dat")
    with tarfile.open("all.sigmf", "w") as archive:
        for name in "y.sigmf-meta", "other.dat":
            archive.add(name, f"y/{name}")
    for spec in "y.sigmf-meta", "all.sigmf":
        assert relative_error(load(spec).array, Z) < 1e-7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"datatype": "cf24"}, "core:datatype is 'cf24'"),
        ({"num_channels": 7}, "in each of 7 channels"),
        ({"num_channels": 0}, "core:num_channels is 0"),
        ({"sha512": "00"}, "cut off or changed"),
        ({"annotations": [{"core:sample_start": 50, "core:sample_count": 20}]}, "speak of 70"),
        ({"dataset": "../gone.dat"}, "needs gone.dat beside it"),
        ({"metadata_only": True}, "metadata only"),
    ],
)
def test_what_is_wrong_with_sigmf_is_named(change, message):
    sigmf(STORED["cf32"], **change)
    refused("y.sigmf-meta", message)


def test_cfl_is_column_major():
    STORED["cf32"].tofile("y.cfl")
    refused("y.cfl", "needs y.hdr beside it")
    Path("y.hdr").write_text("# Dimensions\r\n20 1 1 3 1 1 \r\n# Command\r\nfft 3 a b\r\n")
    assert relative_error(load("y.hdr").array, Z.reshape(3, 20).T) < 1e-7
    for sizes, message in ("20 4", "cut off"), ("20 2", "another header"), ("", "no line of sizes"):
        Path("y.hdr").write_text(f"# Dimensions\n{sizes}\n")
        refused("y.cfl", message)


@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
@pytest.mark.parametrize("ports", [1, 2, 3, 5, 10])
def test_touchstone(ports, form):
    S, gap = network(ports), "_" * (ports > 9)
    touchstone(name := f"a.s{ports}p", S, form, tail="1 2.5 0.3 45 0.2" * (ports == 2))
    Path("a.txt").write_text(Path(name).read_text().lower())
    for spec in f"{name}:S{ports}{gap}1", f"a.txt:s{ports}{gap}1":
        assert relative_error(load(spec).array, S[:, -1, 0]) < 1e-7
    if ports > 1:
        refused(name, f"choose from .*S1{gap}2")


def test_touchstone_defaults_and_normalized_impedances():
    S = network(1)
    touchstone("a.s1p", S, "MA", head="#")
    assert relative_error(load("a.s1p").array, S[:, 0, 0]) < 1e-7
    touchstone("a.s1p", S, head="# r 75 {} Z MHz")
    assert relative_error(load("a.s1p:Z11").array, 75 * S[:, 0, 0]) < 1e-7


def test_touchstone_2():
    head = "[Version] 2.0\n# Hz S {{}}\n[Number of Ports] {}\n[Number of Frequencies] 9\n{}\n"
    head, S = head + "[Reference]\n50 75\n[Network Data]", network(3)
    by_rows, lower = (
        [[(0, 0), (0, 1)], [(1, 0), (1, 1)]],
        [[*zip(*np.tril_indices(3), strict=True)]],
    )
    tail = "[Noise Data]\n1 2 3 4 5\n[End]"
    touchstone("a.ts", S, "DB", head.format(2, "[Two-Port Data Order] 12_21"), tail, by_rows)
    assert relative_error(load("a.ts:S21").array, S[:, 1, 0]) < 1e-7
    touchstone("a.ts", S, "MA", head.format(3, "[Matrix Format] Lower"), tail, lower)
    assert relative_error(load("a.ts:S13").array, S[:, 2, 0]) < 1e-7
    touchstone("a.ts", S[:8], "MA", head.format(3, ""))
    refused("a.ts:S21", "has 8 frequencies and says 9")
    touchstone("a.ts", S, "MA", head.format(2, ""), order=by_rows)
    refused("a.ts:S21", "S21 may be S12")


def test_what_is_wrong_with_touchstone_is_named():
    touchstone("a.s1p", network(2))
    refused("a.s1p", "named for 1 ports, but has the data of 2")
    text = Path("a.s1p").read_text()
    for changed, message in [
        (text[:-50], "line 11: this frequency does not have 9 numbers"),
        (text.replace("RI", "XY"), "'XY' does not belong"),
        (text.replace("#", "!"), "before any option line"),
        (text.replace(".", ","), "line 3: .* is not a number"),
    ]:
        Path("a.s2p").write_text(changed)
        refused("a.s2p:S21", message)


def test_damaged_files_are_read_or_refused_with_a_cause():
    touchstone("a.s2p", network(2))
    sigmf(STORED["cs16"], "ci16_le", [{"core:sample_start": 0}], num_channels=2)
    STORED["cf32"].tofile("y.cfl")
    Path("y.hdr").write_text("# Dimensions\n20 3 1\n")
    rng, causes = random.Random(0), set()
    for spec in ["a.s2p:S21", "y.sigmf-meta", "y.hdr"] * 100:
        path = Path(spec.partition(":")[0])
        whole = path.read_bytes()
        at = rng.randrange(len(whole))
        rest = whole[at + rng.choice([0, 1, 9, 999]) :]
        path.write_bytes(whole[:at] + rng.choice([b"", b"9", b"-", b"\n", b"[", b"\0"]) + rest)
        try:
            assert load(spec).array.dtype.kind == "c"
        except ValueError as error:
            causes.add(str(error))
        path.write_bytes(whole)
    assert len(causes) > 10
    assert not [cause for cause in causes if "damaged" in cause]


@pytest.fixture
def solve(capsys):
    H, x = RNG.normal(size=(60, 80, 2)) @ [0.05, 0.05j], np.zeros(80)
    x[30:35] = 0.3
    np.save("H", H)

    def run(words):
        status = main(["solve", *words.split(), "H.npy", "-o", "r.npz"])
        error = None if status else relative_error(np.load("r.npz")["x"].ravel(), x)
        return error, capsys.readouterr().err

    return run, H @ x


@pytest.mark.filterwarnings("default")
def test_a_stereo_recording_is_i_and_q_under_a_complex_h(solve):
    run, y = solve
    wavfile.write("iq.wav", 8000, y.view(float).reshape(-1, 2).astype(np.float32))
    for flags in "", "--transpose-y", "--pair re,im":
        error, said = run(f"iq.wav {flags}")
        assert error < 1e-3
        assert ("read as I and Q" in said) == ("pair" not in flags)
    np.save("rows", [y.real, y.imag])
    assert "--pair re,im" in run("rows.npy")[1]
    assert run("rows.npy --pair re,im")[0] < 1e-3


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("how", ["mag,deg", "db,deg", "mag,rad", "db,rad"])
def test_the_advice_on_a_magnitude_and_a_phase_is_right(how, solve):
    run, y = solve
    pair = 20 * np.log10(abs(y)) if "db" in how else abs(y), np.angle(y, "deg" in how)
    np.savetxt("two.txt", np.c_[pair])
    np.savetxt("three.txt", np.c_[(np.linspace(1, 2, 60), *pair)])
    for name in "two.txt", "three.txt":
        error, said = run(name)
        assert error is None
        assert f"--pair {how}" in said
        assert "re,im" not in said
    assert run(f"three.txt --columns 1: --pair {how}")[0] < 1e-3
    assert f"give --pair {how}" in run("two.txt --pair re,im")[1]


def test_the_outside_files_hold_one_vector(data_dir):
    y = np.load(data_dir / "radio" / "y.npy")
    for name in ["y.cf32", "y.cs16", "y.cu8", "y.cfl", "y.sigmf-meta", "DB.s1p", "MA.s2p:S21"]:
        found = load(str(data_dir / "radio" / name)).array * (2 if "16" in name else 1)
        assert relative_error(found, y) < (0.1 if "u8" in name else 1e-3)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("parts", ["DB DEG", "MAG DEG", "REAL IMAG"])
def test_a_network_analysers_table(parts, ending):
    size = {"DB": 20 * np.log10(abs(Z)), "MAG": abs(Z), "REAL": Z.real}[parts.split()[0]]
    other = Z.imag if "IMAG" in parts else np.angle(Z, deg=True)
    rows = [
        f"{10**9 + 10**6 * k},{a:.9e},{b:.9e}"
        for k, (a, b) in enumerate(zip(size, other, strict=True))
    ]
    head = ["!CSV A.01.01", "!Date: Monday, May 04, 2020 10:12:01", "!Source: Standard", ""]
    block = [
        "BEGIN CH1_DATA",
        "Freq(Hz)," + ",".join(f"S21({a})" for a in parts.split()),
        *rows,
        "END",
        "",
    ]
    Path("y.csv").write_bytes(ending.join(head + block).encode())
    assert relative_error(load("y.csv").array.ravel(), Z) < 1e-8
    for lines, cause in (
        (block[:-9], "cut off"),
        (block + block, "2 tables"),
        (block + rows, "after the END"),
    ):
        Path("y.csv").write_bytes(ending.join(head + lines).encode())
        refused("y.csv", cause)


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ("Z RI R 50 75", [50, (50 * 75) ** 0.5, 75]),
        ("R 50 75 Y RI", [1 / 50, (50 * 75) ** -0.5, 1 / 75]),
        ("H RI R 50 75", [50, (50 / 75) ** 0.5, 1 / 75]),
        *((f"S RI R{a}", [1, 1, 1]) for a in ("", " (50+50j)", " (50 - 5j) 75", " 50+50j")),
    ],
)
def test_touchstones_references(options, wanted):
    Path("y.s2p").write_text(f"# GHz {options}\n1" + " 1 0" * 4 + "\n2" + " 1 0" * 4 + "\n")
    name = next(word for word in options.split() if word in "SZYH")
    assert [load(f"y.s2p:{name}{at}").array[0] for at in (11, 21, 22)] == pytest.approx(wanted)


@pytest.mark.parametrize("reference", ["", "50 75 100", "(50+50j)", "-50"])
def test_a_reference_that_matters_must_be_resistances(reference):
    Path("y.s2p").write_text(f"# GHz Z RI R {reference}\n1" + " 1 0" * 4 + "\n")
    refused("y.s2p:Z11", "one for each of the 2 ports")


@pytest.mark.parametrize("reference", ["", "[Reference] 50\n", "[Reference]\n50\n"])
def test_touchstone_2_needs_no_mark_for_its_data(reference):
    head = "[Version] 2.0\n# GHz S RI\n[Number of Ports] 1\n[Number of Frequencies] 2\n"
    Path("y.ts").write_text(f"{head}{reference}1 0.5 0\n2 0 0.25\n[End]\n")
    assert load("y.ts").array.tolist() == [0.5, 0.25j]


def test_a_short_last_number_is_doubted_only_without_a_newline():
    text = "# GHz S RI R 50\n" + "".join(f"{k} 0.125 0.375\n" for k in range(6)) + "7 0.125 0.25"
    for ending in "", "\n", "\r\n":
        Path("y.s1p").write_bytes((text + ending).encode())
        assert bool(load("y.s1p").doubts) == (not ending)


def test_sigmf_metadata_may_reach_just_past_the_samples():
    captures = [{"core:sample_start": 0}, {"core:sample_start": 60}]
    sigmf(
        STORED["cf32"],
        captures=captures,
        annotations=[{"core:sample_start": 50, "core:sample_count": 11}],
    )
    assert not (found := load("y.sigmf-meta")).doubts
    assert relative_error(found.array, Z) < 1e-6
    sigmf(
        np.tile(STORED["cf32"], 10),
        annotations=[{"core:sample_start": 0, "core:sample_count": 605}],
    )
    assert "may be cut off" in load("y.sigmf-meta").doubts[0]


@pytest.mark.parametrize("packing", ["gz", "xz", "bz2", "zip"])
def test_compressed_sigmf_archives(packing):
    sigmf(STORED["cf32"])
    name = f"y.sigmf.{packing}"
    with (
        zipfile.ZipFile(name, "w")
        if packing == "zip"
        else tarfile.open(name, f"w:{packing}") as file
    ):
        for member in "y.sigmf-meta", "y.sigmf-data":
            (file.write if packing == "zip" else file.add)(member, f"y/{member}")
    assert relative_error(load(name).array, Z) < 1e-6
    Path(name).write_bytes(Path(name).read_bytes()[:-6])
    refused(name, "cut off")
    Path(name).rename(f"y.sigmf-data.{packing}")
    refused(f"y.sigmf-data.{packing}", "unpack")
