from pathlib import Path

import lightning
import pytest
import torch
import transformers
from safetensors.torch import load_file
from support.files import write_texts
from support.pretrained import write_model

import bilevel_lightning as bl
import bilevel_tasks as tasks
from bilevel_tasks.text import export


@pytest.mark.slow
def test_a_sharded_model_is_written_in_several_files_with_the_published_names(monkeypatch):
    write_texts(Path("text"))
    write_model("base", "mixtral")  # transformers joins its experts' weights when it loads them
    monkeypatch.setattr(export, "_FILE_BYTES_RANGE", (1, 1))
    projection = bl.Projection(rank=1, probes=0, products="difference")
    model = tasks.Mixture(pretrained="base", solver=bl.AdaVSPAG(lower_lr=1e-4, large_batch=2, projection=projection))
    options = {"logger": False, "enable_checkpointing": False, "default_root_dir": "run"}
    trainer = lightning.Trainer(max_steps=1, accelerator="cpu", devices=1, strategy=bl.Sharded(), **options)
    try:
        bl.Run().fit(trainer, model, tasks.TextSources("text", "catalan", context=16))
        trained = {name: export._gathered(weight) for name, weight in model.lower.state_dict().items()}
    finally:
        torch.distributed.destroy_process_group()
    files = list(Path("run/model").glob("*.safetensors"))
    assert len(files) > 2
    assert {name for file in files for name in load_file(file)} == set(load_file("base/model.safetensors"))
    torch.testing.assert_close(transformers.AutoModelForCausalLM.from_pretrained("run/model").state_dict(), trained)
