"""Every example runs: the scripts, and the ``python`` and ``sh`` blocks of the manual.

``console`` blocks hold installs and long runs, which ``.ci/run`` and other tests cover.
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

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")  # each asserts its own claim
    assert "dB" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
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
