"""Synthetic problems, scores, and the experiments of the paper."""
