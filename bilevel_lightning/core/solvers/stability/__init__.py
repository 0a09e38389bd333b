"""A gradient step on y is stable only below 2 over the largest curvature. This package guards that bound."""
