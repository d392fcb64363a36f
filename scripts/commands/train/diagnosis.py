"""How well the fit describes a real plant: a free run, a held-out run, and the residuals."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from sparsegain.agents import ModelFreeAgent
from sparsegain.scripts.figures.learning_fit import plot_free_run, plot_residual_correlation
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.output import Findings, csv_bytes
from sparsegain.scripts.reporting.page import Chart, Table

FILES = (
    *("held_out.csv", "held_out.png", "free_run.csv", "free_run.png", "residuals.png"),
    "fitted_system.npz",
)
_RUNS = {
    "held_out": ("Held-out data", "A model fitted without these samples, run on their inputs."),
    "free_run": ("Free run", "The final model, run on the inputs of the longest run."),
}


def added(findings: Findings, learner: ModelFreeAgent, folder: ResultsFolder) -> Findings:
    """Write the runs and the fitted system, and add the checks to the findings."""
    found = learner.diagnose()
    names = list(found.state_names)
    summary: dict[str, Any] = {"fit": found.method, "causes": found.causes}
    charts, columns = [], {}
    for key, (title, caption) in _RUNS.items():
        run = getattr(found, key)
        summary[f"{key}_rms"] = run and dict(zip(names, run.rms, strict=True))
        if run is None:
            continue
        header = ["step", *names, *(f"{name}, model" for name in names)]
        pairs = zip(run.measured.tolist(), run.simulated.tolist(), strict=True)
        rows = ([step, *x, *y] for step, (x, y) in enumerate(pairs, run.first_step))
        folder.write(f"{key}.csv", csv_bytes(header, rows))
        if run.horizon < len(run.measured) - 1:
            caption += f" It restarts from the measurement every {run.horizon:,} steps."
        draw = partial(plot_free_run, run.measured, run.simulated, names, run.first_step)
        charts.append(Chart(f"{key}.png", title, caption, draw, (11, 4.2)))
        columns[f"{title.lower()}, rms"] = run.rms.tolist()
    summary["residual_correlation"] = dict(zip(names, found.autocorrelation.T, strict=True))
    summary["residual_band"] = found.band
    if len(found.autocorrelation):
        caption = "Of each one-step error with its own past. A right model's stay near the band."
        draw = partial(plot_residual_correlation, found.autocorrelation, found.band, names)
        charts.append(Chart("residuals.png", "Residual correlation", caption, draw))
        columns["correlation at lag 1"] = found.autocorrelation[0].tolist()
    if learner.model is not None:
        folder.save("fitted_system.npz", learner.model.save)
    report = findings.report
    rows_by_state = list(zip(names, *columns.values(), strict=True))
    caption = f"By {found.method}. Errors are in each state's own units."
    table = Table("The fit", ["state", *columns], rows_by_state, caption, on_terminal=True)
    doubts = list(dict.fromkeys([*report.warnings, *found.warnings]))
    report = replace(
        report,
        charts=[*charts, *report.charts],
        tables=[table, *report.tables] if columns else report.tables,
        warnings=doubts,
    )
    return Findings(findings.summary | summary, report)
