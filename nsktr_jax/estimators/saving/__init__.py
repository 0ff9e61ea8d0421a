"""The saved state, its two containers (model files and pickles), and the migrations of older states."""
