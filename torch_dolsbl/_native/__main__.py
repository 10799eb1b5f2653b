"""Build the kernel in place: ``python -m torch_dolsbl._native [avx2]``."""

import argparse
import shlex
import sys
from pathlib import Path

from . import build, library


def main() -> None:
    parser = argparse.ArgumentParser(description="Compile the native kernel if it is out of date.")
    parser.add_argument("sets", nargs="*", help="portable, avx2 or avx512; by default all")
    parser.add_argument("--into", type=Path, default=library.folder(), help="the folder")
    parser.add_argument("--flags", type=shlex.split, default=[], help="more compiler flags")
    parser.add_argument("--optional", action="store_true", help="succeed with no compiler too")
    args = parser.parse_args()
    if unknown := set(args.sets) - set(build.INSTRUCTION_SETS):
        parser.error(f"there is no instruction set {min(unknown)!r}")
    try:
        build.build(args.into, args.sets, args.flags)
    except build.BuildError as error:
        print(f"the native kernel was not built: {error}", file=sys.stderr)
        sys.exit(0 if args.optional and isinstance(error, build.NoCompilerError) else 1)


if __name__ == "__main__":
    main()
