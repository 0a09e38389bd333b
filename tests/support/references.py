"""Dense float64 formulas in NumPy, which share no code with the package."""

import numpy as np
import torch


def clamp_eigenvalues(matrix, low, high):
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(np.clip(values, low, high)) @ vectors.T


def clip_spectrum(matrix, bound):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ np.diag(np.minimum(values, bound)) @ right


def clip_norm(vector, bound):
    length = np.linalg.norm(vector)
    return vector if length <= bound else vector * bound / length


def derivatives(f, g, x, y):
    """u, h, v, G and H, from torch.func's whole Jacobians."""
    x, y = torch.as_tensor(x), torch.as_tensor(y)
    slope = torch.func.grad(g, 1)
    cross, hessian = torch.func.jacrev(slope, (0, 1))(x, y)
    return [part.numpy() for part in (*torch.func.grad(f, (0, 1))(x, y), slope(x, y), cross.T, hessian)]


def dense_hypergradient(f, g, x, y, projection):
    u, h, _, cross, hessian = derivatives(f, g, x, y)
    hessian = clamp_eigenvalues(hessian, projection.mu, projection.lipschitz)
    cross, h = clip_spectrum(cross, projection.max_cross_norm), clip_norm(h, projection.max_upper_grad)
    return torch.from_numpy(u - cross @ np.linalg.solve(hessian, h))


def as_function(module):
    """The module as a function of its flat parameters, and those."""
    names, values = zip(*module.named_parameters(), strict=True)

    def call(flat, inputs):
        pieces = flat.split([value.numel() for value in values])
        weights = {name: piece.view_as(value) for name, piece, value in zip(names, pieces, values, strict=True)}
        return torch.func.functional_call(module, weights, (inputs,))

    return call, flat_parameters(module)


def flat_parameters(module):
    return torch.cat([value.detach().reshape(-1) for value in module.parameters() if value.requires_grad])


def relative_error(value, wanted):
    return float((value - wanted).norm() / wanted.norm())
