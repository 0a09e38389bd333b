"""A gradient step on y is stable only below 2 over the largest curvature. These files detect and shorten longer ones."""
