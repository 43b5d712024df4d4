"""Differential privacy: the budget and its ledger, clipping, noise, and a node's rows."""
