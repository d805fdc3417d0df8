"""Finds the subject that uses each series of a recurrence."""

from collections.abc import Sequence

import numpy as np

from pymc_saem.model.densities import OwnedTerm
from pymc_saem.model.tape import Block, Tape

# In place of a subject.
UNUSED = -1
SHARED = -2


def series_subjects(tape: Tape, terms: Sequence[OwnedTerm]) -> dict[Block, np.ndarray]:
    """For each block of series that the terms use, in order: each series' subject, UNUSED or SHARED.

    A series need not depend on any random effect, so the subjects are followed back from the terms.
    """
    first = next((k for k, block in enumerate(tape.blocks) if block.op == "series"), None)
    if first is None:
        return {}
    user = np.full(tape.size, UNUSED, np.int32)
    found = {}
    for term, subject in terms:
        for ids in (term.ids, term.mean, term.sd):
            if ids is not None:
                _mark(user, ids, subject)
    for block in reversed(tape.blocks[first:]):
        own = user[block.start : block.start + block.size]
        if not block.args or (own == UNUSED).all():
            continue
        if block.op == "sum":
            own = np.repeat(own, np.diff(block.detail))
        elif block.op == "series":
            found[block] = np.full(len(block.detail.offsets) - 1, UNUSED, np.int32)
            _mark(found[block], block.detail.row_series[block.detail.result_rows], own)
            own = found[block][block.detail.row_series]
        for arg in block.args:
            _mark(user, arg, np.full(len(arg), SHARED) if block.op == "opaque" else own)
    return dict(reversed(found.items()))


def _mark(user: np.ndarray, ids: np.ndarray, subject: np.ndarray) -> None:
    """Note that these subjects use these elements. An element with two users is SHARED."""
    ids = ids[subject != UNUSED]
    subject = subject[subject != UNUSED]
    earlier = user[ids]
    user[ids] = subject
    user[ids[(user[ids] != subject) | ((earlier != UNUSED) & (earlier != subject))]] = SHARED
