"""Small problems, references and process helpers for the tests."""
