"""Packages register commands, configs and short class names through entry points, and the tasks do the same."""

import importlib.metadata
import re

import pytest
import yaml
from support.commands import ROOT, finish, start

from bilevel_lightning.cli import plugins


def test_a_package_adds_a_command_but_replaces_none(extension, cli):
    assert cli("greet", "Ada").output == "Hello, Ada\n"
    output = cli("--help").output
    assert re.search(r"greet +say hello", output) and re.search(r"fit +train or resume", output)


def test_a_package_adds_configs_and_short_class_names(extension, cli, refused):
    (extension / "small.yaml").write_text("# A small problem.\nbase: toy\ntrainer: {max_steps: 7}\n")
    assert re.search(r"small +A small problem", cli("--help").output)
    config = yaml.safe_load(cli("fit", "--config=small", "--model.solver=Gentle", "--print_config").output)
    assert config["trainer"]["max_steps"] == 7
    assert config["model"]["init_args"]["solver"]["class_path"] == "extension.Gentle"
    assert "(Gentle) has no key" in refused(
        "fit", "--config=small", "--model.solver=Gentle", "--model.solver.uper_lr=1"
    )


def test_a_command_that_cannot_be_imported_is_named_and_leaves_the_others_alone(extension, cli, refused):
    (extension / "__init__.py").write_text("import missing_dependency")
    assert "extension:GREET, which cannot be imported" in refused("greet")
    assert "--support" in cli("predict", "--help").output


def test_an_installation_without_the_entry_points_gets_the_remedy(monkeypatch, refused):
    monkeypatch.setattr(plugins, "_installed", importlib.metadata.EntryPoints)
    assert "pip install -e ." in refused("fit", "--config=toy")


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["predict", "--help"], 0, "--query"),
        (["predict", "--query=a"], 2, "give the examples as `--support`"),
        (["tune", "--support=a", "--output=b", "--seed=-1"], 2, "a number from 0 up"),
        (["train"], 1, "There is no command"),
    ],
)
def test_help_and_bad_options_import_no_torch(arguments, status, words):
    result = finish(start(arguments, PYTHONPROFILEIMPORTTIME="1", PYTHONPATH=""))
    assert result.status == status and words in result.output
    assert not re.search(r"\| +torch$", result.output, re.M)


def test_the_command_names_neither_the_tasks_nor_their_configs():
    sources = [path.read_text() for path in (ROOT / "bilevel_lightning" / "cli").glob("*.py")]
    assert not re.search("bilevel_tasks|bilevel_configs", "".join(sources))
