"""Jain, Sen, Kong, Das and Orlitsky, "Linear Regression using Heterogeneous Data Batches".

Algorithm 1 is in `descent`, 2 in `filtering`, 3 in `selection`, 4 in `clipping` and 5 in
`subspace`. `discovery` drives them from the server, and `questions` runs them on a node.
"""
