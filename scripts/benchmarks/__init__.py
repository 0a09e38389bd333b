"""Benchmarks. Each part is a module with `run(options) -> str`, which gives its table."""
