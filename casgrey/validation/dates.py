"""Model times as dates, for data that had them."""

import pandas as pd

from casgrey.data.labels import SECONDS
from casgrey.data.table import Data

_LONGEST = 9e9  # seconds from the origin, within which pandas can count


def has_dates(data: Data) -> bool:
    """False too where the day and the month may have been mixed up."""
    return data.origin is not None and not data._doubtful


def stamp_text(data: Data, time: float) -> str:
    """To the second, without a clock or seconds that are zero. Empty unless the data `has_dates`."""
    seconds = time * SECONDS[data.time_unit]
    if not has_dates(data) or abs(seconds) > _LONGEST:
        return ""
    stamp = data.origin + pd.Timedelta(seconds=round(seconds, 3))  # type: ignore[operator]
    return f"{stamp:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00").removesuffix(":00")
