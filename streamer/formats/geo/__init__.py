"""Where a scene lies: grids, coordinate systems and each pixel's position."""
