"""Expectation propagation: its state, and each part of an iteration."""
