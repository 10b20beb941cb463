"""Figures of quality and bias, and of their price in detection. Each is absent if its data are."""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import PercentFormatter

from evaluation.records import BASELINE, FLOOR, LEVELS
from evaluation.report.canvas import GUIDE, Canvas, Picture, picture, shortened
from evaluation.report.frontier import Frontier
from evaluation.report.wording import nominal, number

# One metric of each family says more than three kinds of ROUGE.
NEAR_COPIES = ("rouge2", "rougeL", "chrf", "bertscore_precision", "bertscore_recall", "empty")


def frontier_figure(canvas: Canvas, frontier: Frontier) -> Iterator[Picture]:
    if not frontier.arms:
        return
    figure, (ax,) = canvas.panels(1, frontier.arms, height=4.3)
    for arm in frontier.arms:
        canvas.cross(ax, arm, frontier.bias[arm], frontier.power[arm])
    xs, ys = zip(
        *sorted((frontier.bias[a].value, frontier.power[a].value) for a in frontier.unbeaten), strict=True
    )
    ax.step(xs, ys, where="post", color="#111827", linewidth=0.8, zorder=2)
    ax.scatter(xs, ys, s=170, facecolors="none", edgecolors="#111827", zorder=4)
    caption = "Up and left is better. Rings mark the arms that no other beats in both estimates."
    if 0 < frontier.budget < np.inf:
        ax.axvspan(0, frontier.budget, color="#13916b", alpha=0.08, linewidth=0)
        caption += f" The green band is the bias budget, up to {number(frontier.budget)}."
        if ax.get_xlim()[1] > 4 * frontier.budget:
            # The arms worth choosing would be crushed against the axis.
            right = ax.get_xlim()[1]
            ax.set_xscale("symlog", linthresh=frontier.budget, linscale=0.6)
            ticks = [0, *(frontier.budget * np.outer(10.0 ** np.arange(9), [1, 3]).ravel())]
            ax.set_xticks(ticks, map(number, ticks))
            ax.minorticks_off()
            ax.set_xlim(-0.08 * frontier.budget, right)
            caption += " Beyond it the axis is logarithmic."
    ax.set(xlabel=f"bias in {shortened(canvas.results.lead)}", ylabel=frontier.power_name)
    if frontier.power_name != "AUC":
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    yield picture(figure, "frontier", "Bias against detection", caption)


def violin_figure(canvas: Canvas) -> Iterator[Picture]:
    results = canvas.results
    quantiles = dict(iter(results.report.summary.quantiles.groupby(["metric", "arm"])["value"]))
    arms = [arm for arm in results.arms if any(arm == owner for _, owner in quantiles)]
    metrics = [metric for metric in results.metrics if metric == results.lead or metric not in NEAR_COPIES][
        :4
    ]
    if not arms or not metrics:
        return
    figure, axes = canvas.strips(len(metrics), arms)
    for ax, metric in zip(axes, metrics, strict=True):
        ax.set_title(shortened(metric))
        for row, arm in enumerate(arms):
            if (metric, arm) not in quantiles:
                continue
            values = quantiles[metric, arm].to_numpy()
            least, lower, median, upper, most = np.quantile(values, [0.02, 0.25, 0.5, 0.75, 0.98])
            body = values[(least <= values) & (values <= most)]
            if len(np.unique(body)) > 1:
                look = (canvas.looks[arm].colour, 0.6)
                ax.violinplot(
                    body, [row], orientation="horizontal", widths=0.85, showextrema=False, facecolor=look
                )
            ax.plot([lower, upper], [row, row], color="#111827", linewidth=1.2)
            ax.plot(median, row, "o", color="white", markeredgecolor="#111827", markersize=4)
            if arm == BASELINE:
                ax.axvline(median, **GUIDE)
    caption = (
        "Each prompt's first answer, from the 2nd to the 98th percentile, with the median and quartiles. "
        "The dashed line is the median without a watermark."
    )
    yield picture(figure, "violins", "Quality of one answer", caption)


def delta_figure(canvas: Canvas) -> Iterator[Picture]:
    results = canvas.results
    delta, distinct = results.get("delta", results.lead), results.get("distinct", "text")
    if not delta:
        return
    arms = [arm for arm in results.arms if arm in delta or arm in distinct]
    figure, axes = canvas.strips(2 if distinct else 1, arms)
    canvas.dots(axes[0], arms, delta)
    axes[0].set_title(f"Δ {shortened(results.lead)}")
    axes[0].set_xlim(left=0)
    caption = "Lines are 95% intervals."
    if FLOOR in delta:
        axes[0].axvline(delta[FLOOR].value, **GUIDE)
        caption += " The dashed line is the noise floor."
    if distinct:
        canvas.dots(axes[1], arms, distinct)
        axes[1].set(title="distinct answers", xlim=(-0.03, 1.03))
        axes[1].xaxis.set_major_formatter(PercentFormatter(1))
    yield picture(figure, "delta", "Many answers to one prompt", caption)


def tradeoff_figure(canvas: Canvas) -> Iterator[Picture]:
    results = canvas.results
    delta = results.get("delta", results.lead)
    rates = {level: results.of_marked("tpr", results.detector, level=level) for level in LEVELS}
    arms = [arm for arm in rates[results.report.level] if arm in delta]
    if not arms:
        return
    figure, axes = canvas.panels(len(LEVELS), arms, height=2.7)
    for ax, (level, tpr) in zip(axes, rates.items(), strict=True):
        for arm in arms:
            canvas.cross(ax, arm, delta[arm], tpr[arm])
        if FLOOR in delta:
            ax.axvline(delta[FLOOR].value, **GUIDE)
        ax.set(
            title=f"TPR at {nominal(level)} FPR", xlabel=f"Δ {shortened(results.lead)}", ylim=(-0.04, 1.04)
        )
        ax.set_xlim(left=0)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    floor = " The dashed line is the noise floor." if FLOOR in delta else ""
    yield picture(figure, "delta-tpr", "Δ against TPR", f"By the {results.detector} detector.{floor}")
