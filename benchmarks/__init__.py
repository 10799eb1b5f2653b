"""Run each script from the project's root: ``python -m benchmarks.speed``."""
