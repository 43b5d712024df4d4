"""The tables and the synthetic data that the benchmarks run on."""
