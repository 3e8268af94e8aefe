"""Results as HTML: a fragment for a notebook, or a page with plots that needs no other file."""

import base64
import io
import warnings
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2

from casgrey import __version__
from casgrey.advice import worded
from casgrey.report.dispatch import view_of

if TYPE_CHECKING:
    from casgrey.report.drawing import Sheet

# Text is left to the browser, which has fonts for every script. The salt makes equal plots give equal bytes.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "casgrey", "font.size": 9.5}
_WIDTHS = {"wide": (9.4, 3.8), "lone": (6.2, 3.8), "half": (4.4,)}  # inches, on a wide screen and a narrow one


def fragment(result: Any) -> str:
    """The verdict and the main table. It draws nothing, and so appears at once."""
    return str(_template().fragment(view_of(result).head(result)))


def page(result: Any) -> str:
    head, sections = view_of(result).page(result)
    return str(_template().page(head, sections, __version__))


@cache
def _template() -> Any:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    source = files("casgrey.report").joinpath("page.html").read_text(encoding="utf-8")
    functions = {"pictures": _pictures, "worded": worded, "kind": lambda block: type(block).__name__}
    return environment.from_string(source, functions).module


def _pictures(sheet: "Sheet") -> Iterator[dict[str, Any]]:
    """One for each stack. A wide one is drawn again for a narrow screen, on which its text would be too small."""
    from matplotlib import style
    from matplotlib.figure import Figure

    from casgrey.report.drawing import draw_stack

    size = "wide" if sheet.wide and len(sheet.stacks) < 3 else "lone" if len(sheet.stacks) == 1 else "half"
    for stack in sheet.stacks:
        height, sources = sum(panel.height for panel in stack) + 0.4, []
        with style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            figure = Figure(layout="constrained")  # not by pyplot, which would keep it, or open a window
            draw_stack(stack, figure)
            for width in _WIDTHS[size]:
                figure.set_size_inches(width, height)
                stream = io.BytesIO()
                figure.savefig(stream, format="svg", dpi=160, metadata={"Date": None, "Creator": None, "Type": None})
                sources.append("data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode())
        yield {"size": size, "source": sources[0], "narrow": sources[-1]}
