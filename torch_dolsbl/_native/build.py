"""Compile the kernel, once for each instruction set.

``setup.py`` runs this file before the package exists, so it imports the standard library only.
"""

import ctypes
import functools
import os
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

HOME = Path(__file__).parent

INSTRUCTION_SETS = {
    "portable": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"],
}
"""In the order of the levels that ``cpu.cpp`` reports."""

# No -ffast-math: it drops the tests for NaN, and can switch denormals off for the whole process.
_FLAGS = [
    *("-std=c++17", "-O2", "-fPIC", "-fvisibility=hidden"),
    *("-fno-exceptions", "-fno-rtti", "-fno-math-errno", "-ffp-contract=fast"),
]
_NUMBERS = "double,true", "double,false", "float,true", "float,false"
"""``methods.cpp`` is compiled for each, the slowest first."""
_MACHINES = {62: "x86_64", 0x8664: "x86_64", 0x1000007: "x86_64"}
_MACHINES |= {183: "arm64", 0xAA64: "arm64", 0x100000C: "arm64"}
"""By their numbers in ELF, PE and Mach-O files."""


class BuildError(Exception):
    """The kernel could not be compiled."""


class NoCompilerError(BuildError):
    """There is no compiler that can build it."""


@functools.cache
def constants_header() -> str:
    """Every number in the package's ``constants.py`` files, as C++. They import nothing."""
    lines = ["#pragma once", "#include <cstdint>", "namespace dolsbl {"]
    for path in sorted(HOME.parent.glob("_*/constants.py")):
        found: dict[str, object] = {}
        exec(path.read_text(encoding="utf-8"), found)
        for name, value in found.items():
            if name.isupper():
                kind = {int: "std::int64_t", float: "double"}[type(value)]
                lines.append(f"constexpr {kind} {name} = {value!r};")
    return "\n".join([*lines, "}", ""])


@functools.cache
def fingerprint() -> str:
    """Of source, constants and flags. It is in a library's name, so no other is ever loaded."""
    value = zlib.crc32(repr((_FLAGS, INSTRUCTION_SETS, constants_header())).encode())
    for path in sorted((HOME / "src").rglob("*")):
        if path.suffix in (".h", ".cpp"):
            value = zlib.crc32(path.read_bytes().replace(b"\r\n", b"\n"), value)
    return f"{value:08x}"


def file_name(target: str) -> str:
    """Of the library for an instruction set, or for "cpu", which says what the processor has."""
    return f"kernel-{target}-{fingerprint()}.so"


class Toolchain(NamedTuple):
    """The commands that make an object file, and a library of those."""

    compiler: list[str]
    linker: list[str]

    @classmethod
    def of_environment(cls, flags: Sequence[str] = ()) -> "Toolchain":
        """From ``CXX``, ``CXXFLAGS``, ``LDFLAGS`` and ``ARCHFLAGS``."""
        import shlex

        if os.name == "nt" and not os.environ.get("CXX"):
            # MSVC lacks the vector types, and MinGW's GCC misaligns them on the stack.
            raise NoCompilerError("on Windows it needs Clang, which CXX must name")
        cxx, arch, own, link = (
            shlex.split(os.environ.get(name, "").replace(os.sep, "/"))
            for name in ("CXX", "ARCHFLAGS", "CXXFLAGS", "LDFLAGS")
        )
        program, both = cxx or ["c++"], [*arch, *own, *flags]
        # The kernel uses only headers of the C++ library, so it need not meet torch's copy of it.
        link += ["-Wl,--as-needed"] * (sys.platform == "linux")
        return cls([*program, *_FLAGS, *both], [*program, *both, *link])

    @classmethod
    def of_zig(cls, zig: Sequence[str], target: str) -> "Toolchain":
        """Zig's Clang, which builds for any system. Its ``cc`` links no C++ library."""
        own, whole = ("-target", target, "-s"), ["-Wl,-z,defs"] * ("linux" in target)
        return cls([*zig, "c++", *_FLAGS, *own], [*zig, "cc", *own, *whole])


def machine_of(library: Path) -> str:
    """The processor that a library is for, as its header says."""
    with library.open("rb") as file:
        head = file.read(1024)
    if head.startswith(b"\xca\xfe\xba\xbe"):
        return "universal2"
    at, size = (18, 2) if head.startswith(b"\x7fELF") else (4, 4)
    if head.startswith(b"MZ"):
        at, size = int.from_bytes(head[60:64], "little") + 4, 2
    return _MACHINES.get(int.from_bytes(head[at : at + size], "little"), "another processor")


def machine_in(tag: str) -> str:
    """The processor that a wheel's platform tag names."""
    ends = {"x86_64": "x86_64", "amd64": "x86_64", "arm64": "arm64", "aarch64": "arm64"}
    ends["universal2"] = "universal2"
    return next((ends[end] for end in ends if tag.endswith(end)), "another processor")


def sets_for(probe: Path) -> list[str]:
    """The instruction sets of the processor that the library "cpu" is for."""
    return list(INSTRUCTION_SETS) if machine_of(probe) == "x86_64" else ["portable"]


def _widest_here(probe: Path) -> list[str]:
    try:
        return [list(INSTRUCTION_SETS)[ctypes.CDLL(str(probe.absolute())).dolsbl_cpu_level()]]
    except OSError:  # it is for another machine
        return sets_for(probe)


def build(
    folder: Path,
    names: Sequence[str] = (),
    flags: Sequence[str] = (),
    *,
    toolchain: Toolchain | None = None,
    only_here: bool = False,
) -> None:
    """Bring the libraries in ``folder`` up to date.

    They are for these instruction sets, or ``only_here`` the widest of this processor, or all.
    """
    tools = toolchain or Toolchain.of_environment(flags)
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.glob("kernel-*.so"):
        if not path.stem.endswith(fingerprint()):
            path.unlink()
    _make(folder, ["cpu"], tools)
    probe = folder / file_name("cpu")
    if unknown := set(names) - set(sets_for(probe)):
        raise BuildError(f"this architecture has no instruction set {min(unknown)!r}")
    _make(folder, names or (_widest_here(probe) if only_here else sets_for(probe)), tools)


def _make(folder: Path, targets: Sequence[str], tools: Toolchain) -> None:
    """Those that are not there yet. A library appears whole or not at all."""
    import tempfile
    from concurrent.futures import ThreadPoolExecutor

    missing = [target for target in targets if not (folder / file_name(target)).exists()]
    with tempfile.TemporaryDirectory() as work, ThreadPoolExecutor(os.cpu_count()) as pool:
        Path(work, "constants.h").write_text(constants_header())

        def compiled(target: str, index: int, source: str, *flags: str) -> str:
            output = str(Path(work, f"{target}-{index}.o"))
            options = [*INSTRUCTION_SETS.get(target, []), f"-I{HOME / 'src'}", f"-I{work}", *flags]
            _run([*tools.compiler, *options, "-c", str(HOME / "src" / source), "-o", output])
            return output

        units = [*(("methods.cpp", f"-DDOLSBL_NUMBER={a}") for a in _NUMBERS), ("kernel.cpp",)]
        objects = {
            target: [
                pool.submit(compiled, target, index, *unit)
                for index, unit in enumerate([("cpu.cpp",)] if target == "cpu" else units)
            ]
            for target in missing
        }
        for target, parts in objects.items():
            path, linked = folder / file_name(target), Path(work, file_name(target))
            _run([*tools.linker, "-shared", *(a.result() for a in parts), "-o", str(linked)])
            partial = path.with_suffix(f".{os.getpid()}.partial")
            try:
                partial.write_bytes(linked.read_bytes())
                partial.chmod(0o755)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)


def _run(command: list[str]) -> None:
    import shlex
    import subprocess

    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except FileNotFoundError:
        raise NoCompilerError(
            f"there is no C++ compiler {command[0]!r}; CXX names another"
        ) from None
    if done.returncode:
        raise BuildError(f"{shlex.join(command)} failed:\n{done.stderr}")
