"""One self-contained HTML page for a study."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial
from html import escape
from importlib.util import find_spec
from typing import Any

import pandas as pd

from cvxmsbp.data.labels import period_label
from cvxmsbp.data.notes import listing
from cvxmsbp.study import plots
from cvxmsbp.study.backtests import Backtest
from cvxmsbp.study.base import NAMES, Study, short_number
from cvxmsbp.study.comparison import Comparison
from cvxmsbp.study.sweeps import Sweep

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd; }
.verdict { background: #eef5fa; border-left: 4px solid #0072b2; padding: .6rem 1rem; }
.warnings { background: #fff6e8; border-left: 4px solid #d55e00; padding: .6rem 2rem; }
.table { overflow: auto; max-height: 42rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #eee; }
tbody th, th[colspan], .settings td { text-align: left; vertical-align: top; }
.figures { display: grid; gap: 1.5rem;
           grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)); }
figure { margin: 0; } figcaption { font-weight: 600; } img { width: 100%; }
"""
_GLOSSARY = {
    "objective": "half the risk, plus the penalties, less the weighted utility; lower is better",
    "utility": "CPT utility; in a backtest, that of the whole periods' realised returns",
    "risk": "the sum of the periods' variances, on financial returns",
    "sharpe": "yearly excess return over yearly volatility",
    "density": "the fraction of positions above 0.1% of the initial wealth",
    "turnover": "in a plan, the fraction of positions that change; in a backtest, the yearly "
    "purchases and sales over wealth",
    "drifted_turnover": "the fraction of positions that must be traded once prices have moved",
    "shorts": "the number of short positions, over all periods",
    "blended_risk": "risk on ESG-valued returns, which kappa shrinks whatever is held",
    "cvar": "the mean loss in the worst 5% of rows",
    "costs": "all costs paid, over the initial wealth",
}
Drawing = Callable[..., Any]


def html_report(study: Study) -> str:
    """Return the page. Every name from the user's data is escaped, or drawn as pixels."""
    title = f"cvxmsbp {type(study).__name__.lower()}"
    parts = [
        f"<h1>{title}</h1><p>{escape(study.settings['data'])}. {escape(study.basis)}</p>",
        f'<p class="verdict">{escape(study.verdict)}</p>',
    ]
    if study.warnings:
        parts.append(f'<h2>Warnings</h2><ul class="warnings">{_items(study.warnings)}</ul>')
    tables = list(_tables(study))
    glossary = [f"{name}: {text}" for name, text in _GLOSSARY.items() if name in study.metrics]
    parts += [
        _table(*tables[0]),
        f"<details><summary>What the figures mean</summary><ul>{_items(glossary)}</ul></details>",
    ]
    parts.append("<h2>Figures</h2>")
    if find_spec("matplotlib"):
        parts += [
            '<div class="figures">',
            *(_figure(*drawing) for drawing in _drawings(study)),
            "</div>",
        ]
    else:
        parts.append("<p>Install cvxmsbp with its plot extra to get the figures.</p>")
    parts += [_table(*table) for table in tables[1:]]
    parts.append(f'<div class="settings">{_table("Settings", _settings(study))}</div>')
    if study.notes:
        parts.append(f"<h2>Notes on the data</h2><ul>{_items(study.notes)}</ul>")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style>"
    )
    body = "\n".join(parts)
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def _tables(study: Study) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "Results", study._summary()
    if isinstance(study, Comparison):
        yield "MSBP's holdings", _held(study.plans["msbp"].holdings)
    if isinstance(study, Sweep) and "esg_score" in study.metrics:
        yield "MSBP by kappa", study.kappa_table()
    if isinstance(study, Sweep) and len(study.failures):
        yield "Failed cells", study.failures.set_index(["kappa", "tau1", "tau2"])
    if isinstance(study, Backtest):
        yield "MSBP's latest weights", _held(study.weights["msbp"].tail(6))
        if len(study.taus.drop_duplicates()) > 1:
            yield "Chosen taus", study.taus.rename(index=period_label)
        if len(study.failures):
            yield "Failed plans", study.failures.set_index("date").rename(index=period_label)


def _held(amounts: pd.DataFrame) -> pd.DataFrame:
    return amounts.loc[:, amounts.any()].rename(index=period_label).T


def _drawings(study: Study) -> Iterator[tuple[str, Drawing]]:
    if isinstance(study, Comparison):
        for name in ("msbp", "fused_lasso"):
            yield f"Holdings of {NAMES[name]}", partial(plots.holdings, study.plans[name])
        yield "Planned wealth", partial(plots.wealth, study)
        yield "Convergence of MSBP's best start", partial(plots.convergence, study.plans["msbp"])
    if isinstance(study, Sweep):
        for metric in ("density", "turnover", "risk", "sharpe"):
            caption = f"{metric.capitalize()} at kappa = {study.settings['kappa'][0]:g}"
            yield caption, partial(plots.heat_map, study, metric)
        if "esg_score" in study.metrics:
            yield "ESG score against return", partial(plots.esg_tradeoff, study)
    if isinstance(study, Backtest):
        yield "Wealth", partial(plots.wealth, study)
        yield "Drawdown", partial(plots.drawdown, study)
        for name in ("msbp", "fused_lasso"):
            yield f"Weights of {NAMES[name]}", partial(plots.holdings, study.weights[name])
    yield "Value function", partial(plots.value_curve, study.strategy.preferences)
    yield "Probability weighting", partial(plots.weighting_curve, study.strategy.preferences)


def _settings(study: Study) -> pd.DataFrame:
    strategy, limits = study.strategy, study.strategy.constraints
    values = {f.name: getattr(item, f.name) for item in (strategy, limits) for f in fields(item)}
    del values["constraints"]
    if esg := strategy.esg:
        better = "higher" if esg.higher_is_better else "lower"
        values["esg"] = f"{esg.low:g} to {esg.high:g}, {better} is better; missing: {esg.missing}"
    shown = {}
    for name, value in (values | study.settings).items():
        if isinstance(value, pd.DataFrame):
            value = {column: f"{value[column].nunique()} groups" for column in value}
        if hasattr(value, "items"):
            value = listing((f"{key}: {entry}" for key, entry in value.items()), 12) or None
        if value is not None or name == "terminal":
            shown[name] = getattr(value, "__name__", str(value))
    return pd.DataFrame({"": shown})


def _items(sentences: list[str]) -> str:
    return "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)


def _table(heading: str, table: pd.DataFrame) -> str:
    html = table.to_html(float_format=short_number, border=0, escape=True)
    return f'<h2>{escape(heading)}</h2><div class="table">{html}</div>'


def _figure(caption: str, draw: Drawing) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(6.4, 4), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption = escape(caption)
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
    )
