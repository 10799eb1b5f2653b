"""Solvers: each is a step and a schedule on the loop in ``loop.py``."""
