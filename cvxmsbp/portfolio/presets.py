"""Ready-made strategies, and changes to one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.strategy import Constraints, Strategy


def trading_strategy(**changes: Any) -> Strategy:
    """Return the trading preset: settings for real money, where `Strategy()` has the paper's.

    It is long-only, with the scenario utility, compounded returns and no terminal target. Periods
    are quarters, and a forecast uses up to three years of rows. Size has no price, since a
    long-only portfolio cannot change it, and change has a price of 0.001.

    Parameters
    ----------
    **changes
        Fields of `Strategy` or of `Constraints`. ``constraints=`` replaces all the preset's
        limits, `long_only` among them.

    Examples
    --------
    >>> trading_strategy(cap=0.1, period="month").constraints.long_only
    True
    """
    preset = Strategy(
        tau1=0.0,
        tau2=0.001,
        utility="scenarios",
        terminal=None,
        period="quarter",
        window_years=3.0,
        compound=True,
        constraints=Constraints(long_only=True),
    )
    return changed(preset, **changes)


PRESETS: dict[str, Callable[[], Strategy]] = {"trading": trading_strategy, "paper": Strategy}


def changed(strategy: Strategy, /, **changes: Any) -> Strategy:
    """Return a copy with other values in some of its own fields, or in those of its constraints."""
    own = {field.name for field in fields(Strategy)}
    limits = {field.name for field in fields(Constraints)}
    if unknown := [name for name in changes if name not in own | limits]:
        raise InputError(
            f"A strategy has no setting {unknown[0]}. Its settings are "
            f"{', '.join(sorted(own | limits))}."
        )
    settings = {name: value for name, value in changes.items() if name in own}
    constraints = settings.get("constraints", strategy.constraints)
    if isinstance(constraints, Constraints):
        new_limits = {name: value for name, value in changes.items() if name not in own}
        settings["constraints"] = replace(constraints, **new_limits)
    return replace(strategy, **settings)
