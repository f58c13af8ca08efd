"""Runs of marked cells down the columns of a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cvxmsbp._notes import Finding, Place, row_label
from cvxmsbp._types import Mask


def runs(mask: Mask) -> list[tuple[int, int, int]]:
    """Give the column, the first row and the row after the last, of each run of marked cells."""
    padded = np.pad(mask.T, ((0, 0), (1, 1)))
    columns, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
    return list(zip(columns[::2].tolist(), edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def inner_gaps(present: Mask) -> Mask:
    """Mark the absent cells that have a present one somewhere above, and another below."""
    started = np.maximum.accumulate(present, axis=0)
    goes_on = np.maximum.accumulate(present[::-1], axis=0)[::-1]
    return ~present & started & goes_on


def finding_at(template: str, frame: pd.DataFrame, mask: Mask) -> Finding:
    """Place a finding at the marked cells of `frame`, or at its marked rows if `mask` is 1-D."""
    found = runs(mask.reshape(len(frame), -1))
    labels = [row_label(label) for label in frame.index] if found else []
    places = []
    for column, start, stop in found:
        if mask.ndim == 1:
            places += [Place(None, label, label) for label in labels[start:stop]]
        else:
            asset = str(frame.columns[column])
            places.append(Place(asset, labels[start], labels[stop - 1], stop - start))
    return Finding(template, tuple(places))
