"""The findings in plain words. docs/statistics.md says how each is decided."""

from collections.abc import Iterator
from math import isnan

from evaluation.report.cautions import cautions
from evaluation.report.frontier import SIGNIFICANCE, Frontier
from evaluation.report.inputs import Report
from evaluation.report.results import Results
from evaluation.report.wording import counted, listed, nominal, number, with_interval


def findings(report: Report) -> list[str]:
    results = Results(report)
    frontier = Frontier(results)
    partial = [f"This report is partial. Missing: {listed(report.missing)}."] if report.missing else []
    return [*partial, *(text for _, text in [*verdicts(results, frontier), *cautions(results, frontier)])]


def verdicts(results: Results, frontier: Frontier) -> Iterator[tuple[str, str]]:
    """Each finding's topic and text. The text makes sense without the topic."""
    if not results.marked:
        yield "Arms", "There is no watermarked arm, so there is nothing to compare."
        return
    topics = {
        "Bias": _bias(results, frontier),
        "Detection": _detection(results, frontier),
        "Choice": _choice(results, frontier),
        "Run size": _run_size(frontier),
        "One answer": _one_answer(results),
    }
    for topic, sentences in topics.items():
        if text := " ".join(sentences):
            yield topic, text


def _bias(results: Results, frontier: Frontier) -> Iterator[str]:
    bias, lead = frontier.bias, results.lead
    if not bias:
        yield "Bias was not measured: that needs 2 or more answers to a prompt, with and without a watermark."
        return
    test = f"{counted(len(bias), 'arm')} tested, with a {nominal(SIGNIFICANCE)} chance of any false alarm"
    if biased := sorted(frontier.biased, key=lambda arm: -bias[arm].value):
        yield f"Measurably biased in {lead} over repeated answers to a prompt: {listed(biased)} ({test})."
        yield f"The bias of {biased[0]} is {with_interval(bias[biased[0]])}."
    else:
        yield f"No arm is measurably biased in {lead} over repeated answers to a prompt ({test})."
    if untested := [arm for arm in results.marked if arm not in bias]:
        yield f"Bias could not be measured for {listed(untested)}."


def _detection(results: Results, frontier: Frontier) -> Iterator[str]:
    power = frontier.power
    if not power:
        yield "Detection was not measured."
        return
    unbiased = [arm for arm in frontier.arms if arm not in frontier.biased]
    best, *others = frontier.ranked(unbiased or list(power))
    among = "Of the arms with no measurable bias, the" if unbiased else "The"
    shown = f"{frontier.power_name} {with_interval(power[best], frontier.show_power)}"
    yield f"{among} best detected is {best}: {shown}, by the {results.detector} detector."
    if close := [arm for arm in others if not frontier.detects_better(best, arm)]:
        yield f"The data cannot separate it from {listed(close)}."
    if absent := [arm for arm in results.marked if arm not in power]:
        yield f"Not ranked, for lack of that figure: {listed(absent)}."


def _choice(results: Results, frontier: Frontier) -> Iterator[str]:
    if not frontier.arms or isnan(frontier.budget):
        return
    share = nominal(results.report.bias_budget)
    budget = f"a bias budget of {number(frontier.budget)} ({share} of the unwatermarked {results.lead})"
    candidates = frontier.candidates()
    if not candidates:
        yield f"No arm is recommended: none is both detected above chance and estimated within {budget}."
        return
    sure = [arm for arm in candidates if frontier.fit(arm) == "within"]
    best, *others = sure or candidates
    power = with_interval(frontier.power[best], frontier.show_power)
    figures = f"bias {with_interval(frontier.bias[best])}, {frontier.power_name} {power}"
    if sure:
        yield f"Recommended within {budget}: {best}, with {figures}."
    else:
        yield f"No detectable arm is shown to be within {budget}."
        yield f"On the estimates alone the choice would be {best}, with {figures}."
    if close := [arm for arm in others if not frontier.detects_better(best, arm)]:
        yield f"The data cannot separate it from {listed(close)}."
    if better := [
        arm for arm in frontier.contenders() if frontier.power[arm].value > frontier.power[best].value
    ]:
        most = frontier.show_power(frontier.power[better[0]].value)
        yield f"A larger run could favour {listed(better)}:"
        yield f"better detected (up to {most}), and not shown to be over the budget."


def _run_size(frontier: Frontier) -> Iterator[str]:
    if unsure := [arm for arm in frontier.bias if frontier.fit(arm) == "cannot tell"]:
        prompts = counted(max(frontier.bias[arm].n for arm in unsure), "prompt")
        yield f"With {prompts}, the run is too small to tell whether bias is within the budget for"
        yield f"{listed(unsure)}. More samples per prompt and more prompts both narrow the interval."
    if frontier.unconfirmed:
        yield f"There are too few prompts to confirm the AUC of {listed(frontier.unconfirmed)}."


def _one_answer(results: Results) -> Iterator[str]:
    shifts = {arm: s for arm, s in results.of_marked("shift", results.lead).items() if not isnan(s.low)}
    moved = [arm for arm, shift in shifts.items() if shift.low > 0 or shift.high < 0]
    if moved:
        moved.sort(key=lambda arm: -abs(shifts[arm].value))
        yield f"The mean {results.lead} of a single answer differs from no watermark for {listed(moved)};"
        yield f"{moved[0]} shifts it by {with_interval(shifts[moved[0]])}."
        yield "Chance alone does this to about 1 arm in 20."
    elif shifts:
        reach = max(max(-shift.low, shift.high) for shift in shifts.values())
        yield f"No arm measurably shifts the mean {results.lead} of a single answer;"
        yield f"the widest interval allows a shift of {number(reach)}."
