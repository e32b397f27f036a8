"""Folders of images, TIFF stacks and video."""
