"""Sampled sound and radio signals."""
