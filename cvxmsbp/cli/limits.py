"""A flag for each kind of limit, and how the flags change a strategy's limits."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from cvxmsbp.cli import values
from cvxmsbp.cli.values import NONE
from cvxmsbp.portfolio.assets import is_table
from cvxmsbp.portfolio.limits.base import OTHERS
from cvxmsbp.portfolio.limits.kinds import KINDS

_FORMS = {
    "fraction": values.or_none(values.FRACTION),
    "number": values.or_none(values.NUMBER),
    "money": values.or_none(values.NUMBER),
    "count": values.or_none(values.COUNT),
    "switch": values.SWITCH,
    "assets": values.repeated({"metavar": "ASSET"}),
}
_WITH_FLAGS = [kind for kind in KINDS if kind.help]


def add_flags(add: Any) -> None:
    """Add the flags, each under the name of its field."""
    for kind in _WITH_FLAGS:
        flag = "--" + kind.name.replace("_", "-")
        form = values.or_none({"type": values.span}) if kind.by == "group" else _FORMS[kind.unit]
        if kind.by:
            # Each use of the flag gives one limit.
            form = values.named(form, kind.by) | {"dest": kind.name}
            add(flag.removesuffix("s"), form, f"{kind.help}; may be repeated")
        else:
            add(flag, form, kind.help)


def changes(arguments: Namespace, base: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields that the flags set. Of the tables in `base`, what no flag names stays."""
    found: dict[str, Any] = {}
    for kind in _WITH_FLAGS:
        given = getattr(arguments, kind.name)
        if given is None:
            continue
        if kind.unit == "assets":
            earlier = [] if NONE in given else base.get(kind.name) or []
            found[kind.name] = list(dict.fromkeys([*earlier, *(a for a in given if a != NONE)]))
        elif kind.by == "asset":
            found[kind.name] = _by_asset(dict(given), base.get(kind.name))
        elif kind.by == "group":
            found |= _by_group(dict(given), base.get(kind.name), base.get("groups"))
        else:
            found[kind.name] = None if given == NONE else given
    if arguments.cap and dict(arguments.cap).get("") == NONE:
        found["default_cap"] = False
    return found


def _by_asset(given: dict[str, Any], earlier: Any) -> Any:
    """Merge the flags' levels, in which the name ``""`` is every asset's, with the earlier ones."""
    table = dict(earlier.items()) if is_table(earlier) else {OTHERS: earlier}
    # A level for every asset replaces a table, unless the table has exceptions to such a level.
    if given.get("") == NONE or ("" in given and OTHERS not in table):
        table = {}
    table |= {name or OTHERS: level for name, level in given.items()}
    table = {name: level for name, level in table.items() if level not in (None, NONE)}
    return table if table.keys() - {OTHERS} else table.get(OTHERS)


def _by_group(given: dict[str, Any], earlier: Any, groups: Any) -> dict[str, Any]:
    """Merge as `_by_asset` does."""
    general = given.pop("", earlier)
    if general == NONE and not given:
        return {"groups": None, "group_limits": None}
    if groups is None:
        # `Constraints` asks for the groups.
        return {"group_limits": given}
    if general in (None, NONE):
        general = {}
    elif not is_table(general):
        # Of a DataFrame, these are the groupings; of a Series, the groups.
        general = dict.fromkeys(groups, general)
    own = {name: (None, None) if limit == NONE else limit for name, limit in given.items()}
    return {"group_limits": general | own}
