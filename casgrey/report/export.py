"""Write a result in the form that a file's suffix asks for."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from casgrey import files
from casgrey.errors import CasgreyError
from casgrey.estimation.record import record_of

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit


def check_suffix(path: files.Place) -> None:
    if (suffix := files.as_path(path).suffix.lower()) in files.MISLEADING:
        raise CasgreyError(
            f"Cannot write {path}: a fit is not saved as {suffix}. End the name in .json for the whole fit, "
            ".csv for the estimates, .mo for a Modelica model, or .html for the report."
        )


def save(fit: "Fit", path: files.Place) -> None:
    check_suffix(path)
    files.check_writable(path)
    files.check_apart(path, record_of(fit).source_files)
    suffix = files.as_path(path).suffix.lower()
    if suffix == ".csv":
        files.write_csv(estimates(fit), path)
    elif suffix in files.MODELICA:
        from casgrey.report import modelica

        record_of(fit).setup.system.require_equations("A Modelica file", "Save the fit as .json or .csv instead.")
        modelica.write(fit, files.as_path(path))
    elif suffix in files.PAGES:
        save_page(fit, path)
    else:
        from casgrey.storage import fit as saving

        saving.save(fit, path)


def check_page(path: files.Place, writer: str) -> None:
    """This also keeps a flag whose value was forgotten from taking the next file as its own, and replacing it."""
    if files.as_path(path).suffix.lower() not in ("", *files.PAGES):
        raise CasgreyError(f"{writer} writes a web page, so end its name in .html, not as {path} does.")


def save_page(result: Any, path: files.Place) -> None:
    from casgrey.report.html import page

    check_page(path, "save")
    files.check_writable(path)
    files.write_atomically(path, page(result))


def estimates(fit: "Fit") -> pd.DataFrame:
    """A row for each parameter, the free ones first, with the kinds of warning that name it."""
    table, free = record_of(fit).setup.parameters, fit.params.index
    names = [*free, *fit.values.index.difference(free, sort=False)]
    tests = pd.concat([fit.table[["stderr", "t", "p"]], fit.intervals().add_suffix("95")], axis=1)
    frame = tests.reindex(names).assign(
        free=[name in free for name in names],
        unit=pd.Series(table.units, table.names, dtype=object),
        description=pd.Series(table.descriptions, table.names, dtype=object),
        warnings=[" ".join(dict.fromkeys(w.kind for w in fit.warnings if name in w.parameters)) for name in names],
    )
    frame.insert(0, "estimate", fit.values)
    return frame.rename_axis("parameter")
