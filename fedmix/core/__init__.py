"""Blocks of rows, families, features, EM and a client's posterior. Tensors only."""
