"""Rows of tables, documents of corpora, and items with labels."""
