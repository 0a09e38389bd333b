"""The bundled configs, which an entry point in `pyproject.toml` registers with the command."""
