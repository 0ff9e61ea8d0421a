"""Large images: their ground truth, patches, spatial folds and maps."""
