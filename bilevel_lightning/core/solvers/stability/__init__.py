"""Guards on the step size of y. Gradient descent is stable only below 2 over the largest curvature."""
