"""What all the plots share: their axes, the models' styles, and legends."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from cvxmsbp.study.colours import model_colours
from cvxmsbp.study.reports.formats import model_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or new axes."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Install cvxmsbp with its plot extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def model_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return each model's colour and label. Earlier models are drawn over later ones."""
    colours = model_colours(names)
    return {
        name: {"color": colour, "label": model_label(name), "zorder": 3 + len(colours) - place}
        for place, (name, colour) in enumerate(colours.items())
    }


def literal_legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> None:
    """Add a legend that shows a user's names as they are."""
    legend = ax.legend(handles, ["name"] * len(labels), frameon=False, **options)
    # Set afterwards, since a legend hides names that start with "_" and typesets those with "$".
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def with_legend(ax: Axes, handles: list[Any] | None = None) -> Axes:
    """Add a grid, and a legend of all that has a label, or above the axes one of `handles`."""
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "fontsize": "small"}
    place = above if handles else {}
    handles = handles or ax.get_legend_handles_labels()[0]
    literal_legend(ax, handles, [str(handle.get_label()) for handle in handles], **place)
    ax.grid(alpha=0.25)
    return ax


def in_percent(ax: Axes) -> None:
    """Show the vertical axis in percent."""
    from matplotlib.ticker import PercentFormatter

    ax.yaxis.set_major_formatter(PercentFormatter(xmax=1))
