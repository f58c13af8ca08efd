"""The parts of a self-contained HTML page. Every text is escaped, or drawn as pixels."""

import base64
import io
from collections.abc import Callable, Container, Iterable
from html import escape
from importlib.util import find_spec
from typing import Any

import pandas as pd

from cvxmsbp.portfolio.metrics import Metric
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.portfolio.strategy_files import strategy_text
from cvxmsbp.study.reports.formats import MISSING, readable, short_number

Drawing = Callable[..., Any]
"""A function that draws on the axes that it gets as ``ax``."""

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd; }
h3 { font-size: 1rem; margin-bottom: .3rem; }
.verdict { background: #eef5fa; border-left: 4px solid #0072b2; padding: .6rem 1rem; }
.warnings { background: #fff6e8; border-left: 4px solid #d55e00; padding: .6rem 2rem; }
.verbatim { white-space: pre-wrap; font-size: .9em; }
.table { overflow: auto; max-height: 64rem; margin-bottom: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #eee; }
thead { position: sticky; top: 0; background: #fff; }
th, td { white-space: nowrap; } thead th, .settings td { white-space: normal; }
tbody th, th[colspan], .settings td, .settings th { text-align: left; vertical-align: top; }
.figures { display: grid; gap: 1.5rem; margin-bottom: 1rem;
           grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)); }
.beside { display: flex; flex-wrap: wrap; gap: 0 2.5rem; } .beside > div { max-width: 100%; }
.beside > :last-child, .beside > :has(figure) { flex: 1 1 22rem; max-width: min(36rem, 100%); }
figure { margin: 0; } figcaption { font-weight: 600; } img { width: 100%; }
@media print { .table { max-height: none; } figure, tr { break-inside: avoid; }
               h2, h3 { break-after: avoid; } body { font-size: 12px; } }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """Return the whole page, from parts that are already HTML."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts])
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def heading(words: str, level: int = 2) -> str:
    """Return a heading."""
    return f"<h{level}>{escape(words)}</h{level}>"


def text(words: str, style: str = "") -> str:
    """Return a paragraph. The style ``"verdict"`` makes it stand out."""
    return f'<p class="{style}">{escape(words)}</p>' if words else ""


def bullets(title: str, sentences: list[str], style: str = "") -> str:
    """Return a list under a heading, or nothing. The style ``"warnings"`` makes it stand out."""
    items = f'<ul class="{style}">{_items(sentences)}</ul>'
    return heading(title) + items if sentences else ""


def table(cells: pd.DataFrame, style: str = "") -> str:
    """Return a table. The style ``"settings"`` aligns it to the left."""
    html = cells.to_html(float_format=short_number, na_rep=MISSING, border=0, escape=True)
    return f'<div class="table {style}">{html}</div>'


def beside(*parts: str) -> str:
    """Set parts that are already HTML side by side, where the page is wide enough."""
    return f'<div class="beside">{"".join(f"<div>{part}</div>" for part in parts)}</div>'


def folded(summary: str, part: str, is_open: bool = False) -> str:
    """Fold a part that is already HTML under a line of text."""
    return f"<details{' open' * is_open}><summary>{escape(summary)}</summary>{part}</details>"


def glossary(names: Container[str], metrics: dict[str, Metric[Any]], is_open: bool = False) -> str:
    """Return a list that explains the named metrics."""
    items = _items(
        f"{m.label}: {m.meaning}" for k, m in metrics.items() if k in names and m.meaning
    )
    return folded("What the figures mean", f"<ul>{items}</ul>", is_open)


def metrics_table(values: pd.DataFrame, metrics: dict[str, Metric[Any]]) -> str:
    """Return `values`, which have a row a model, as a table above its glossary."""
    return table(readable(values, metrics)) + glossary(values, metrics)


def strategy(own: Strategy, name: str = "") -> str:
    """Return a strategy's file, folded away."""
    settings = escape(strategy_text(own)[0], quote=False)
    return folded(f"Every setting of {name or 'the strategy'}", f"<pre>{settings}</pre>")


def figures(drawings: Iterable[tuple[str, Drawing]]) -> str:
    """Return a grid of figures with their captions."""
    if not find_spec("matplotlib"):
        return text("Install cvxmsbp with its plot extra to get the figures.")
    return f'<div class="figures">{"".join(_figure(*drawing) for drawing in drawings)}</div>'


def _items(sentences: Iterable[str]) -> str:
    return "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)


def _figure(caption: str, draw: Drawing) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    image = io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption = escape(caption)
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
    )
