"""A torch that is too old, or a GPU that it cannot drive, is refused with the remedy before any data is read."""

import sys

import pytest
import torch
from support.commands import finish, start
from support.problems import NoisyData, Reweighted, trainer

import bilevel_lightning as bl

CUDA_13 = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"]


class Unread(NoisyData):
    def prepare_data(self):
        raise LookupError("the data was read")


@pytest.mark.parametrize(
    "use", ["import bilevel_lightning as bl; bl.AdaVSPAG", "from bilevel_lightning.__main__ import main; main()"]
)
def test_a_torch_below_the_floor(use):
    program = f"import sys, types; sys.modules['torch'] = types.SimpleNamespace(__version__='2.8.0+cu128'); {use}"
    result = finish(start(["-c", program, "fit", "--config=toy"], [sys.executable]))
    assert result.status == 1
    assert "needs torch 2.9 or newer, and this is 2.8.0+cu128. Run `pip install" in result.output.splitlines()[-1]
    assert "main" not in use or len(result.output.splitlines()) == 1


def test_sharding_on_a_torch_that_would_mistrain_experts(monkeypatch, refused):
    monkeypatch.setattr(torch, "__version__", "2.12.1")
    with pytest.raises(bl.BilevelError, match=r"sharding needs torch 2\.13 .* or train without sharding"):
        trainer(strategy=bl.Sharded(), devices=1).fit(Reweighted(), datamodule=Unread())
    assert "sharding needs torch 2.13" in refused("fit", "--config=mixture", "--config=sharded", "--data.root=none")


@pytest.mark.parametrize(
    ("capability", "kernels", "words"),
    [
        ((7, 0), CUDA_13, r"no kernels for this GPU, whose compute capability is 7\.0.*CUDA 12\.6"),
        ((12, 0), ["sm_70", "sm_90"], "build for CUDA 13"),
        (None, [], "the driver is too old"),
        ((8, 9), CUDA_13, None),
        ((13, 0), CUDA_13, None),
    ],
)
@pytest.mark.parametrize("way", ["Trainer", "Run", "check"])
def test_a_gpu_that_the_wheel_cannot_drive(capability, kernels, words, way, monkeypatch):
    answers = {"device_count": 1, "is_available": bool(capability), "get_device_capability": capability}
    for name, answer in (answers | {"get_arch_list": kernels, "get_device_name": "GPU"}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    fit = {
        "Trainer": lambda *given: trainer(accelerator="cuda").fit(given[0], datamodule=given[1]),
        "Run": lambda *given: bl.Run().fit(trainer(accelerator="cuda"), *given),
        "check": lambda *given: bl.check(*given, accelerator="cuda"),
    }[way]
    if way == "Trainer" and not words:  # Lightning would go on to the GPU itself
        Reweighted().trainer = trainer(accelerator="cuda")
        return
    with pytest.raises(bl.BilevelError if words else LookupError, match=words):
        fit(Reweighted(), Unread())
