"""`COMMAND --config NAME --help`: that config's own settings first."""

import inspect
import json

from .keys import Keys, descriptions, parameters
from .usage import COMMON, columns, heading


def shown(value: object) -> str:
    """As it would be given."""
    plain = value is None or isinstance(value, bool | int | float | list | tuple | dict)
    return json.dumps(value, default=str) if plain else value if isinstance(value, str) else "…"


def with_config(command: str, keys: Keys, names: list[str]) -> str:
    def about(key: str) -> str:
        section, _, name = key.rpartition(".")
        described = section in keys.classes and section != "trainer"
        return descriptions(keys.classes[section]).get(name, "") if described else ""

    def order(key: str) -> int:
        return ("data", "model", key.partition(".")[0]).index(key.partition(".")[0])

    given = {f"--{key} {shown(keys.settings[key].value)}": about(key) for key in sorted(keys.settings, key=order)}
    others = {
        f"--{key} {'' if option.default is inspect.Parameter.empty else shown(option.default)}": about(key)
        for section in sorted(keys.classes.keys() - {"trainer"}, key=lambda key: (order(key), key))
        for name, option in parameters(keys.classes[section]).items()
        if (key := f"{section}.{name}") not in keys.settings and key not in keys.classes
    }
    sections = {
        f"The settings of {' and '.join(names)}": given,
        "Others, with their defaults": others,
        "For any run": COMMON,
    }
    return "\n\n".join([heading(command), *(f"{title}\n{columns(rows)}" for title, rows in sections.items())])
