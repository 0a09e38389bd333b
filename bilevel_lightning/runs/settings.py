"""The comparison of two configs, which leaves out the settings that do not change an experiment."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from ..runtime.precision import precision_name

# These settings say only where files are and how values are computed. The data's fingerprint guards `root`, and a
# checkpoint keeps its own `decoding`.
IGNORED_KEYS = {"root", "download", "url", "cache_dir", "num_workers", "micro_batch", "products", "trunk_gigabytes"}
_IGNORED_PATHS = (".projection.tf32", ".lora.merge", ".solver.on_disk", ".image.decoding")


class Change(NamedTuple):
    """A setting that differs, by its dotted key without `init_args`. The values of a class are its paths."""

    key: str
    old: Any
    new: Any
    is_class: bool = False

    def __str__(self) -> str:
        old, new = (value if self.is_class else repr(value) for value in (self.old, self.new))
        return f"`{self.key}` was {old} and is now {new}"


def setting(config: Any, key: str) -> Any:
    """Returns a config's value of a dotted key, in one spelling."""
    for name in key.split("."):
        config = (config or {}).get(name)
    if key == "trainer.accumulate_grad_batches":
        return config or 1
    return precision_name(config) if key == "trainer.precision" else config


def differences(name: str, old: object, new: object, commits: Collection[str] = ()) -> Iterator[Change]:
    """Yields the changes between two values of the setting `name`. A `revision` may become one of `commits`."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        if old != new and not (name.endswith("revision") and str(new) in commits):
            yield Change(name, old, new)
    elif old.get("class_path") != new.get("class_path"):
        yield Change(name, old.get("class_path"), new.get("class_path"), is_class=True)
    else:
        # An argument that only one config has came with another version, so it is skipped. In free-form options every
        # key is the user's, and counts.
        free_form = name.endswith(("options", "dict_kwargs", ".weights"))
        for key in old | new if free_form else [key for key in old if key in new]:
            if free_form or not (key in IGNORED_KEYS or f"{name}.{key}".endswith(_IGNORED_PATHS)):
                path = name if key == "init_args" else f"{name}.{key}"
                yield from differences(path, old.get(key), new.get(key), commits)


def short_form(key: str, value: object, *, is_class: bool = False) -> str:
    """Returns a setting for a label: a class by its name, and anything else as `name=value`."""
    if isinstance(value, dict) and "class_path" in value:
        value, is_class = value["class_path"], True
    return str(value).rpartition(".")[2] if is_class else f"{key.rpartition('.')[2]}={value}"
