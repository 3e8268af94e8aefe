"""Process noise in a state that is delayed.

A delayed copy of a state has a noise of its own. That is right as long as the readings see either the state or one
copy of it: the same noise, met twice with a dead time between, is no Markov process of any finite order.
"""

import casadi as ca
import numpy as np

from casgrey.errors import ModelError
from casgrey.model.graph import mentioned
from casgrey.model.system import System


def _read(s: System) -> set[int]:
    """The rows of the state that bear on the outputs."""
    places = {s.x[i].element_hash(): i for i in range(s.nx)}
    found = [places[key] for key in mentioned(ca.veccat(s.h, s.S)) if key in places]
    for row in found:  # which grows as it goes
        needs = mentioned(s.f[row]) if s.events is None else s.events.table.needs(row)
        found += [places[key] for key in needs if key in places and places[key] not in found]
    return set(found)


def _copies(s: System) -> list[tuple[int, int, int]]:
    """The rows of each state and of its copy, and the number of the dead time between them."""
    places = {s.x[i].element_hash(): i for i in range(s.nx)}
    keys = [(copy.original.element_hash(), copy.symbol.element_hash(), copy.lag) for copy in s.copies]
    return [(places[original], places[copy], lag) for original, copy, lag in keys if copy in places]


def copies_that_are_read(s: System) -> list[tuple[int, int, int]]:
    """As `_copies`, for those that stand in for a state which the readings do not see itself. The seen come last."""
    read = _read(s)
    return sorted((one for one in _copies(s) if one[0] not in read), key=lambda one: one[1] in read)


def refuse_noise_at_two_lags(s: System, p: np.ndarray) -> None:
    if not s.copies:
        return
    read, copies = _read(s), _copies(s)
    G = s.built("G", lambda: s.function("G", [s.G]))(np.zeros(s.nx), np.ones(s.nu), 1.0, np.nan_to_num(p)).full()
    for original in dict.fromkeys(original for original, _, _ in copies):
        lags = [lag for own, copy, lag in copies if own == original and copy in read]
        if len(lags) + (original in read) > 1 and G[original].any():
            raise ModelError(
                f"{s.labels[original]} has a diffusion, and the readings see it both through {s.lags[lags[0]].name} "
                "and with another dead time, or none. Process noise cannot be followed through that. Fit without "
                "this diffusion, or approximate the delay by a chain of first-order lags."
            )
