"""A camera's references, and calibration to reflectance."""
