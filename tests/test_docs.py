"""Every example runs: the scripts, and the ``python`` and ``sh`` blocks of the manual.

``console`` blocks hold installs and long runs, which ``.ci/run`` and other tests cover.
Links must name a file here; ``make site`` checks their anchors too.
"""

import re
import runpy
import shlex
import sys

import numpy as np
import pytest
from conftest import ROOT
from helpers import small
from scipy.io import savemat, wavfile

from torch_dolsbl._cli import main

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def page_id(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda p: p.stem)
@pytest.mark.slow
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")  # each asserts its own claim
    assert "dB" in capsys.readouterr().out


def test_page_of_examples_lists_them_all():
    text = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    assert [path.name for path in EXAMPLES if f"(../examples/{path.name})" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=page_id)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, H = small(1)[:2]
    for name, array in {"Y": y[0], "H": H, "snapshots": y[0]}.items():
        np.save(name, array)
    savemat("data.mat", {"Y": y[0].numpy(), "H": H.numpy()})
    wavfile.write("room.wav", 48000, np.random.default_rng(0).normal(size=(4800, 20)))

    text, names = page.read_text(encoding="utf-8"), {"__name__": "page"}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert (program, main(arguments)) == ("dolsbl", 0), line
    for target in re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target
