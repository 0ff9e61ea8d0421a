"""Images: ENVI, stacks of TIFF pages, and all that GDAL reads."""
