"""Data sets that are packed into a few large files, the *shards*: Parquet, Arrow and tar."""
