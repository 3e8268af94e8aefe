"""What it takes to show one kind of result. Each file in `views` fills in one of these."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from casgrey.report.blocks import Section, Verdict, of_lines
from casgrey.report.drawing import Sheet
from casgrey.report.text import WIDTH, bullet


@dataclass(frozen=True)
class View:
    """Functions of a result.

    Attributes:
        text: the printout.
        head: the verdict and the main tables, for a notebook. It draws nothing, and so appears at once.
        page: the head of the web page, and its further sections.
        sheet: the plots, given also the options of the result's `plot`.
    """

    text: Callable[[Any], str]
    head: Callable[[Any], Section]
    page: Callable[[Any], tuple[Section, list[Section]]]
    sheet: Callable[..., Sheet]


def of_study(
    title: str,
    verdict: Callable[[Any], Verdict],
    tables: Callable[[Any], list[list[str]]],
    sheet: Callable[[Any], Sheet],
    caption: tuple[str, str],
    more: Callable[[Any], Sequence[Section]] = lambda study: (),
) -> View:
    """The printout and the page of a study show the same `verdict` and `tables`, which are blocks of lines.

    `caption` has the title of the plots, and how to read them. `more` gives any further sections of the page.
    """

    def text(study: Any) -> str:
        found = verdict(study)
        blocks = [[*textwrap.wrap(found.text, WIDTH), *map(bullet, found.points)], *tables(study)]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def head(study: Any) -> Section:
        subject = f" of {study.fit.model.name}" if hasattr(study, "fit") else ""
        return Section(title + subject, [verdict(study), *(one for lines in tables(study) for one in of_lines(lines))])

    def page(study: Any) -> tuple[Section, list[Section]]:
        return head(study), [Section(caption[0], [caption[1], sheet(study).or_blank()]), *more(study)]

    return View(text, head, page, sheet)
