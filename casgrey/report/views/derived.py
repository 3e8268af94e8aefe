"""Derived quantities as tables, by themselves or after the fit or the bootstrap that they come from."""

from typing import TYPE_CHECKING, Any

from casgrey.errors import ModelError
from casgrey.estimation.derived import Derived
from casgrey.estimation.record import record_of
from casgrey.report.text import beside, columns, rounded

if TYPE_CHECKING:
    import pandas as pd

    from casgrey.estimation.result import Fit


def lines(fit: "Fit", table: "pd.DataFrame", names: Any = None) -> list[str]:
    """`table` is `fit.derived(names)`, or the same from a bootstrap."""
    formulas, remarks = Derived(record_of(fit), names).formulas, table.attrs.get("remarks", {})
    rows = [["derived", "estimate", "bias", "std. error", "2.5 %", "97.5 %", "unit", "", "description"]]
    for one, (name, row) in zip(formulas, table.iterrows(), strict=False):
        value, error = rounded(row.estimate, row.stderr)
        bias = beside(row.bias, row.stderr) if "bias" in row else ""
        ends = [beside(end, row.stderr) for end in (row.lower, row.upper)]
        rows.append([name, value, bias, error, *ends, one.unit, remarks.get(name, ""), one.description])
    return columns(rows, ("unit", "", "description"))


class WithDerived:
    """What a command prints: a `result`, which is a fit or a bootstrap, and then its derived quantities `names`."""

    def __init__(self, result: Any, names: list[str] | None) -> None:
        self._result, self._names, self._table = result, names, result.derived(names)
        self._fit = getattr(result, "fit", result)
        if not len(self._table):
            raise ModelError(
                f"No variable of {self._fit.model.name} follows from the estimates alone. Declare one in the model, "
                "such as 'parameter Real tau = R*C' in Modelica, and fit again."
            )

    def _summary(self) -> dict[str, Any]:
        return {**self._result._summary(), "derived": self._table}

    def __str__(self) -> str:
        return "\n".join([str(self._result), "", *lines(self._fit, self._table, self._names)])
