"""Mixtures of regressions, with or without random effects: pure torch, for any family."""
