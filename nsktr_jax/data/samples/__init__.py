"""The lazy collection of samples, and how it is found, read in chunks and cached."""
