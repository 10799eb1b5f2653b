"""``python -m train fit|validate|test|export|evaluate``."""

import sys

from torch_dolsbl._cli import main

from .evaluate import evaluate

if __name__ == "__main__":
    command = sys.argv[1:2]
    if command == ["evaluate"]:
        evaluate(sys.argv[2:])
    else:
        sys.exit(main(sys.argv[1:] if command == ["export"] else ["train", *sys.argv[1:]]))
