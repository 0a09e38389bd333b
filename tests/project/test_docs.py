"""The manual's examples run, and its commands and links lead somewhere."""

import ast
import doctest
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import yaml
from support.commands import ROOT, launch
from support.files import write_classes
from support.pages import blocks, run_python

import bilevel_lightning as bl
import bilevel_tasks

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def commands(page):
    """Those in blocks, also after `srun` or `torchrun`, and after a variable or an `&&`."""
    lines = "".join(blocks(page, "bash")).replace("\\\n", " ").replace("&&", "\n").splitlines()
    found = (
        re.search(r"(?:bilevel-lightning|-m bilevel_lightning|slurm\.sbatch +\S+) +([a-z-].*)", line) for line in lines
    )
    return [shlex.split(match[1], comments=True) for match in found if match]


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "docs" / "own-problem.md"], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_python_examples_run(page):
    assert run_python(page)["model"].solver_state.step > 0


@pytest.mark.extended
def test_the_page_on_large_models(cli):
    page = ROOT / "docs" / "large-models.md"
    Path("example.py").write_text("".join(blocks(page, "python")))
    launch(["example.py"], [sys.executable])
    network = json.dumps(yaml.safe_load(blocks(page, "yaml")[0])["network"])
    assert "width: 4096" in cli("fit", "--config=mixture", f"--model.network={network}", "--print_config").output


@pytest.mark.slow
def test_the_few_shot_page_from_training_to_labels(cli):
    page = ROOT / "docs" / "few-shot.md"
    write_classes(Path("my-images"), [str(number) for number in range(25)], count=10)
    write_classes(Path("examples"), ["a", "b"], count=1)
    write_classes(Path("unlabelled"), ["some", "more"], count=2)
    fit, test, predict, _ = commands(page)
    cli(*fit, "--trainer.max_steps=2", "--data.image.size=16", "--data.val_episodes=2", "--data.test_episodes=2")
    assert "test/accuracy" in cli(*test).output
    assert "4 labels are in labels.csv" in cli(*predict).output
    assert run_python(page)["label"] in ("a", "b")
    (example,) = blocks(page, "yaml")
    Path("example.yaml").write_text(example)
    assert "train part has 15 classes" in cli("prepare", "--config=example.yaml", ok=False).output
    assert "The data is ready" in cli("prepare", "--config=example.yaml", "--data.train_ways=15").output


def require_known_options(cli, command):
    name, options = command[0], {word.partition("=")[0] for word in command if word.startswith("--")}
    if name.startswith("-"):  # the job script adds `fit` itself
        name, command = "fit", ["fit", *command]
    if name in ("fit", "prepare", "check") and "--ckpt_path" not in options:
        assert "max_steps" in cli(*command, "--print_config").output
    else:  # these would need files that only the page's reader has
        known = cli(name, "--help").output
        unknown = {option for option in options if "." not in option and not re.search(f"{option}\\b", known)}
        assert not unknown, command


def broken_links(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M) if anchor and linked.exists() else []
        anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        anchors += re.findall(r"^::: (.*)", linked.read_text(), re.M) if anchor and linked.exists() else []
        if not linked.exists() or (anchor and anchor not in anchors):
            broken.append(f"{target}#{anchor}")
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_parse_and_the_links_resolve(page, cli):
    for command in commands(page):
        require_known_options(cli, command)
    assert broken_links(page) == []


@pytest.mark.parametrize(
    "line",
    [
        "bilevel-lightning predict --suport examples",
        "bilevel-lightning compar --config toy",
        "srun bilevel-lightning fit --config toy --trainer.devics 2",
        "sbatch scripts/slurm.sbatch runs/one --config nothing",
    ],
)
def test_a_planted_command_and_a_planted_link_are_found(line, cli):
    (page := Path("page.md")).write_text(f"# Top\n[a](#top) [b](#bottom) [c](gone.md)\n```bash\n{line}\n```")
    assert broken_links(page) == ["#bottom", "gone.md#"]
    (command,) = commands(page)
    with pytest.raises(AssertionError):
        require_known_options(cli, command)


def test_the_reference_is_that_of_the_code():
    for path, page in runpy.run_path(str(ROOT / "scripts" / "reference.py"))["PAGES"].items():
        assert path.read_text().split() == page().split(), "run scripts/reference.py"
    listed = re.findall(r"^::: \w+\.(\w+)$", "".join(page.read_text() for page in PAGES), re.M)
    assert sorted(listed) == sorted([*bl.__all__, *bilevel_tasks.__all__])


def test_the_troubleshooting_page_has_the_messages_own_words():
    trees = [
        ast.parse(path.read_text()) for name in ("bilevel_lightning", "tasks") for path in (ROOT / name).rglob("*.py")
    ]
    raised = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    texts = "\n".join(node.value for node in raised if isinstance(node.value, str))
    headings = re.findall("^## (.*)", (ROOT / "docs" / "troubleshooting.md").read_text(), re.M)
    assert len(headings) > 10
    assert [heading for heading in headings if not all(part.strip() in texts for part in heading.split("…"))] == []


def test_the_example_of_a_method_runs():
    example = doctest.DocTestFinder().find(bl.AdaVSPAG.for_accuracy, globs={"AdaVSPAG": bl.AdaVSPAG})[0]
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0 < attempted
