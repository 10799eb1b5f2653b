"""Adds the native kernel to the build. Without a compiler the package installs all the same."""

import runpy
import sys
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

NATIVE = Path("torch_dolsbl/_native")
RECIPE = runpy.run_path(str(NATIVE / "build.py"))


class BuildKernel(build_ext):
    """Plain shared libraries, which link against neither Python nor torch."""

    machine = None
    """The processor that they are for, once they are built."""

    def run(self):
        folder = NATIVE
        if not (self.inplace or self.editable_mode):
            folder = self.build_lib / NATIVE
            self.remove(folder)  # an earlier build may have had other flags
        try:
            RECIPE["build"](folder, only_here=True)
        except RECIPE["BuildError"] as error:
            print(f"warning: the native kernel was not built: {error}", file=sys.stderr)
            if folder != NATIVE:
                self.remove(folder)
        else:
            BuildKernel.machine = RECIPE["machine_of"](folder / RECIPE["file_name"]("cpu"))

    def remove(self, folder):
        for path in folder.glob("kernel-*.so"):
            path.unlink()

    def get_outputs(self):
        return []

    def get_output_mapping(self):
        return {}


class AnyPython(bdist_wheel):
    """One wheel for a platform serves every Python. Without a kernel it serves every platform."""

    def get_tag(self):
        if BuildKernel.machine is None:
            return "py3", "none", "any"
        platform = super().get_tag()[2]
        if RECIPE["machine_in"](platform) != BuildKernel.machine:
            raise SystemExit(
                f"the wheel would be tagged {platform}, but the compiler has built its kernel for "
                f"{BuildKernel.machine}. Set CXX or ARCHFLAGS, and _PYTHON_HOST_PLATFORM, to agree"
            )
        return "py3", "none", platform


setup(
    # The recipes ship in the wheel, so that it can train too.
    packages=[
        *find_packages(include=["torch_dolsbl*"]),
        "torch_dolsbl._recipes",
        "torch_dolsbl._weights",
    ],
    package_dir={"torch_dolsbl": "torch_dolsbl", "torch_dolsbl._recipes": "configs"},
    ext_modules=[Extension("kernel", sources=[])],
    cmdclass={"build_ext": BuildKernel, "bdist_wheel": AnyPython},
)
