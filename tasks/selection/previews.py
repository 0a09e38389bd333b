"""How much of the rows a table of scores and a report show."""

SHOWN_ROWS, _PREVIEW_CHARS = 8, 100


def shortened(text: str) -> str:
    """Returns the start of a text, on one line."""
    text = " ".join(text.split())
    return text if len(text) <= _PREVIEW_CHARS else f"{text[: _PREVIEW_CHARS - 1]}…"
