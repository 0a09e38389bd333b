"""Each solver's rule on dense NumPy matrices. All give the iterates, and share no code with the package."""

import numpy as np
import torch

from . import references
from .smooth import f, g


def paper(x, y, batches, q, *, gamma, lam, tau, rho, mu, big_l, c_fy, c_gxy, weight):
    """Algorithm 2. With q = 1 and the whole data as every batch, it is Algorithm 1."""
    a, b, iterates, acted = 0, 0, [], set()
    x_old = y_old = u = h = v = G = H = None
    for t, batch in enumerate(batches):
        losses = (lambda x, y, s=batch: f(x, y, s["upper"]), lambda x, y, s=batch: g(x, y, s["lower"]))
        now = references.derivatives(*losses, x, y)
        if t % q == 0:
            u, h, v, G, H = now
        else:
            old = references.derivatives(*losses, x_old, y_old)
            u, h, v, G, H = (n - o + last for n, o, last in zip(now, old, (u, h, v, G, H), strict=True))
        values = np.linalg.eigvalsh(H)
        tests = {"h": np.linalg.norm(h) > c_fy, "G": np.linalg.norm(G, 2) > c_gxy}
        tests |= {"negative": values[0] < 0, "L": values[-1] > big_l}
        acted |= {(name, t % q == 0) for name, holds in tests.items() if holds}
        h = references.clip_norm(h, c_fy)
        G = references.clip_spectrum(G, c_gxy)
        H = references.clamp_eigenvalues(H, mu, big_l)
        w = u - G @ np.linalg.inv(H) @ h
        a = tau * a + (1 - tau) * w**2
        b = tau * b + (1 - tau) * v**2
        A, B = np.sqrt(a) + rho, np.sqrt(b) + rho
        x_old, y_old = x, y
        z = x - gamma * w / A
        x = np.sign(z) * np.maximum(np.abs(z) - gamma * weight / A, 0)
        y = y - lam * v / B
        iterates.append((torch.tensor(x), torch.tensor(y)))
    return iterates, acted


def derivatives(x, y, batch):
    """u, h, v, G and H."""
    return references.derivatives(lambda x, y: f(x, y, batch["upper"]), lambda x, y: g(x, y, batch["lower"]), x, y)


def lower_slopes(x, y, batch):
    return [part.numpy() for part in torch.func.grad(g, (0, 1))(torch.tensor(x), torch.tensor(y), batch["lower"])]


def shrunk(x, amount):
    """The prox of 0.1·‖x‖₁."""
    return np.sign(x) * np.maximum(np.abs(x) - 0.1 * amount, 0)


def bome(x, y, batches, *, a, b, inner, T, eta):
    for batch in batches:
        z = y
        for _ in range(T):
            z = z - inner * lower_slopes(x, z, batch)[1]
        df = np.concatenate(derivatives(x, y, batch)[:2])
        gx, gy = lower_slopes(x, y, batch)
        dq = np.concatenate([gx - lower_slopes(x, z, batch)[0], gy])
        d = df + max(0, eta - df @ dq / (dq @ dq)) * dq
        x, y = shrunk(x - a * d[: len(x)], a), y - b * d[len(x) :]
        yield x, y


def vpbgd(x, y, batches, *, a, b, inner, T, bound, ramp):
    z = y
    for t, batch in enumerate(batches):
        for _ in range(T):
            z = z - inner * lower_slopes(x, z, batch)[1]
        gamma = min(bound, bound * t / ramp)
        size = min(1, 1 / gamma) if gamma else 1
        (u, h), (gx, gy) = derivatives(x, y, batch)[:2], lower_slopes(x, y, batch)
        x = shrunk(x - a * size * (u + gamma * (gx - lower_slopes(x, z, batch)[0])), a * size)
        y = y - b * size * (h + gamma * gy)
        yield x, y


def galet(x, y, batches, *, a, b, N, T, rho):
    for batch in batches:
        for _ in range(N):
            y = y - b * lower_slopes(x, y, batch)[1]
        u, h, _, G, H = derivatives(x, y, batch)
        s = np.zeros_like(y)
        for _ in range(T):
            d = H @ (h + H @ s)
            s = s - (rho or np.linalg.lstsq((H @ d)[:, None], h + H @ s)[0][0]) * d
        x = shrunk(x - a * (u + G @ s), a)
        yield x, y


def mgbio(x, y, batches, *, a, b, k, m, power, c, bounds):
    """With the power 0 it is MGBiO, with 1/2 MSGBiO, and with 1/3 VRMSGBiO."""
    e = old = None
    for t, batch in enumerate(batches):
        eta, new = k / (m + t) ** power, derivatives(x, y, batch)
        if t and power == 1 / 2:
            new = [(1 - c * eta) * last + c * eta * now for last, now in zip(e, new, strict=True)]
        elif t and power == 1 / 3:
            triples = zip(new, e, derivatives(*old, batch), strict=True)
            new = [now + (1 - c * eta**2) * (last - before) for now, last, before in triples]
        u, h, v, G, H = new
        h, G = references.clip_norm(h, bounds[2]), references.clip_spectrum(G, bounds[3])
        H = references.clamp_eigenvalues(H, *bounds[:2])
        e, old = (u, h, v, G, H), (x, y)
        x, y = x + eta * (shrunk(x - a * (u - G @ np.linalg.solve(H, h)), a) - x), y - eta * b * v
        yield x, y


def vrbiadam(x, y, batches, factors, *, a, b, k, m, c, K, L, tau, rho, lower_rho):
    def estimates(x, y, batch, count):
        u, h, v, G, H = derivatives(x, y, batch)
        return np.concatenate([u - G @ (K / L * np.linalg.matrix_power(np.eye(len(y)) - H / L, count)) @ h, v])

    squares, length, e, old = 0, 0, None, None
    for t, (batch, count) in enumerate(zip(batches, factors, strict=True)):
        eta = k / (m + t) ** (1 / 3)
        e = estimates(x, y, batch, count) + ((1 - c * eta**2) * (e - estimates(*old, batch, count)) if t else 0)
        w, v, old = e[: len(x)], e[len(x) :], (x, y)
        squares, length = tau * squares + (1 - tau) * w**2, tau * length + (1 - tau) * np.linalg.norm(v)
        steps = a / (np.sqrt(squares) + rho)
        x, y = x + eta * (shrunk(x - steps * w, steps) - x), y - eta * b * v / (length + lower_rho)
        yield x, y
