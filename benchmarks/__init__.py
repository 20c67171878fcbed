"""Benchmarks. Run them from the top of the repository, as in docs/benchmarks.md."""
