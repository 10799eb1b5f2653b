"""Which columns are data, and which belong together."""

import random

import numpy as np
import pytest

from torch_dolsbl._files import Columns, load

RNG = np.random.default_rng(0)
Y, Z = RNG.normal(size=(2, 12, 2)) @ [1, 1j]
ROWS = np.arange(12)
VALUES = {
    "re": Y.real,
    "im": Y.imag,
    "-im": -Y.imag,
    "mag": abs(Y),
    "db": 20 * np.log10(abs(Y)),
    "rad": np.angle(Y),
    "deg": np.angle(Y, deg=True),
    "y": [f"{y.real}{y.imag:+}i" for y in Y],
    "re2": Z.real,
    "im2": Z.imag,
    "n": ROWS,
    "n1": ROWS + 1,
    "t": np.round(ROWS / 48000, 6),
    "log": np.logspace(2, 4, 12),
    "pilots": RNG.permutation(64)[:12],
    "date": [f"2024-03-01T12:00:{n:02}.5" for n in ROWS],
    "clock": [f"12:00:{n:02}" for n in ROWS],
    "name": [f"mic{n}" for n in ROWS],
    "note": ["clipped" * (n == 3) for n in range(12)],
    "gap": [""] * 12,
}
BOTH, PARTS = np.stack([Y, Z], 1), np.stack([Y.real, Y.imag], 1)


@pytest.fixture
def read(tmp_path):
    def run(header, kinds, separator=",", **flags):
        rows = zip(*(VALUES[kind] for kind in kinds.split()), strict=True)
        lines = [header, *(separator.join(map(str, row)) for row in rows)]
        (tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
        return load(str(tmp_path / "a.csv"), columns=Columns(**flags))

    return run


def check(loaded, expected):
    expected = np.reshape(expected, (12, -1))
    np.testing.assert_allclose(loaded.array, expected, atol=1e-12, strict=True)


CARTESIAN = """re,im Re,Im REAL,IMAG real,imaginary I,Q i,q r,i y_real,y_imag y.re,y.im re_y,im_y
Re(y),Im(y) Re{y},Im{y} real(y),imag(y) yRe,yIm yreal,yimag rey,imy yr,yi Hr,Hi y_r,y_i YI,YQ
ch1_I,ch1_Q I1,Q1 Real~part,Imaginary~part RealPart,ImagPart realpart,imagpart Re~[V],Im~[V]
I~(mV),Q~(mV) In-phase,Quadrature in_phase,quadrature_phase Realteil,Imaginärteil ℜ(y),ℑ(y)
Partie~réelle,Partie~imaginaire S11(REAL),S11(IMAG) re:Trc1_S21,im:Trc1_S21 ReS11,ImS11 re/V,im/V
real,img Re,Imag Z_real~(Ohm),Z_imag~(Ohm) I_data,Q_data "re","im" time_re,time_im IData,QData
Real~(a.u.),Imag~(a.u.) I~channel,Q~channel amplitude_re,amplitude_im re~[counts],im~[counts]
I~(real),Q~(imag) 实部,虚部 Действительная~часть,Мнимая~часть"""


@pytest.mark.parametrize("header", [header.replace("~", " ") for header in CARTESIAN.split()])
def test_names_of_the_parts_in_either_order_and_any_place(read, header):
    first, second = header.split(",")
    check(read(header, "re im"), Y)
    check(read(f"{second};{first}", "im re", ";"), Y)
    check(read(f"# {first}, {second}\n# saved today", "re im", " "), Y)
    check(read(f"Run 4\nTime (s)\t{first}\t{second}", "t re im", "\t"), Y)


@pytest.mark.parametrize(
    ("header", "kinds"),
    [
        ("mag,phase_deg", "mag deg"),
        ("Phase (°),Amplitude (V)", "deg mag"),
        ("Magnitude [counts],Phase [rad]", "mag rad"),
        ("abs(y),angle(y) [rad]", "mag rad"),
        ("|y|,∠y (deg)", "mag deg"),
        ("Freq (GHz),S21 (dB),S21 (deg)", "log db deg"),
        ("f,magdB,phaseDeg", "t db deg"),
        ("Gain dB,Phase angle deg", "db deg"),
        ("Power (dBm),Phase (deg)", "db deg"),
        ("Betrag,Phase in Grad", "mag deg"),
        ("mag,phase", "mag deg"),
        ("f,Mag,Phase\nHz,dB,rad", "log db rad"),
        ("re,im,abs,phase", "re im mag deg"),
        ("Re(Z)/Ohm,-Im(Z)/Ohm", "re -im"),
        ("# I/Q", "re im"),
        ("re,im,dB", "re im db"),
        ("", "n y"),
        ("", "n1 t y"),
        ("", "log y"),
        ("", "y n"),
        ("", "date y"),
        (",0", "n y"),
        ("Unnamed: 0,re,im", "pilots re im"),
        (",re,im", "n re im"),
        ("#,re,im", "n1 re im"),
        ("Sample #,I,Q", "n re im"),
        ("re,im", "n1 re im"),
        ("subcarrier,re,im", "pilots re im"),
        ("frequency_hz,channel", "log y"),
        ("Zeitpunkt,re,im", "t re im"),
        ("re,im,t", "re im t"),
        ("index,timestamp,sensor,re,im,note", "n clock name re im note"),
        ("I,Q,comment", "re im gap"),
        ("re,im\n-,-", "re im"),
        ("angle,re,im", "n re im"),
        ("t,,re,im", "t gap re im"),
        ("Time,I,Q\ns,V,V", "t re im"),
        ("# columns: time, re, im", "t re im"),
        ("% y = [real, imag]", "re im"),
        ("# Column 1: f\n# Column 2: imag\n# Column 3: real", "log im re"),
        ("# t [s]  Real part  Imaginary part", "t re im"),
        ("# t (s) re (V) im (V)", "t re im"),
        ("!freq ReS11 ImS11", "t re im"),
    ],
)
def test_one_complex_column(read, header, kinds):
    loaded = read(header, kinds)
    check(loaded, Y)
    assert loaded.notes
    assert not loaded.doubts


@pytest.mark.parametrize(
    ("header", "kinds"),
    [
        ("re1,im1,re2,im2", "re im re2 im2"),
        ("re_0,re_1,im_0,im_1", "re re2 im im2"),
        ("re,im,re,im", "re im re2 im2"),
        ("re,im,re.1,im.1", "re im re2 im2"),
        ("t,Q1,I1,I10,Q10", "t im re re2 im2"),
        ("I0,I1,Q0,Q1", "re re2 im im2"),
        ("left,,right,\nre,im,im,re", "re im im2 re2"),
        ("a,b,b,a\nre,re,im,im", "re re2 im2 im"),
        ("a_mag,a_deg,b_re,b_im", "mag deg re2 im2"),
        ("a,b_re,b_im", "y re2 im2"),
    ],
)
def test_several_pairs(read, header, kinds):
    check(read(header, kinds), BOTH)


@pytest.mark.parametrize(
    "header",
    [
        *["", "a,b", "x,y", "left,right", "t0,t1", "f1,f2", "time 1,time 2", "re1,re2", "im1,im2"],
        *["Phase A,Phase B", "sensor,sample", "time_signal,echo", "# time series", "# real data"],
        *["amplitude,voltage", "red,image", "Phase 2 of the trial", "amp1,amp2"],
    ],
)
def test_real_columns_stay_as_they_are(read, header):
    loaded = read(header, "re im")
    check(loaded, PARTS)
    assert not loaded.notes


@pytest.mark.parametrize(
    "header",
    ["Date,2024-01-01", "Time, 12:30\na,b", "# Date: 2024-01-01, operator X", "# phase 1, gain 2"],
)
def test_settings_above_a_table_are_not_its_names(read, header):
    check(read(header, "log log"), np.stack([VALUES["log"]] * 2, 1))


def test_letters_are_only_names(read):
    names = "abcdefghijklmnopqrstuvwxyz"
    assert read(",".join(names), "re im " * 13).array.shape == (12, 26)


@pytest.mark.parametrize("header", ["time", "t", "Frequency (Hz)", "ms", "sample", "n", "index"])
def test_an_axis_beside_real_data(read, header):
    check(read(f"{header},a,b", "t re im"), PARTS)
    check(read(f"# {header}, sample", "log re"), Y.real)


@pytest.mark.parametrize(
    ("header", "kinds", "message", "flags"),
    [
        ("", "n re im", "column 0 may be an index", {"keep": "1:", "pair": "re,im"}),
        ("", "log re im", "column 0 may be", {"keep": "1,2", "pair": "re,im"}),
        ("u,v,w1", "im re t", "column 'w1' may be", {"keep": ":2", "pair": "im,re"}),
        ("re,im,temp", "re im re2", "'temp' is real and has no partner", {"keep": "RE,im"}),
        ("I,Q,RSSI", "re im re2", "'RSSI' is real", {"keep": "0,1"}),
        ("Real,Imganary", "re im", "--pair re,im", {"pair": "re,im"}),
        ("re (V),im (mV)", "re im", "--pair re,im", {"pair": "re,im"}),
        ("a_re,b_im", "re im", "--pair re,im", {"pair": "re,im"}),
        ("# real and imaginary parts of y", "re im", "--pair re,im", {"pair": "re,im"}),
        ("I/Q samples", "re im", "--pair re,im", {"pair": "re,im"}),
        ("power,phase", "db deg", "--pair", {"pair": "db,deg"}),
        ("phase,mag", "rad db", "negative values; add --pair db,deg", {"pair": "db,rad"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, header, kinds, message, flags):
    with pytest.raises(ValueError, match=message):
        read(header, kinds)
    check(read(header, kinds, **flags), Y)


@pytest.mark.parametrize("header", ["re,im", "# I,Q"])
def test_a_part_without_values_is_missed(read, header):
    with pytest.raises(ValueError, match="line 2, column 2: the cell is empty"):
        read(header, "re gap")


def test_a_phase_without_a_unit(read):
    loaded = read("mag,phase", "mag rad")
    check(loaded, Y)
    assert "taken as radians; if not, add --pair mag,deg" in loaded.doubts[0]
    with pytest.raises(ValueError, match="has no unit"):
        read("mag,phase", "mag pilots")
    with pytest.raises(ValueError, match="a phase or an axis"):
        read("angle (deg),amplitude", "n mag")


def test_flags(read, tmp_path):
    check(read("re,im", "re im", pair="none"), PARTS)
    check(read("t,a", "t re", keep="all"), np.stack([VALUES["t"], Y.real], 1))
    check(read("", "re2 im2 re im", keep="2,3,0,1", pair="re,im"), BOTH)
    check(read("time,a,b", "t re im", pair="re,im"), Y)
    for flags, message in [
        ({"keep": "c"}, "asks for 'c', and the columns are 0 't', 1 'a', 2 'b'"),
        ({"keep": "3"}, "asks for '3'"),
        ({"keep": "1:9"}, "asks for '1:9'"),
        ({"keep": "1,a"}, "twice"),
        ({"keep": "all", "pair": "re,im", "flag_suffix": "-h"}, "--pair-h needs an even number"),
    ]:
        with pytest.raises(ValueError, match=message):
            read("t,a,b", "t re im", **flags)
    np.save(tmp_path / "a.npy", PARTS)
    check(load(str(tmp_path / "a.npy"), columns=Columns(pair="re,im")), Y)


def test_positions_may_rise_evenly(read):
    expected = np.stack([ROWS, Y.real], 1)
    for header, kinds in ("", "n re"), ("pos_x,pos_y", "n re"), ("mic,x,y", "n1 n re"):
        check(read(header, kinds, pair="none", coordinates=True), expected)


def test_parts_in_rows(tmp_path):
    lines = [",".join([kind, *map(str, VALUES[kind])]) for kind in ("t", "im", "re")]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(load(str(tmp_path / "a.csv")).array, Y[None])


def test_what_was_done_is_told(read):
    assert read("Time (s),Q,I", "t im re").describe().split("a.csv: ")[1] == (
        "12 x 1 complex128; dropped column 'Time (s)'; "
        "paired columns 'I' and 'Q' as real and imaginary"
    )


def test_round_trips_through_random_headers(read):
    rng = random.Random(0)
    styles = [("re", "im"), ("Real", "Imag"), ("I", "Q"), ("real", "imaginary")]
    for _ in range(150):
        form, style = rng.choice(["{1}_{0}", "{0}({1})", "{1}.{0}", "{0}_{1}"]), rng.choice(styles)
        names = [form.format(part, stem) for stem in ("ch1", "ch2") for part in style]
        columns = rng.sample(list(zip(names, ["re", "im", "re2", "im2"], strict=True)), 4)
        order = [1, 0] if "2" in columns[0][1] else [0, 1]
        for axis in rng.sample([("time", "t"), ("idx", "n"), ("f_Hz", "log")], rng.randint(0, 2)):
            columns.insert(rng.randint(0, len(columns)), axis)
        separator = rng.choice(",;\t ")
        header = rng.choice(["", "# ", "% "]) + separator.join(name for name, _ in columns)
        check(read(header, " ".join(kind for _, kind in columns), separator), BOTH[:, order])
