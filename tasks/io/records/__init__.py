"""Readers of records: the rows of tables, the documents of corpora, and labelled texts and images."""
