"""From plots and a template to one self-contained file."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csforest.runtime.atomic import PathLike, replacing
from csforest.runtime.text import counted, percent, rate, visible
from csforest.version import __version__

_WIDTH = 4.9  # inches: still legible when a phone shrinks it
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "csforest", "text.usetex": False}


def picture(draw: Callable[[Axes], object], height: float) -> str:
    """Return a plot as the address of an image. Its text stays text, in the reader's fonts."""
    buffer = io.BytesIO()
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((_WIDTH, height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_page(template: str, path: PathLike, **values: Any) -> None:
    """Fill a template, escaping every value, and write it atomically."""
    loader = PackageLoader("csforest.report")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters |= {"percent": percent, "rate": rate, "counted": counted, "count": "{:,}".format}
    pages.filters["text"] = lambda value, longest=80: visible(value, longest)
    page = pages.get_template(template).render(version=__version__, **values)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
