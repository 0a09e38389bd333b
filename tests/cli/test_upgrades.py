"""A stopped run resumes after an upgrade has changed its bundled config, and another experiment is still refused."""

import shlex
from pathlib import Path

import pytest
import yaml
from support.commands import assert_same_run, checkpoint, results
from support.problems import mishap

NOTICE = "The bundled config has changed"
STOP = mishap(2, "SIGTERM")  # It stops only the first start.
FIT = ["fit", "--config=small", "--model.solver.lower_lr=0.04", STOP]
RUN = "runs/small"


@pytest.fixture
def release(extension):
    """Returns a function that ships the bundled config `small` with a given step size, and ships the first version."""

    def ship(upper_lr):
        model = {"init_args": {"solver": {"init_args": {"upper_lr": upper_lr}}}}
        config = {"base": "toy", "model": model, "trainer": {"max_steps": 6, "val_check_interval": 3}}
        (extension / "small.yaml").write_text(yaml.safe_dump(config))

    ship(0.01)
    return ship


def upper_lr(folder):
    config = checkpoint(folder)["bilevel_lightning"]["config"]
    return config["model"]["init_args"]["solver"]["init_args"]["upper_lr"]


def test_the_same_options_go_on_as_the_run_began(release, cli):
    cli(*FIT, ok=False)
    assert NOTICE not in cli(*FIT, "--trainer.default_root_dir=whole").output
    release(0.02)
    assert "upper_lr: 0.02" in cli(*FIT, "--print_config").output
    assert f"goes on from its {RUN}/config.yaml" in cli(*FIT).output
    assert_same_run(RUN, "whole")
    assert len(yaml.safe_load(Path(RUN, "config.yaml").read_text())["trainer"]["callbacks"]) == 1
    release(0.03)
    assert NOTICE in cli(*FIT).output
    assert NOTICE not in cli(*FIT, "--trainer.default_root_dir=new").output
    assert (upper_lr(RUN), upper_lr("new")) == (0.01, 0.03)


def test_a_moved_run_takes_a_larger_budget_and_is_evaluated_with_its_own_settings(release, cli):
    cli(*FIT, ok=False)
    release(0.02)
    Path(RUN).rename("moved")
    for steps in (9, 12):
        cli(*FIT, "--trainer.default_root_dir", "moved", f"--trainer.max_steps={steps}")
        assert (results("moved")["progress/steps"], upper_lr("moved")) == (steps, 0.01)
    for place in ("--trainer.default_root_dir=moved", "--ckpt_path=moved/best.ckpt"):
        output = cli("validate", *FIT[1:3], place).output
        assert NOTICE in output and f"toy/residual: {results('moved')['toy/residual']:.4g}" in output
    assert not Path(RUN).exists()


def test_other_flags_are_another_experiment(release, cli, refused):
    cli(*FIT, ok=False)
    release(0.02)
    message = refused(*FIT, "--model.solver.lower_lr=0.03")
    assert "`model.solver.lower_lr` was 0.04 and is now 0.03" in message and "upper_lr" not in message
    assert "`seed_everything` was 0" in refused(*FIT, "--seed_everything=1")
    assert "`model.solver.lower_lr` was 0.04 and is now 0.05" in refused("fit", "--config=small", STOP)
    cli(*FIT)


@pytest.mark.parametrize("changed_file", ["mine.yaml", "parent.yaml"])
def test_a_users_file_that_has_changed_is_another_experiment(changed_file, release, cli, refused):
    Path("parent.yaml").write_text("base: small\n")
    Path("mine.yaml").write_text("base: parent.yaml\n")
    fit, path = ["fit", "--config=mine.yaml", STOP], Path(changed_file)
    cli(*fit, ok=False)
    original = path.read_text()
    path.write_text(original + "seed_everything: 5\n")
    assert "`seed_everything` was 0 and is now 5" in refused(*fit)
    release(0.02)
    assert "`seed_everything` was 0 and is now 5" in refused(*fit)
    path.write_text("# A comment changes no setting.\n" + original)
    assert NOTICE in cli(*fit).output
    assert upper_lr("runs/mine") == 0.01


@pytest.mark.parametrize(("record", "folder"), [(None, RUN), ("{", "moved here")], ids=["missing", "damaged"])
def test_without_a_record_the_refusal_gives_a_command_that_goes_on(record, folder, release, cli, refused):
    cli(*FIT, ok=False)
    cli(*FIT, "--trainer.default_root_dir=whole")
    release(0.02)
    path = Path(RUN).rename(folder) / ".options.json"
    path.unlink() if record is None else path.write_text(record)
    message = refused(*FIT, f"--trainer.default_root_dir={folder}")
    assert "`model.solver.upper_lr` was 0.01 and is now 0.02" in message
    program, *arguments = shlex.split(message.splitlines()[-1])
    assert [program, *arguments[:3]] == ["bilevel-lightning", "fit", "--config", f"{folder}/config.yaml"]
    cli(*arguments)
    assert_same_run(folder, "whole")


def test_resuming_once_from_the_folders_config_keeps_the_first_command_working(release, cli):
    cli(*FIT, ok=False)
    release(0.02)
    cli("fit", f"--config={RUN}/config.yaml")
    assert NOTICE in cli(*FIT).output


def test_a_run_without_a_checkpoint_starts_with_the_new_config(release, cli):
    cli(*FIT, ok=False)
    for path in Path(RUN).glob("*.ckpt"):
        path.unlink()
    release(0.02)
    assert NOTICE not in cli(*FIT).output
    assert upper_lr(RUN) == 0.02
