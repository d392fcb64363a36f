"""The margins of a stable loop and the efforts of its actuators, in a summary and in a report."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegain.results import Assessment, Efforts, Margins
from sparsegain.scripts.reporting.page import Fact, Formatted, Report, Table
from sparsegain.scripts.terminal.formatting import toward_one

NOISE_MARGIN_NOTE = (
    "The noise margin is for white noise in the model's own directions, drawn anew at each step. "
    "It does not cover a lasting change such as an outage or a wrong parameter (check those with "
    "--outages or --also), noise that drifts slowly, delay, or an actuator's limits."
)
_KEYS = ("delay_margin", "packet_loss_margin", "gain_margin")


def margin_summary(checked: Assessment) -> dict[str, Any]:
    """The keys of a dense summary. They are null for a gain that does not stabilize."""
    margins, efforts = checked.margins, checked.efforts
    return {
        "noise_margin_note": NOISE_MARGIN_NOTE,
        **{key: margins and getattr(margins, key) for key in _KEYS},
        "margins_capped": margins and margins.capped,
        "efforts": efforts and _effort_rows(checked, efforts),
    }


def margin_warnings(checked: Assessment) -> list[str]:
    margins = checked.margins
    if margins is None or margins.delay_margin > 0 or "delay" in margins.capped:
        return []
    return [
        "One more step of delay on the remote links makes this loop unstable. If they can be that "
        "late, design for it with --delay; --sites says which links are local."
    ]


def margin_facts(checked: Assessment) -> list[Fact]:
    margins = checked.margins
    return [_delay_fact(margins), _loss_fact(margins), _gain_fact(margins)] if margins else []


def with_margins(report: Report, checked: Assessment) -> Report:
    """The report with all that is known of the loop's margins and efforts."""
    tables, notes = list(report.tables), list(report.notes)
    if not math.isnan(checked.noise_margin) and checked.system.noises:
        notes.append(NOISE_MARGIN_NOTE)
    if checked.margins and math.isfinite(checked.margins.gain_margin[1]):
        notes.append(
            "Packet loss and gain were checked in steps, so a narrow window of instability within "
            "those two margins could be missed."
        )
    if checked.margins and checked.margins.capped:
        notes.append(
            'A margin with "at least" is as far as its search went at this size; the loop may '
            "stand more. model_based.stability_margins searches further with a greater effort."
        )
    if checked.efforts and (rows := _effort_rows(checked, checked.efforts)):
        cells = [[row["actuator"], row["rms"], Formatted(f"{row['peak']:.3g}")] for row in rows]
        caption = (
            "In the long run, under a white disturbance of covariance Σ₀ at every step. The peak "
            "is passed in one step of a thousand if all noises are Gaussian"
            f"{', and is estimated by simulation' if checked.efforts.simulated else ''}."
        )
        tables.append(Table("Actuator effort", ["actuator", "rms", "peak"], cells, caption))
    facts = [*report.facts, *margin_facts(checked)]
    warnings = [*report.warnings, *margin_warnings(checked)]
    return replace(report, facts=facts, tables=tables, notes=notes, warnings=warnings)


def _effort_rows(checked: Assessment, efforts: Efforts) -> list[dict[str, Any]]:
    """The inputs in use, the hardest working first."""
    names, rms, peak = checked.system.input_names, efforts.rms, efforts.peak
    order = np.argsort(-rms, kind="stable")[: np.count_nonzero(rms)]
    return [{"actuator": names[i], "rms": float(rms[i]), "peak": float(peak[i])} for i in order]


def _delay_fact(margins: Margins) -> Fact:
    label, steps = "Delay margin", margins.delay_margin
    if not margins.remote_links:
        return Fact(label, "unlimited", "no link in use is remote")
    links = f"{margins.remote_links:,} remote link{'s' * (margins.remote_links != 1)}"
    if math.isinf(steps):
        return Fact(label, "unlimited", f"stable for every delay on the {links}", "good")
    value, detail = f"{steps:,} step{'s' * (steps != 1)}", f"of further delay on the {links}"
    if "delay" not in margins.capped:
        return Fact(label, value, detail, "good" if steps else "bad")
    if steps:
        return Fact(label, f"at least {value}", detail, "good")
    return Fact(label, "not known", "even one step is too large a problem to check")


def _loss_fact(margins: Margins) -> Fact:
    label, share = "Packet loss margin", margins.packet_loss_margin
    if not margins.remote_links:
        return Fact(label, "100%", "no link in use is remote")
    value = f"{math.floor(1000 * share + 1e-9) / 10:g}%"
    value = f"at least {value}" if "packet_loss" in margins.capped else value
    return Fact(label, value, "of each remote link's packets can be lost", "good")


def _gain_fact(margins: Margins) -> Fact:
    low, high = margins.gain_margin
    value = f"{toward_one(low)} to {toward_one(high)}x"
    if math.isinf(high):
        value = f"from {toward_one(low)} up"
    if {"gain_low", "gain_high"} & set(margins.capped):
        value = f"at least {value}"
    return Fact("Gain margin", value, "a lasting factor on all actions", "good")
