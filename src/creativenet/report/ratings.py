"""What a report shows of a rating in place of classes: predicted against true, and the statistics used."""

from collections.abc import Mapping
from typing import Any

from creativenet.evaluation.ratings.scores import unit_codes
from creativenet.evaluation.run import Run
from creativenet.report.figures.ratings import rating_chart
from creativenet.report.page import Figure, Section


def predicted_section(run: Run) -> Section:
    metrics, table = run.metrics, run.predictions
    unit = (metrics.get("design") or {}).get("unit", "subject" if metrics["between_subjects"] else "block")
    columns = {"subject": "first", "label": "first", "predicted": "mean"}
    points = table.groupby(unit_codes(table, unit)).agg(columns)
    values, name = points[["label", "predicted"]], metrics["target"]
    caption = (
        f"Each point is a tested {'trial' if unit == 'block' else unit}, with its windows' mean prediction."
    )
    if len(metrics["subjects"]) > 1 and not metrics["between_subjects"]:
        values, name = values - values.groupby(points["subject"]).transform("mean"), f"{name}, centred"
        caption += (
            " Each subject's means are removed, because differences between people would look like a fit."
        )
    chart = rating_chart(values["label"].to_numpy(), values["predicted"].to_numpy(), name)
    return Section("Predicted against true", [Figure("predicted_against_true", chart, caption)])


def rating_statistics(metrics: Mapping[str, Any]) -> list[str]:
    """Sentences for the methods paragraph."""
    design = metrics.get("design") or {"shared_training": True}
    widened = (
        ", widened after Nadeau and Bengio because the folds share training data" * design["shared_training"]
    )
    if metrics["between_subjects"]:
        sentences = [
            "Each subject had one rating, so correlations and R² were computed over subjects, from each "
            "one's mean prediction. For the partial r, each fold's training mean was subtracted.",
            f"Correlations carry Fisher's 95% intervals{widened}." * bool(metrics["intervals"]["pearson_r"]),
        ]
    else:
        stimulus = f"the mean of each value of '{design['stimulus']}', " if design.get("stimuli_seen") else ""
        sentences = [
            "Scores were computed for each subject from the predictions for their test windows.",
            f"For the partial r, windows that share a rating were averaged, and {stimulus}a linear trend "
            "and, as far as the number of trials allowed, recording means, the neighbouring trials' ratings "
            "and slow cosines were regressed out of ratings and predictions."
            * (metrics["mean"]["partial_r"] is not None),
        ]
        if metrics["intervals"]["pearson_r"]:
            several = f"Means over subjects carry Student's 95% intervals{widened}."
            sentences.append(
                several if len(metrics["subjects"]) > 1 else "The 95% interval is Fisher's, over trials."
            )
    if (test := metrics["test"])["p"] is not None:
        sentences.append(f"The partial r was tested against 0 by a {test['name']}.")
    return sentences
