"""The entry to the PEtab reader, which loads its libraries only when it is called."""

import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from casgrey.errors import CasgreyError

if TYPE_CHECKING:
    from casgrey.data.table import Data
    from casgrey.model.model import Model


@dataclass(frozen=True)
class Petab:
    """A PEtab problem, for `fit` and `loglik`. `data` has an experiment for each condition that was measured."""

    model: "Model"
    data: "dict[str, Data]"


def is_petab(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in (".yaml", ".yml")


def load_petab(path: str | os.PathLike[str]) -> Petab:
    """Read the PEtab problem, of version 1, that the YAML file at `path` describes. The result has `model` and `data`.

    Parameters keep their ids, are in linear scale, and start at their nominal values. No code in the files is run.
    """
    if not (find_spec("petab") and find_spec("libsbml")):
        raise CasgreyError("PEtab needs two more packages. Install them with: pip install petab python-libsbml")
    from casgrey.importers.petab.problem import load

    return Petab(*load(Path(path).expanduser()))
