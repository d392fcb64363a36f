"""The headline figures of a checked gain, each worded as exactly as it is known."""

from __future__ import annotations

import math

from sparsegain.plant.system import System
from sparsegain.results import Assessment, Baseline, Resampled, relative_loss
from sparsegain.results.assessment import NO_CONTROL, STAND_IN, STATE_OPTIMUM
from sparsegain.scripts.reporting.page import Fact
from sparsegain.scripts.terminal.formatting import (
    apart_from_one,
    as_text,
    percent,
    plain_structure,
    radius_text,
)
from sparsegain.wiring import REMOTE_LINKS, STRUCTURES

_HOW_SHOWN = {
    "certified": "by a Lyapunov certificate",
    "tested": "by a random test that an unstable gain passes with a chance under 1e-12",
    "estimate": "an estimate; --certify settles it",
}


def gain_facts(checked: Assessment, structure: str = "links") -> list[Fact]:
    law, counted = checked.law, list(STRUCTURES)
    if structure == REMOTE_LINKS or (law.wires and law.wiring.sites):
        counted.insert(1, REMOTE_LINKS)
    facts = [
        Fact(
            plain_structure(n).capitalize(), f"{checked.count(n):,}", f"of {law.wiring.total(n):,}"
        )
        for n in counted
    ]
    if checked.system is None:
        return facts
    facts += [_cost_fact(checked), *_benefit_facts(checked), *stability_facts(checked)]
    if best := state_optimum(checked):
        wires = ", on ideal wires" if law.wires else ""
        facts.append(Fact(STATE_OPTIMUM, as_text(best.cost), f"with every state measured{wires}"))
    if checked.resampled:
        facts.append(resampled_fact(checked.resampled))
    return facts


def state_optimum(checked: Assessment) -> Baseline | None:
    """The optimum of state feedback on ideal wires, where the law is another."""
    return next((b for n, b in checked.baselines.items() if n.startswith(STATE_OPTIMUM)), None)


def _cost_fact(checked: Assessment) -> Fact:
    label, details = "Cost", []
    if not checked.cost_exact and math.isfinite(checked.cost):
        label = "Estimated cost"
        if math.isfinite(checked.standard_error):
            details.append(f"standard error {checked.standard_error:.2g}")
    if not math.isnan(checked.loss):
        above = f"{percent(checked.loss)} above" if math.isfinite(checked.loss) else "against"
        name = checked.reference_name
        if checked.reference == STAND_IN and name != "the dense optimum":
            name = "the stand-in"  # its own name is a long clause
        details.append(f"{above} {name}, {as_text(checked.optimal_cost)}")
    return Fact(label, as_text(checked.cost), "; ".join(details))


def _benefit_facts(checked: Assessment) -> list[Fact]:
    """A small loss means little where no control at all loses little more."""
    if (idle := checked.baselines.get(NO_CONTROL)) is None or not checked.stable:
        return []
    if math.isinf(idle.cost):
        return [Fact("Without control", "unstable")]
    if math.isnan(checked.benefit):
        return []
    loss = percent(relative_loss(idle.cost, checked.optimal_cost))
    detail = f"of what control can save; no control loses {loss}"
    return [Fact("Benefit won", percent(checked.benefit), detail)]


def stability_facts(checked: Assessment) -> list[Fact]:
    """The verdict, and beside it the noise margin where that is known."""
    if checked.stable is None:
        return [Fact("Stability", "unknown", "it could not be shown", "bad")]
    verdict = "stable" if checked.stable else "unstable"
    if not math.isnan(checked.radius):
        radius = f"mean-square radius {radius_text(checked.radius)}"
        margin = margin_fact(checked.system, checked.noise_margin, checked.stable)
        return [Fact("Stability", verdict, radius, "good" if checked.stable else "bad"), margin]
    if not checked.stable:
        return [Fact("Stability", verdict, "the response to probes grows", "bad")]
    how = checked.stability
    if how == "estimate":
        return [Fact("Stability", "likely stable", _HOW_SHOWN[how])]
    return [Fact("Stability", verdict, _HOW_SHOWN[how], "good")]


def margin_fact(system: System, margin: float, stable: bool) -> Fact:
    if stable and math.isinf(margin):
        noisy = system.A_variance.any() or system.B_variance.any()
        why = "no variance is too large" if noisy else "the system has no noise"
        return Fact("Noise margin", "unlimited", why)
    if not 0 < margin < math.inf:
        return Fact("Noise margin", "none", "unstable even without noise", "bad")
    factor = f"{apart_from_one(margin, 3)}x"
    if stable:
        return Fact(
            "Noise margin",
            factor,
            "white noise only: the variances can grow by this factor",
            "good",
        )
    return Fact("Noise margin", factor, "the variances must shrink to this share", "bad")


def resampled_fact(resampled: Resampled) -> Fact:
    label, remedy = "Under exact sampling", "--sampling exact designs for it"
    if math.isinf(resampled.cost):
        return Fact(label, "unstable", remedy, "bad")
    if not math.isfinite(resampled.loss):
        return Fact(label, f"cost {as_text(resampled.cost)}", remedy)
    return Fact(
        label, f"{percent(resampled.loss)} loss", f"cost {as_text(resampled.cost)}; {remedy}"
    )
