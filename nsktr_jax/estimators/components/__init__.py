"""Reading a fitted model: its components' scores, order and likeness, and its loadings."""
