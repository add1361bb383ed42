"""The method of images: the exact potential of line sources near plane boundaries, which wells and pipes share."""
