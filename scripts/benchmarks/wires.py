"""``benchmark wires``: designs for late, lossy and noisy links on the paper's network."""

from __future__ import annotations

from typing import Any

from sparsegain.errors import InputError
from sparsegain.scripts.benchmarks._harness.runner import (
    Row,
    Run,
    benchmark,
    option,
    table,
    verdict,
)
from sparsegain.scripts.options.common import Count, data_option
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report

_CASES: dict[str, dict[str, Any]] = {
    "One step late": {"delay": 1},
    "Late, 10% lost, sensor variance 0.25": {
        "delay": 1,
        "packet_loss": 0.1,
        "sensor_variance": 0.25,
    },
}
_MOST_TIME = 10


@benchmark(
    option(
        "--system", str, "paper/network50_low_noise.npz", "A built-in name, or a file in --data."
    ),
    option("--keep", Count(), 150, "Links."),
    data_option,
)
def wires(run: Run, system: str, keep: int) -> Findings:
    """Designs for real wires against the ideal design on them, in cost and in time."""
    from threadpoolctl import threadpool_limits

    from sparsegain.agents import ModelBasedAgent
    from sparsegain.budget.polishing import polish
    from sparsegain.envs import load_system
    from sparsegain.model_based.laws.starts import lower_radius
    from sparsegain.scripts.benchmarks._harness.measuring import cpu_timed

    if "." in system and run.data is None:
        raise InputError(f"{system} is a public data file; give --data, or --system paper")
    plant = load_system(run.data / system if run.data and "." in system else system)
    # Without a network, state i and input i share a site.
    sites = {
        name: i for own in (plant.state_names, plant.input_names) for i, name in enumerate(own)
    }
    placed: dict[str, Any] = {} if plant.network else {"sites": sites}

    def row(name: str) -> Row:
        agent = ModelBasedAgent(plant, **placed, **_CASES[name])
        design, seconds = cpu_timed(agent.design, keep=keep)
        oracle: Any = agent.solver().oracle()
        pattern = ideal.gain != 0
        start = lower_radius(oracle.discounted, ideal.gain, pattern)[0]
        return {
            "wires": name,
            "ideal_design": oracle.cost(ideal.gain),
            "tuned_again": polish(oracle, start, pattern).cost,
            "designed": design.cost,
            "dense": design.optimal_cost,
            "time": seconds / ideal_seconds,
        }

    with threadpool_limits(1):
        ideal, ideal_seconds = cpu_timed(ModelBasedAgent(plant).design, keep=keep)
        rows = run.map("Wires", row, list(_CASES))
    columns = "wires, ideal_design:.6g, tuned_again:.6g, designed:.6g, dense:.6g, time:.1f"
    caption = (
        f"The design for ideal wires costs {ideal.cost:.6g} on them, and takes "
        f"{ideal_seconds:.1f} CPU seconds. Time is a multiple of that."
    )
    met = verdict([found["time"] <= _MOST_TIME for found in rows])
    report = Report(
        f"{keep} links on real wires", met, tables=[table("Costs", rows, columns, caption)]
    )
    return Findings({"ideal_cost": ideal.cost, "rows": rows}, report)
