"""Seeds as pure functions of a run's seed and a position in the run."""

import hashlib

import torch


def derive_seed(*parts: int | str) -> int:
    """A 63-bit seed that is the same for the same parts on every machine and in every process."""
    digest = hashlib.blake2b("/".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator_on(device: torch.device, seed: int) -> torch.Generator:
    return torch.Generator(device=device).manual_seed(seed)
