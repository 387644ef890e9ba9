"""Fill the templates of the report and of the app. Every value is escaped."""

import re
from collections.abc import Sequence
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from csforest.diagnostics.count import FEWEST_IN_A_GROUP
from csforest.runtime.atomic import PathLike, replacing
from csforest.runtime.text import counted, percent, rate, visible
from csforest.version import __version__

_CODE = re.compile(r"`((?:csforest |--)[^`]*|[\w.=()-]+)`")  # as messages mark a command or a name


def _words(message: object, longest: int = 1_200) -> Markup:
    """Write one of our messages, with its commands as code."""
    return Markup(_CODE.sub(r"<code>\1</code>", str(escape(visible(message, longest)))))


def _lines(text: str, longest: int | None = None) -> str:
    """Write a text with its line breaks."""
    is_cut = longest is not None and len(text) > longest
    lines = text[:longest].expandtabs(4).splitlines()
    return "\n".join(map(visible, lines)) + "…" * is_cut


def templates(packages: Sequence[str] = ()) -> Environment:
    """Return the report's templates, behind those of any further `packages`."""
    loader = ChoiceLoader([PackageLoader(name) for name in (*packages, "csforest.report")])
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters |= {
        "percent": percent,
        "rate": rate,
        "counted": counted,
        "count": "{:,}".format,
        "text": lambda value, longest=80: visible(value, longest),
        "words": _words,
        "lines": _lines,
    }
    pages.globals |= {"version": __version__, "fewest_of_a_class": FEWEST_IN_A_GROUP}
    return pages


def write_page(template: str, path: PathLike, **values: Any) -> None:
    """Fill a template, and write it atomically."""
    page = templates().get_template(template).render(**values)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
