"""Files of named arrays, and NIfTI volumes."""
