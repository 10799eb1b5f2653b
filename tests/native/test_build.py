"""Building the kernel, and the tags of wheels. A stand-in for the compiler keeps this quick."""

import os
import shutil
import struct
import subprocess
import sys

import pytest
from conftest import ROOT

from torch_dolsbl._native import build

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the stand-in is a shell script")

HEADERS = {
    "manylinux_2_17_x86_64": b"\x7fELF" + bytes(14) + struct.pack("<H", 62),
    "linux_aarch64": b"\x7fELF" + bytes(14) + struct.pack("<H", 183),
    "macosx_11_0_arm64": struct.pack("<II", 0xFEEDFACF, 0x100000C),
    "macosx_11_0_x86_64": struct.pack("<II", 0xFEEDFACF, 0x1000007),
    "macosx_11_0_universal2": struct.pack(">I", 0xCAFEBABE),
    "win_amd64": b"MZ" + bytes(58) + struct.pack("<I", 64) + b"PE\0\0" + struct.pack("<H", 0x8664),
}


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    """It logs its arguments, fails at -Dfail, and gives a library for ARM."""
    (tmp_path / "header").write_bytes(HEADERS["linux_aarch64"])
    (script := tmp_path / "cxx").write_text(
        f'#!/bin/sh\necho "$@" >> {tmp_path}/log\n'
        'case "$*" in *-Dfail*methods.cpp*) echo broken >&2; exit 1;; esac\n'
        f'for last; do :; done\ncp {tmp_path}/header "$last"\n'
    )
    script.chmod(0o755)
    monkeypatch.setenv("CXX", str(script))
    return tmp_path / "log"


def test_a_librarys_header_says_which_tags_are_true(tmp_path):
    machines = []
    for tag, header in HEADERS.items():
        (tmp_path / tag).write_bytes(header)
        machines.append(build.machine_of(tmp_path / tag))
        assert machines[-1] == build.machine_in(tag)
    assert machines == ["x86_64", "arm64", "arm64", "x86_64", "universal2", "x86_64"]


def test_the_usual_variables_reach_the_compiler(compiler, tmp_path, monkeypatch):
    for name, value in {
        "CXXFLAGS": "-O3 -DA",
        "LDFLAGS": "-Lb",
        "ARCHFLAGS": "-arch arm64",
    }.items():
        monkeypatch.setenv(name, value)
    build.build(tmp_path / "out", only_here=True)
    assert {a.name for a in (tmp_path / "out").iterdir()} == set(
        map(build.file_name, ["cpu", "portable"])
    )
    for line in compiler.read_text().splitlines():
        assert "-arch arm64 -O3 -DA" in line
        assert ("-Lb" in line) == ("-shared" in line)
    with pytest.raises(build.BuildError, match="no instruction set 'avx2'"):
        build.build(tmp_path / "out", ["avx2"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("platform", "flags", "tag"),
    [
        ("linux-aarch64", "", "linux_aarch64"),
        ("linux-aarch64", "-Dfail", "any"),
        ("linux-x86_64", "", None),
    ],
)
def test_a_wheels_tag_is_true(platform, flags, tag, compiler, tmp_path):
    source = tmp_path / "source"
    for name in "torch_dolsbl", "configs":
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    for name in "setup.py", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    environment = os.environ | {"_PYTHON_HOST_PLATFORM": platform, "CXXFLAGS": flags}
    command = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--skip-dependency-check",
    ]
    done = subprocess.run(command, cwd=source, env=environment, capture_output=True, text=True)
    wheels = [path.stem.partition("-none-")[2] for path in source.glob("dist/*.whl")]
    assert wheels == ([tag] if tag else []), done.stdout + done.stderr
    assert tag or "has built its kernel for arm64" in done.stdout + done.stderr
