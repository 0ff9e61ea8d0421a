"""Where a fit runs and what it shows meanwhile: placing, streaming, checkpoints, progress and compilation."""
