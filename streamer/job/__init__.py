"""A user's options and files, applied to scenes."""
