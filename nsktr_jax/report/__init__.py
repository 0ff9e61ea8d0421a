"""A fitted model in words, and as an HTML page."""
