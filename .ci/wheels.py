"""Build a wheel for each system into dist/, with Zig's Clang. It fails if any kernel does.

Usage: wheels.py [PLATFORM ...]
"""

import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
NATIVE = Path("torch_dolsbl/_native")
ZIG = sys.executable, "-m", "ziglang"
X86 = "portable", "avx2", "avx512"
PLATFORMS = {
    "manylinux_2_17_x86_64": ("x86_64-linux-gnu.2.17", X86),
    "manylinux_2_17_aarch64": ("aarch64-linux-gnu.2.17", X86[:1]),
    # macOS saves the registers of AVX-512 only once they are used, so the probe never finds them.
    "macosx_11_0_x86_64": ("x86_64-macos.11.0", X86[:2]),
    "macosx_11_0_arm64": ("aarch64-macos.11.0", X86[:1]),
    "win_amd64": ("x86_64-windows-gnu", X86),
}
"""For each tag, Zig's target and the instruction sets."""

recipe = runpy.run_path(str(ROOT / NATIVE / "build.py"))


def kernels(platform):
    """The folder of this platform's libraries, which are built if they are out of date."""
    (target, sets), folder = PLATFORMS[platform], ROOT / "build" / "kernels" / platform
    recipe["build"](folder, sets, toolchain=recipe["Toolchain"].of_zig(ZIG, target))
    for name in "cpu", *sets:
        machine = recipe["machine_of"](folder / recipe["file_name"](name))
        if machine != recipe["machine_in"](platform):
            sys.exit(f"the library {name} for {platform} has been built for {machine}")
    return folder


def python(*arguments, **environment):
    command = [sys.executable, "-m", *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)


def main(platforms):
    if unknown := set(platforms) - set(PLATFORMS):
        sys.exit(f"{min(unknown)} is not one of {', '.join(PLATFORMS)}")
    folders = {platform: kernels(platform) for platform in platforms}
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        # With no compiler the wheel is pure Python. Each platform's libraries are added to that.
        python("build", "--outdir", work / "dist", ROOT, CXX=str(work / "none"))
        (plain,) = (work / "dist").glob("*-any.whl")
        for platform, folder in folders.items():
            python("wheel", "unpack", "--dest", work / platform, plain)
            (tree,) = (work / platform).iterdir()
            shutil.copytree(folder, tree / NATIVE, dirs_exist_ok=True)
            (about,) = tree.glob("*.dist-info/WHEEL")
            about.write_text(about.read_text().replace("-none-any", f"-none-{platform}"))
            python("wheel", "pack", "--dest-dir", work / "dist", tree)
        plain.unlink()
        shutil.copytree(work / "dist", ROOT / "dist", dirs_exist_ok=True)
        print(*sorted(f"dist/{path.name}" for path in (work / "dist").iterdir()), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:] or list(PLATFORMS))
