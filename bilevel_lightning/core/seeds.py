"""Seeds as pure functions of a run's seed and a position in the run."""

import hashlib

import torch


def derive_seed(*parts: int | str) -> int:
    """Returns a 63-bit seed that is the same for the same parts on every machine and in every process."""
    digest = hashlib.blake2b("/".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def host_generator(seed: int) -> torch.Generator:
    """Returns a seeded generator on the CPU, since a GPU's random numbers depend on its model."""
    return torch.Generator(device="cpu").manual_seed(seed)
