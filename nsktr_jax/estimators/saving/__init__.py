"""Model files, and what keeps those of earlier releases working."""
