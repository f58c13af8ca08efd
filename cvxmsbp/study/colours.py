"""Colours that stay with an asset or a model through all the figures of a report."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle
from typing import Any

import pandas as pd

OTHERS = "#cccccc"
_ASSETS = (
    "#332288", "#88ccee", "#44aa99", "#117733", "#999933", "#ddcc77",
    "#cc6677", "#882255", "#aa4499", "#ee7733", "#0077bb", "#661100",
    "#ee3377", "#bbcc33", "#ffaabb", "#222222", "#b39ddb", "#a67c52",
    "#00e5c0", "#ffd700",
)  # fmt: skip
_BASELINES = {
    "fused_lasso": "#d55e00",
    "equal_weight": "#777777",
    "minimum_variance": "#e69f00",
    "benchmark": "#000000",
}
_STRATEGIES = ("#0072b2", "#009e73", "#cc79a7", "#56b4e9", "#882255", "#999933", "#332288")


def asset_colours(tables: Iterable[pd.DataFrame], most: int = len(_ASSETS)) -> dict[Any, str]:
    """Give a colour to the `most` assets that are largest in any of the tables of holdings."""
    sizes = pd.concat([table.abs().mean() for table in tables], axis=1).max(axis=1)
    largest = sizes[sizes > 0].sort_values(ascending=False, kind="stable").index[:most]
    return dict(zip(largest, cycle(_ASSETS)))


def model_colours(names: Iterable[str]) -> dict[str, str]:
    """Give each baseline its own colour, and the strategies theirs in turn."""
    spare = cycle(_STRATEGIES)
    return {name: _BASELINES.get(name) or next(spare) for name in names}
