"""Groups of assets, such as sectors and regions, and the range allowed to each."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from cvxmsbp._notes import listing
from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.errors import InputError


class GroupRange(NamedTuple):
    """The least and the largest net position of one group, as fractions of the wealth."""

    grouping: Any
    group: Any
    least: float | None
    most: float | None


def group_table(groups: Any) -> pd.DataFrame:
    """Return the groups with a row an asset and a column a grouping.

    Groups that differ only in case are one, under the first spelling.
    """
    if isinstance(groups, pd.Series | Mapping):
        return pd.Series(groups).to_frame("group").apply(_in_one_spelling)
    if not isinstance(groups, pd.DataFrame) or groups.empty:
        raise InputError(
            "groups must be a Series or a dict that gives each asset's group, or a DataFrame with "
            "a row for each asset and a column for each grouping."
        )
    if groups.columns.has_duplicates:
        repeated = groups.columns[groups.columns.duplicated()]
        raise InputError(f"More than one grouping is called {listing(repeated)}. Rename them.")
    return groups.apply(_in_one_spelling)


def _in_one_spelling(groups: pd.Series) -> pd.Series:
    first = {_caseless(name): name for name in reversed(groups.dropna().tolist())}
    return groups.astype(object).map(lambda name: first[_caseless(name)], na_action="ignore")


def _caseless(name: Any) -> Any:
    if isinstance(name, tuple):
        return tuple(map(_caseless, name))
    return name.casefold() if isinstance(name, str) else name


def group_ranges(groups: Any, limits: Any) -> list[GroupRange]:
    """Return the range of each limited group. A group's own limit overrides its grouping's."""
    if groups is None:
        return []
    table = group_table(groups)
    members = {grouping: table[grouping].dropna().unique().tolist() for grouping in table}
    general = {}
    own = {}
    if not hasattr(limits, "items"):
        general = {(grouping, name): limits for grouping in members for name in members[grouping]}
    else:
        for key, limit in _flat(limits):
            is_group = any(key in names for names in members.values())
            if not is_group and isinstance(groups, pd.DataFrame) and key in members:
                general |= {(key, name): limit for name in members[key]}
            else:
                own[_locate(key, members)] = limit
    return [_checked(*key, limit) for key, limit in (general | own).items()]


def membership(table: pd.DataFrame, assets: pd.Index, limit: GroupRange) -> Floats:
    """Return 1 for each asset in the limit's group, and 0 for the others."""
    if table.index.has_duplicates:
        raise InputError(f"The groups name {listing(table.index[table.index.duplicated()])} twice.")
    groups = table[limit.grouping].reindex(assets)
    if groups.hasnans:
        raise InputError(
            f"There is no {limit.grouping} for {listing(assets[groups.isna()])}. Give each one."
        )
    return groups.isin([limit.group]).to_numpy(dtype=float)


def exposures(weights: pd.DataFrame, groups: Any) -> pd.DataFrame:
    """Add up each row of weights by group, into columns (grouping, group)."""
    if groups is None:
        columns = pd.MultiIndex.from_arrays([[], []], names=["grouping", "group"])
        return pd.DataFrame(index=weights.index, columns=columns, dtype=float)
    table = group_table(groups)
    table = table[~table.index.duplicated()].reindex(weights.columns)
    sums = {
        name: weights.T.groupby(table[name], sort=False, observed=True).sum().T for name in table
    }
    return pd.concat(sums, axis=1, names=["grouping", "group"])


def _flat(limits: Any) -> Iterator[tuple[Any, Any]]:
    """Write ``{"sector": {"Energy": 0.1}}`` as ``("sector", "Energy"), 0.1``."""
    for key, limit in limits.items():
        if hasattr(limit, "items"):
            yield from (((key, name), inner) for name, inner in limit.items())
        else:
            yield key, limit


def _locate(key: Any, members: dict[Any, list[Any]]) -> tuple[Any, Any]:
    """Return the grouping and the group that a key stands for."""
    pairs = [(grouping, name) for grouping, names in members.items() for name in names]
    matches = [pair for pair in pairs if _caseless(key) in _caseless((pair, pair[1]))]
    if not matches:
        names = listing((name for _, name in pairs), 12)
        raise InputError(f"No asset is in the group {key!r}. The groups are {names}.")
    if len(matches) > 1:
        raise InputError(
            f"The group {key!r} is in the groupings {listing(pair[0] for pair in matches)}. Say "
            f"which, as in {matches[0]!r}."
        )
    return matches[0]


def _checked(grouping: Any, group: Any, limit: Any) -> GroupRange:
    is_pair = isinstance(limit, tuple | list) and len(limit) == 2
    least, most = limit if is_pair else (None, limit)
    if least is not None:
        least = number(f"the least position of {group}", least)
    if most is not None:
        most = number(f"the limit of {group}", most, at_least=least)
    return GroupRange(grouping, group, least, most)
