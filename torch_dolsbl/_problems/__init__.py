"""Seeded random problems, and the scores of an estimate."""
