"""The route of the paper's penalties: families of terms with one strength, and fixed weights."""
