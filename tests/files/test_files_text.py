import io
import random

import numpy as np
import pytest

from torch_dolsbl._files import Columns, read_array
from torch_dolsbl._files.errors import Refusal
from torch_dolsbl._files.layout.columns import interpret
from torch_dolsbl._files.tables.encoding import decode_lines
from torch_dolsbl._files.tables.plain import read_plain
from torch_dolsbl._files.tables.text import parse_table

TABLE = [[1.5, -2], [3, 0.25]]


def parse(raw, **flags):
    return interpret(parse_table(decode_lines(raw), Columns(**flags)), Columns(**flags)).array


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1+2i", 1 + 2j),
        ("(1+2j)", 1 + 2j),
        ("1 + 2i", 1 + 2j),
        ("1e-3-2e-4i", 0.001 - 0.0002j),
        ("(1.5E+00+-2.0E+00j)", 1.5 - 2j),
        ("i", 1j),
        ("-i", -1j),
        ("3-j", 3 - 1j),
        ("2*I", 2j),
        ("1.D+2", 100),
        ("\u2212.5", -0.5),
        ("-Inf", -np.inf),
        ("1+Infi", complex(1, np.inf)),
    ],
)
@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
def test_spellings_of_a_number(cell, value, separator):
    assert parse(f"{cell}{separator}7.0\n".encode()).tolist() == [[value, 7]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Run 3 of 5\n\nleft right\n1.5 -2\n3 .25\n", TABLE),
        ("Trial, 2 sensors; raw\na,b\n1.5,-2,\n,,\n3,0.25,\n", TABLE),
        ("% MATLAB\n1.5,-2 # first\n// more\n3,0.25\n\x1a", TABLE),
        ("1,5 -2\n3 0,25\n", TABLE),
        ('"1,5","-2"\n"3","0,25"\n', TABLE),
        ("1.5,\t-2\n3,\t0.25\n", TABLE),
        ("1.5\xa0 -2\n3 0.25\n", TABLE),
        ("Title,,\n,a,b\n,1.5,-2\n,3,0.25\n", TABLE),
        (",0,1\n0,1.5,-2\n1,3,0.25\n", TABLE),
        ('"","a","b"\n"one",1.5,-2\n"two",3,0.25\n', TABLE),
        ("index,a,b\n4,1.5,-2\n9,3,0.25\n", TABLE),
        ("i,j\n1.5,-2\n3,0.25\n", TABLE),
        ("real,imag\n1.5,-2\n3,0.25\n", [[1.5 - 2j], [3 + 0.25j]]),
        ("sep=;\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("sep=,\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("a,b\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1,5\n2,-5\n", [[1, 5], [2, -5]]),
        ("1,5\n-0,5\n", [[1.5], [-0.5]]),
        ("1,5\n2,05\n", [[1.5], [2.05]]),
        ("1,5+2,5i\n", [[1.5 + 2.5j]]),
        ("1,234;5\n", [[1.234, 5]]),
        (",0\n0,5\n1,3\n", [[5], [3]]),
        ('Title\n""\ny\n0.5\n', [[0.5]]),
        ("Run 3\n0\n0.5\n", [[0], [0.5]]),
        ("+0,1\n0.5,2\n", [[0, 1], [0.5, 2]]),
        ("n,y\n0,.5\n1,.5\n2,.5\n", [[0.5]] * 3),
        (",y\n0.1,.5\n0.2,.5\n", [[0.5]] * 2),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
    ],
)
def test_tables_as_people_save_them(text, expected):
    assert parse(text.encode()).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,5\n", "line 1: .* decimal comma .*--comma decimal"),
        ("1,234\t5\n", "line 1: .* thousands"),
        ("1,5;2\n1.234;3\n", "line 1 has a comma .* line 2 a point"),
        ("1\xa0234,5\n", "line 1, column 1"),
        ("1 -2i\n", "line 1: .* one complex number or two"),
        ("(1,2) (3,4)\n", "line 1"),
        ("0,1,2\n.5,.5,.5\n", "line 1: .* pandas"),
        ("a,y\n0,.5\n1,.5\n2,.5\n", "column 'a' may be an index.*--columns 1: "),
        ("1,2,3\n\n4,5\n", "line 3 has 2 values and line 1 has 3"),
        ("1,,3\n4,5,6\n", "line 1, column 2: the cell is empty"),
        (",2.5,3\n4,5,6\n", "line 1, column 1: the cell is empty"),
        ('y\n1\n""\n2\n', "line 3: the cell is empty"),
        ("x,2,3\n4,5,6\n", "line 1, column 1: 'x'"),
        ("1.2.3\n4\n", "line 1, column 1"),
        ("NA\n4\n", "line 1, column 1"),
        ("about 0.5\n4\n", "line 1, column 1"),
        ("1\n#N/A\n4\n", "line 2, column 1"),
        ("1\n#DIV/0!\n4\n", "line 2, column 1"),
        ("1_0\n", "line 1, column 1"),
        ("1.0e+03 *\n1 2\n", "line 1, column 2"),
        ("1 2\n3 4\ntotal 6\n", "line 3, column 1"),
        ("# name: a\n# type: sparse matrix\n1 1 5\n", "line 2: this is Octave"),
        ("%%MatrixMarket matrix\n2 2 1\n1 1 5\n", "line 1: this is Octave or Matrix Market"),
        ("n,y\n0,np.float64(0.5)\n1,np.float64(1.5)\n", "line 2, column 2"),
        ("a;b\n1.234.567;1\n2.345.678;2\n", "line 2, column 1"),
        ("0.5,j2\n1.5,j3\n", "line 1, column 2"),
        ("time,y\n0,over\n1,over\n", "line 2, column 2"),
        ("a,b\n", "no rows of numbers"),
        ("\n# nothing\n", "no numbers"),
    ],
)
def test_what_is_doubtful_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text.encode())


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("1,5\n2,5\n", {"comma": "decimal"}, [[1.5], [2.5]]),
        ("1,5\n2,5\n", {"comma": "separator"}, [[1, 5], [2, 5]]),
        ("1.5,-2\n3,0.25\n", {"comma": "decimal"}, TABLE),
        ("1,234\t5\n", {"comma": "decimal"}, [[1.234, 5]]),
        ("1,234\t5.5\n", {"comma": "thousands"}, [[1234, 5.5]]),
        ('"1,234,567.5",2\n', {"comma": "thousands"}, [[1234567.5, 2]]),
        ("1,234.5\n-7\n", {"comma": "thousands"}, [[1234.5], [-7]]),
        ("0,1\n1.5,-2\n3,.25\n", {"first_row": "labels"}, TABLE),
        ("0,1\n.5,2\n", {"first_row": "data"}, [[0, 1], [0.5, 2]]),
        ("0\n.5\n2\n", {"first_row": "labels"}, [[0.5], [2]]),
        ("1.5,-2\n3,0.25\n", {"first_row": "labels"}, TABLE),
    ],
)
def test_a_flag_settles_what_is_doubtful_and_nothing_else(text, flags, expected):
    assert parse(text.encode(), **flags).tolist() == expected


def test_savetxt_round_trip(tmp_path):
    values = np.random.default_rng(0).normal(size=(5, 6)).view(complex)
    for delimiter in " ,\t":
        np.savetxt(tmp_path / "a.txt", values, delimiter=delimiter, header="a b c")
        np.testing.assert_array_equal(read_array(str(tmp_path / "a.txt")), values)


def test_large_text_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("1,2,3\n" * 1000)
    with pytest.raises(ValueError, match="--max-memory"):
        read_array(str(tmp_path / "a.csv"), limit=20_000)
    (tmp_path / "a.csv").write_text('"1",2,3\n' * 1000)  # each cell becomes an object
    with pytest.raises(ValueError, match="--max-memory"):
        read_array(str(tmp_path / "a.csv"), limit=50_000)


@pytest.mark.parametrize("header", ["mic #1,mic #2", "time,Ch. #1,Ch. #2", "mic #1\tmic #2 # in V"])
def test_a_number_sign_in_a_name_starts_no_comment(header):
    rows = ["0,1.5,-2", "1,3,0.25"] if "time" in header else ["1.5,-2", "3,0.25"]
    text = "\n".join([header, *rows]).replace(",", "\t" if "\t" in header else ",")
    np.testing.assert_array_equal(parse(text.encode()), TABLE)
    second = "Ch. #2" if "time" in header else "mic #2"
    np.testing.assert_array_equal(parse(text.encode(), keep=second), [[-2], [0.25]])


def test_numpy_reads_what_the_full_reader_would(tmp_path, monkeypatch):
    rng, path, quick = random.Random(1), tmp_path / "a.csv", []
    titles = ["", "", "a,b\n", "# re im\n", ",0\n", "0,1\n", "Title\n\nI;Q\n"]
    odd = ["", "05", "1,5", "2i", "1e", "-", "1.5", "1 2", "(1+2j)", "+.5e1", "-0", "1+-2j"]
    monkeypatch.setattr(
        "torch_dolsbl._files.tables.text.read_plain",
        lambda *a: quick.append(read_plain(*a)) or quick[-1],
    )

    def outcome(read):
        try:
            return read().tolist()
        except ValueError:
            return None

    for _ in range(600):
        width, form = rng.randint(1, 3), rng.choice(["{:.0f}", "{:.2f}"])
        rows = [[form.format(rng.gauss(50, 30)) for _ in range(width)] for _ in range(7)]
        if rng.random() < 0.5:
            rng.choice(rows)[rng.randrange(width)] = rng.choice(odd)
        lines = map(rng.choice([",", ", ", ";", " ", "\t"]).join, rows)
        raw = (rng.choice(titles) + rng.choice(["\n", "\r\n", "\n\n", "\r"]).join(lines)).encode()
        path.write_bytes(raw)
        assert outcome(lambda: read_array(str(path))) == outcome(lambda raw=raw: parse(raw)), raw
    assert sum(table is not None for table in quick) > 200


def write_in_random_dialect(values, rng):
    separator = rng.choice([",", ", ", ";", "\t", " ", "   ", "|"])
    mark = rng.choice(".,") if "," not in separator and values.shape[1] > 1 else "."
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    minus = "-" if encoding == "cp1252" else rng.choice("-\u2212")
    form = rng.choice(["{}{}{}i", "({}{}{}j)", "{} {} {}i"])
    quote, ending = rng.choice(["", '"']), rng.choice(["", separator])

    def cell(z):
        text = f"{z.real:.17e}"
        if np.iscomplexobj(values):
            text = form.format(z.real, "-" if z.imag < 0 else "+", abs(z.imag))
        return quote + text.replace(".", mark).replace("-", minus) + quote

    rows = [[cell(z) for z in row] for row in values]
    if rng.random() < 0.5:
        rows.insert(0, [f"ch{k}" for k in range(values.shape[1])])
        if separator.strip(" ") and rng.random() < 0.5:
            rows = [[str(k - 1) if k else "", *row] for k, row in enumerate(rows)]
    lines = [separator.join(row) + ending for row in rows]
    if rng.random() < 0.5:
        lines.insert(0, "Mesures \xe0 20 \xb0C, s\xe9rie B")
    for extra in ("", separator * 2, "# 1, 2; 3"):
        if rng.random() < 0.3:
            lines.insert(rng.randint(0, len(lines)), extra)
    out = io.StringIO(newline=rng.choice(["\n", "\r\n", "\r"]))
    out.write("\n".join(lines) + rng.choice(["", "\n"]))
    return out.getvalue().encode(encoding)


def test_round_trips_through_random_dialects():
    rng, numbers = random.Random(0), np.random.default_rng(0)
    for _ in range(800):
        shape = (rng.randint(1, 4), 2 * rng.randint(1, 4))
        values = numbers.normal(size=shape) * 10.0 ** numbers.integers(-8, 8, shape)
        values = values.view(complex) if rng.random() < 0.5 else values[:, ::2]
        raw = write_in_random_dialect(values, rng)
        assert parse(raw).tolist() == values.tolist(), raw


def test_garbage_gives_a_table_or_a_worded_message(tmp_path):
    rng = random.Random(0)
    pieces = [*"0112..,,;;\t  \n\n\r+-eij()\"'#%*|x\u2212\xa0", "inf", "nan", "sep=", "index"]
    for _ in range(3000):
        raw = "".join(rng.choices(pieces, k=rng.randint(1, 14))).encode()
        try:
            table = parse(raw)
        except Refusal:
            continue
        assert table.ndim == 2, raw
        assert table.size, raw
    for _ in range(200):
        (tmp_path / "a.csv").write_bytes(rng.randbytes(rng.randint(20, 200)))
        with pytest.raises(ValueError, match=r"\A.*a\.csv: .*\Z"):
            read_array(str(tmp_path / "a.csv"))
