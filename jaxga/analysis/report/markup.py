"""HTML in which all text is escaped, because only `tag` can make anything else."""

import html
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

_VOID = ("img", "meta")


class Html(str):
    """Markup, as opposed to text."""


def tag(name: str, /, *children: Any, **attributes: str) -> Html:
    """An element. In attributes' names, write `class_` and `http_equiv`."""
    spelt = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"'
        for key, value in attributes.items()
        if value
    )
    inner = "".join(part if isinstance(part, Html) else html.escape(str(part)) for part in children)
    return Html(f"<{name}{spelt}>" if name in _VOID else f"<{name}{spelt}>{inner}</{name}>")


def table(
    header: Sequence[Any], rows: Iterable[Sequence[Any]], classes: Sequence[str] = ("label",)
) -> Html:
    """A table whose first columns have these `classes`. Columns without one hold numbers."""

    def line(cells: Sequence[Any], name: str) -> Html:
        pairs = itertools.zip_longest(cells, classes)
        return tag("tr", *(tag(name, cell, class_=kind) for cell, kind in pairs))

    body = tag("tbody", *(line(row, "td") for row in rows))
    return tag("div", tag("table", tag("thead", line(header, "th")), body), class_="scroll")


def section(title: str, *children: Any) -> list[Html]:
    """Nothing, if there is nothing to say."""
    return [tag("h2", title), *children] if children else []


def folded(title: str, *children: Any) -> list[Html]:
    """A section that the reader opens with a click."""
    return [tag("details", tag("summary", title), *children)] if children else []


def note(text: str) -> Html:
    return tag("p", text, class_="note")
