"""Results in words."""

from collections.abc import Mapping


def summary(results: Mapping[str, float]) -> str:
    """The scores among `results`, one a line, with their 95% intervals."""
    lines = []
    for name, value in sorted(results.items()):
        part, _, kind = name.rpartition("/")
        if (
            value is None
            or name.startswith(("progress/", "system/"))
            or kind.endswith(("_ci95", "episodes", "transductive"))
        ):
            continue
        form = ".2%" if kind == "accuracy" else ".6g" if value == round(value) else ".4g"
        line = f"{name}: {value:{form}}"
        if results.get(f"{name}_ci95") is not None:
            notes = ", transductive" if results[f"{part}/transductive"] else ""
            spread = format(results[f"{name}_ci95"], ".2%" if kind == "accuracy" else ".2g")
            line += f" ± {spread} (95% interval, {results[f'{part}/episodes']:.0f} episodes{notes})"
        lines.append(line)
    return "\n".join(lines)
