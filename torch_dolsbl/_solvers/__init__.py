"""Solvers: each is a state, a start and a step on the engine's loop."""
