"""The private names of Lightning that the package relies on exist, and only one file writes to them."""

import ast
import inspect
import re
import tomllib
from operator import attrgetter

import lightning
import pytest
from lightning.fabric.utilities import cloud_io
from lightning.pytorch.callbacks import RichProgressBar, Timer
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import ModelParallelStrategy
from packaging.requirements import Requirement
from support.commands import ROOT
from support.problems import NoisyData, Reweighted, trainer

import bilevel_lightning as bl
import bilevel_tasks as tasks
from bilevel_lightning.training.lightning_patches import has_essential_hooks

PATCHES = ROOT / "bilevel_lightning" / "training" / "lightning_patches.py"
ADDED_BY_THE_PACKAGE = {"_hidden_clip", "_essential_hook_calls", "_runs_essential_hook", "_defers_eval_mode"}

# Each attribute must exist on an object that the package has not touched, since a write would simply create it.
ATTRIBUTES = {
    "trainer": [
        "_accelerator_connector.strategy",
        "callbacks",
        "datamodule",
        "fit_loop.epoch_loop.batch_progress.current.ready",
        "fit_loop.epoch_loop.batch_progress.current.started",
        "fit_loop.epoch_loop.batch_progress.is_last_batch",
        "fit_loop.epoch_loop.batch_progress.total.ready",
        "fit_loop.epoch_loop.batch_progress.total.started",
        "fit_loop.epoch_loop.val_loop.batch_progress.total.ready",
        "log_every_n_steps",
        "num_sanity_val_steps",
        "overfit_batches",
    ],
    "module": ["_trainer"],
    "logger": ["_experiment", "_wandb_init"],
    "precision": ["scaler"],
    "strategy": ["_save_distributed_checkpoint", "_timeout"],
    "timer": ["_duration"],
}
# The methods that are called, replaced or overridden, with their parameters.
METHODS = {
    "trainer": {
        "_run_sanity_check": [],
        "fit_loop._warn_if_modules_in_eval_mode": [],
        "fit_loop.setup_data": [],
        "precision_plugin.tensor_init_context": [],
    },
    "module": {
        "_apply_batch_transfer_handler": ["batch", "device", "dataloader_idx"],
        "_call_batch_hook": ["hook_name", "args"],
        "_on_before_batch_transfer": ["batch", "dataloader_idx"],
    },
    "bar class": {"_get_train_description": ["self", "current_epoch"]},
    "cli class": {"_parse_ckpt_path": ["self"]},
    "cloud_io": {"_load": ["path_or_url", "map_location", "weights_only"]},
}
# These are set during a fit, or by a class that needs an optional package, so the test reads the source that sets them.
SET_IN_SOURCE = {"val_check_batch": lightning.pytorch.loops._FitLoop.setup_data, "_log_model": WandbLogger.__init__}
OWNERS = {
    "trainer": trainer,
    "module": lightning.LightningModule,
    "logger": WandbLogger,
    "precision": lambda: MixedPrecision("bf16-mixed", "cpu"),
    "strategy": ModelParallelStrategy,
    "timer": Timer,
    "bar class": lambda: RichProgressBar,
    "cli class": lambda: LightningCLI,
    "cloud_io": lambda: cloud_io,
}

LIGHTNING_OBJECT = re.compile(r"(^|_)(trainer|strategy|loop|plugin|connector|bar|timer|logger|callback)$")
# These have no underscore, and are internal all the same.
INTERNAL = {"fit_loop", "validate_loop", "test_loop", "predict_loop", "precision_plugin", "val_check_batch"}
MUTATORS = {"clear", "pop", "setdefault", "update"}


def test_the_installed_version_is_supported():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (requirement,) = (entry for entry in map(Requirement, dependencies) if entry.name == "lightning")
    assert lightning.__version__ in requirement.specifier
    assert "<" in {bound.operator for bound in requirement.specifier}


@pytest.mark.parametrize(("owner", "path"), [(owner, path) for owner in ATTRIBUTES for path in ATTRIBUTES[owner]])
def test_lightning_has_the_attribute(owner, path):
    parent, _, name = path.rpartition(".")
    untouched = OWNERS[owner]()
    assert name in vars(attrgetter(parent)(untouched) if parent else untouched)


@pytest.mark.parametrize(("owner", "path"), [(owner, path) for owner in METHODS for path in METHODS[owner]])
def test_lightning_has_the_method(owner, path):
    assert list(inspect.signature(attrgetter(path)(OWNERS[owner]())).parameters) == METHODS[owner][path]


@pytest.mark.parametrize("name", SET_IN_SOURCE)
def test_lightning_sets_the_attribute(name):
    assert re.search(rf"\.{name} = ", inspect.getsource(SET_IN_SOURCE[name]))


def test_the_tables_list_every_private_name_in_the_patches():
    nodes = list(ast.walk(ast.parse(PATCHES.read_text())))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"}
    used |= {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    used |= {node.name for node in nodes if isinstance(node, ast.alias)}
    paths = [path for table in (ATTRIBUTES, METHODS) for paths in table.values() for path in paths]
    listed = {name for path in paths for name in path.split(".")} | SET_IN_SOURCE.keys()
    assert {name for name in used if re.fullmatch(r"_[a-z]\w*", name)} - listed == ADDED_BY_THE_PACKAGE


def names_along(node):
    """Returns the names along an expression such as `vars(self.trainer)["x"].y`, where `vars` counts as `__dict__`."""
    match node:
        case ast.Name(name):
            return [name]
        case ast.Attribute(value, name):
            return [*names_along(value), name]
        case ast.Subscript(value):
            return names_along(value)
        case ast.Call(ast.Name("vars"), [value]):
            return [*names_along(value), "__dict__"]
        case ast.Call(ast.Name("cast"), [_, value]):
            return names_along(value)
    return []


def is_private_state(chain):
    if "config_init" in chain:  # The command's parsed settings have an entry `trainer` too.
        return False
    for index, name in enumerate(chain):
        if LIGHTNING_OBJECT.search(name):
            return any(name.startswith("_") or name in INTERNAL for name in chain[index + 1 :])
    return False


def private_writes(source):
    """Returns the lines that write to private state, where the owner's name shows that it is Lightning's.

    A variable that is bound to private state counts too, since a write could go through it. Loggers are exempt from
    that, as their public methods are wrapped through `vars`.
    """
    lines = set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(ctx=ast.Store() | ast.Del()) | ast.Subscript(ctx=ast.Store() | ast.Del()):
                chain = names_along(node)
            case ast.Call(ast.Attribute(value, method)) if method in MUTATORS:
                chain = names_along(value)
            case ast.Call(ast.Name("setattr" | "delattr"), [value, name, *_]):
                chain = [*names_along(value), name.value if isinstance(name, ast.Constant) else "__dict__"]
            case ast.Assign(value=ast.Attribute() | ast.Call() as value) if "logger" not in names_along(value):
                chain = names_along(value)
            case ast.AnnAssign(value=ast.Attribute() | ast.Call() as value):
                chain = names_along(value)
            case _:
                continue
        if is_private_state(chain):
            lines.add(node.lineno)
    return sorted(lines)


def test_no_other_file_writes_private_state():
    files = [path for folder in ("bilevel_lightning", "tasks") for path in (ROOT / folder).rglob("*.py")]
    writes = {path: lines for path in files if (lines := private_writes(path.read_text()))}
    assert writes.pop(PATCHES)
    assert writes == {}


@pytest.mark.parametrize(
    "line",
    [
        "trainer._run_sanity_check = None",
        "self.trainer._accelerator_connector.strategy = other",
        "first, self._trainer.strategy._timeout = 1, 2",
        "trainer.fit_loop.epoch_loop.batch_progress.total.ready -= 1",
        "progress: Any = trainer.fit_loop.epoch_loop.batch_progress",
        "trainer.val_check_batch = 1",
        "vars(trainer)['num_sanity_val_steps'] = 0",
        "vars(trainer.precision_plugin).update(scaler=None)",
        "trainer.__dict__.pop('callbacks')",
        "fields = vars(trainer)",
        "setattr(bar, '_get_train_description', None)",
        "cast(Any, timer)._duration = 5",
        "del self._logger._log_model",
    ],
)
def test_a_planted_write_is_found(line):
    source = PATCHES.with_name("module.py").read_text()
    assert private_writes(source + line) == [len(source.splitlines()) + 1]


@pytest.mark.parametrize("line", ["trainer.should_stop = True", "self._trainer = trainer", "n = vars(trainer)['x']"])
def test_a_public_write_or_a_read_is_allowed(line):
    assert private_writes(line) == []


@pytest.mark.parametrize("essential", [False, True])
def test_an_override_without_super_is_followed_by_the_essential_hook(essential):
    class Task(NoisyData, essential_hooks=essential):
        def state_dict(self):
            return super().state_dict() | {"task": 1}

    class Users(Task):
        def state_dict(self):
            return {"user": 2}

    class Module(Reweighted, essential_hooks=essential):
        calls = 0

        def configure_model(self):
            self.calls += 1
            super().configure_model()

    class UsersModule(Module):
        def configure_model(self):
            pass

    state, model = Users().state_dict(), UsersModule()
    model.configure_model()
    assert state.keys() >= {"user", "fingerprint"}
    assert ("task" in state, model.calls) == (essential, int(essential))


def test_the_packages_own_hooks_are_declared_essential():
    hooks = {
        lightning.LightningModule: {"configure_model", "on_save_checkpoint", "on_load_checkpoint"},
        lightning.LightningDataModule: {"state_dict", "load_state_dict"},
    }
    public = [getattr(package, name) for package in (bl, tasks) for name in package.__all__]
    classes = {base for cls in public if inspect.isclass(cls) for base in cls.__mro__}
    owners = {
        cls
        for cls in classes
        for base, names in hooks.items()
        if issubclass(cls, base) and cls.__module__.startswith("bilevel_") and names & vars(cls).keys()
    }
    assert {bl.BilevelData, tasks.Mixture} <= owners
    assert {cls for cls in owners if not has_essential_hooks(cls)} == set()
