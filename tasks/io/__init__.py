"""Reading users' files, and caching what is decoded."""
