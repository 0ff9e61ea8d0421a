"""Limits, notes, safe writing, the cache, and reading in chunks."""
