"""The precision "auto" keeps a saved network's dtype where the device has it."""

import pytest
import torch

from bilevel_lightning.runtime import precision

BF16, FP16, FP32 = torch.bfloat16, torch.float16, torch.float32


@pytest.mark.parametrize(
    ("device", "has_bfloat16", "chosen"),
    [
        ("cpu", False, {FP32: None, BF16: None, FP16: None}),
        ("cpu", True, {FP32: None, BF16: BF16, FP16: BF16}),
        ("cuda", False, {FP32: None, BF16: None, FP16: FP16}),
        ("cuda", True, {FP32: None, BF16: BF16, FP16: FP16}),
    ],
)
def test_auto_keeps_the_stored_dtype_or_falls_back(device, has_bfloat16, chosen, monkeypatch):
    monkeypatch.setattr(precision, "has_bfloat16", lambda _: has_bfloat16)
    for stored, wanted in chosen.items():
        assert precision.autocast_type("auto", torch.device(device), stored=stored) == wanted
        assert precision.autocast_type("32-true", torch.device(device), stored=stored) is None
