"""Runs of `Selection` that release 603410b stopped, and the scores with which that release would have ended them.

With that release installed, `python -m support.released_scores` writes the fixtures. Their pool is larger than their
training, and each row had other tokens then: it is cut, or has a `context` or a `system`, and there is no start token.
"""

import json
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from bilevel_lightning.__main__ import main as command

FOLDER = Path(__file__).parents[1] / "fixtures" / "603410b" / "selection"
FIT = (
    *("fit", "--config=selection", "--data.train=pool.jsonl", "--data.target=target.jsonl", "--data.length=24"),
    *("--model.pretrained=model", "--model.solver.batch=2", "--model.solver.lower_steps=2", "--model.lora.rank=2"),
    *("--trainer.accelerator=cpu", "--trainer.max_steps=2"),
)
# The signal comes in the first step's reverse pass. A stopped run ends that step, and a killed one has no checkpoint.
STOPS = {"stopped": signal.SIGTERM, "killed": signal.SIGKILL}


def write_inputs():
    torch.manual_seed(0)
    inner = Tokenizer(models.BPE({token: index for index, token in enumerate(["<e>", *"abcdefgh:usĠĊ"])}, []))
    inner.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    template = (
        "{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<e>{% endfor %}{{ 'a:' if add_generation_prompt }}"
    )
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, eos_token="<e>", chat_template=template)
    tokenizer.save_pretrained("model")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=len(tokenizer), initializer_range=0.5, **sizes)
    transformers.LlamaForCausalLM(config).save_pretrained("model")
    texts = ["abcdefgh"[index % 8 :] * (1 + index // 3) for index in range(12)]
    chat = [{"role": role, "content": f" {text}"} for role, text in zip(("user", "assistant") * 2, "abcd", strict=True)]
    for name, records in (
        ("pool", [{"prompt": text, "context": "head", "answer": text[:3]} for text in texts]),
        ("target", [{"messages": chat, "system": "bead"}]),
    ):
        Path(f"{name}.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))


def fit(number):
    pending = [number] if number else []

    def stop(*_):
        if pending and Path("runs/selection/states/adjoint.pt").exists():
            signal.raise_signal(pending.pop())

    torch.nn.modules.module.register_module_forward_pre_hook(stop)
    sys.argv[1:] = FIT
    sys.exit(command())


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    os.chdir(tempfile.mkdtemp())
    write_inputs()
    shutil.copytree(".", FOLDER / "inputs")
    for name, stop in {"whole": None, **STOPS}.items():
        (process := multiprocessing.get_context("fork").Process(target=fit, args=[stop])).start()
        process.join()
        if stop:
            shutil.copytree("runs/selection", FOLDER / name, ignore=shutil.ignore_patterns(".lock", ".owner"))
        else:
            for output in ("scores.csv", "selected.jsonl"):
                shutil.copy(f"runs/selection/{output}", FOLDER)
        shutil.rmtree("runs")


if __name__ == "__main__":
    main()
