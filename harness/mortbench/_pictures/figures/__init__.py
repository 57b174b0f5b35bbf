"""Figures drawn with matplotlib. They avoid pyplot, so that they never open a window or change its backend."""
