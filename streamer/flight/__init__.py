"""Where a flight's pixels lie: poses, rays, the ground, and the grid of a map."""
