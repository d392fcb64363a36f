"""Design a damping controller for a grid in ANDES, and run it there through a fault.

    pip install andes
    python examples/andes_grid.py kundur

The grid is linearized with each set of lines out. One controller is designed for the intact grid
alone, and one for all the operating points. Both are saved, read back, and run in ANDES's
nonlinear simulation, which knows nothing of this package. ANDES is under the GPL.
"""

import sys
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import andes
import numpy as np
from kvxopt import matrix
from matplotlib.figure import Figure
from scipy.signal import StateSpace
from scipy.sparse.csgraph import connected_components

from sparsegain import Controller, System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system

DT, DELAY, WASHOUT = 0.02, 5, 10.0  # seconds, steps on each remote link, seconds
LIMIT = 0.1  # on each voltage reference, per unit, as on a stabilizer's output


@dataclass(frozen=True)
class Case:
    file: str
    lines_out: dict[str, tuple[str, ...]]
    faulted_bus: int
    links: int
    R: float
    seconds: float


CASES = {
    "kundur": Case(
        "kundur/kundur_full.xlsx",
        {
            "Intact": (),
            "5–6 out": ("Line_0",),
            "6–7 out": ("Line_2",),
            "One tie out": ("Line_4",),
            "Two ties out": ("Line_4", "Line_5"),
        },
        faulted_bus=8,
        links=4,
        R=10,
        seconds=15,
    ),
    "ieee39": Case(
        "ieee39/ieee39_full.xlsx",
        {"Intact": (), "21–22 out": ("Line_27",), "28–29 out": ("Line_34",)},
        faulted_bus=16,
        links=10,
        R=0.02,  # its exciters are weak and slow, so they need larger signals
        seconds=8,
    ),
}


def started(case: Case, lines_out: tuple[str, ...]) -> andes.System:
    """The grid at rest without these lines and its own stabilizers, with a fault to come."""
    grid = andes.load(andes.get_case(case.file), setup=False, no_output=True, default_config=True)
    grid.add("Fault", {"bus": case.faulted_bus, "tf": 1.0, "tc": 1.06, "xf": 0.05})
    for model in (grid.Toggle, grid.IEEEST):
        model.u.v = [0] * model.n
    for line in lines_out:
        grid.Line.u.v[grid.Line.idx.v.index(line)] = 0
    grid.setup()
    if not grid.PFlow.run():
        raise RuntimeError(f"there is no power flow without {lines_out}")
    grid.TDS.config.update(tf=case.seconds, tstep=DT, no_tqdm=1, criteria=0)
    grid.TDS.init()
    return grid


def exciters(grid: andes.System):
    (model,) = (model for model in grid.Exciter.models.values() if model.n)
    return model


def sensors(grid: andes.System) -> tuple[np.ndarray, list[str]]:
    """The rows that read each machine's speed, and its angle from the first machine's."""
    each, machines = np.eye(grid.dae.n), range(1, grid.GENROU.n + 1)
    speeds, angles = each[grid.GENROU.omega.a], each[grid.GENROU.delta.a]
    names = [*(f"speed {i}" for i in machines), *(f"angle {i}-1" for i in machines[1:])]
    return np.vstack([speeds, angles[1:] - angles[0]]), names


def linearized(grid: andes.System, R: float) -> System:
    """T·dx/dt = f(x, y) and 0 = g(x, y) + u, with y and each x whose T is 0 eliminated."""
    grid.TDS.fg_update(grid.exist.pflow_tds)
    grid.j_update(grid.exist.pflow_tds)
    dae, n = grid.dae, grid.dae.n
    J = np.block(
        [[np.array(matrix(M)) for M in row] for row in [[dae.fx, dae.fy], [dae.gx, dae.gy]]]
    )
    J = np.hstack([J, np.eye(len(J))[:, n + exciters(grid).vref.a]])
    # Only what both acts on the machines and is moved by them counts.
    part = connected_components(J[:, : len(J)], connection="strong")[1]
    kept = part == part[grid.GENROU.omega.a[0]]
    kept[n + exciters(grid).vref.a] = True
    T = np.append(dae.Tf, np.zeros(dae.m))
    x, y = np.flatnonzero(kept & (T > 0)), np.flatnonzero(kept & (T == 0))
    xu = np.append(x, np.arange(len(J), J.shape[1]))
    AB = J[np.ix_(x, xu)] - J[np.ix_(x, y)] @ np.linalg.solve(J[np.ix_(y, y)], J[np.ix_(y, xu)])
    A, B = np.hsplit(AB / T[x, None], [len(x)])

    # The cost is each machine's swing about the mean, in radians at about 4 rad/s.
    speeds, angles = (np.eye(n)[np.ix_(v.a, x)] for v in (grid.GENROU.omega, grid.GENROU.delta))
    swing = np.vstack([angles - angles.mean(axis=0), 2 * np.pi * 60 / 4 * speeds])
    C, outputs = sensors(grid)
    plant = load_system(StateSpace(A, B, C[:, x], np.zeros((len(C), B.shape[1]))), dt=DT)
    return plant.replace(
        Q=swing.T @ swing,
        R=R,
        initial_covariance=1e-6 * speeds.T @ speeds,
        state_names=[dae.x_name[i] for i in x],
        input_names=[f"exciter {i + 1}" for i in range(B.shape[1])],
        output_names=outputs,
    )


def site(name: str) -> str:
    """A machine has its exciter and its speed. A difference of angles always comes from afar."""
    return name.split()[1]


def simulated(grid: andes.System, controller: Controller | None) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the spread of the machines' speeds in mHz."""
    if controller is not None:
        grid.TDS.callpert = sampled(grid, controller)
    grid.TDS.run()
    return grid.dae.ts.t, 60e3 * np.ptp(grid.dae.ts.x[:, grid.GENROU.omega.a], axis=1)


def sampled(grid: andes.System, controller: Controller):
    """What ANDES calls before each of its steps: it reads every DT, and holds the action."""
    C, references = sensors(grid)[0], exciters(grid).vref0.v
    at_rest, set_points = C @ grid.dae.x, references.copy()
    remote = [
        [site(u) != site(y) for y in controller.sensor_names] for u in controller.actuator_names
    ]
    past, state, steps = deque([0 * at_rest] * (DELAY + 1), DELAY + 1), None, 0

    def act(t: float, _: andes.System) -> None:
        nonlocal state, steps
        if t - grid.TDS.h < (steps - 0.25) * DT:
            return
        past.append(C @ grid.dae.x - at_rest)
        # Each exciter runs its own copy of the controller, on the readings that have reached it.
        actions, state = controller.step(np.where(remote, past[0], past[-1]), state)
        references[:] = set_points + np.clip(actions.diagonal(), -LIMIT, LIMIT)
        steps += 1

    return act


def designed(case: Case, plants: dict[str, System], points: list[str], path: Path) -> None:
    """Design for these operating points, save the controller, and check it on all of them."""
    intact = plants["Intact"]
    sites = {signal: site(signal) for signal in (*intact.input_names, *intact.output_names)}
    law = {"feedback": "output", "sites": sites, "delay": DELAY, "washout": WASHOUT}
    agent = ModelBasedAgent({point: plants[point] for point in points}, **law)
    design = agent.design(keep=case.links)
    design.controller.save(path)
    print(f"For {', '.join(points)}: {design}")
    for row in ModelBasedAgent(plants, **law).solver().assess_design(design).plants:
        damping = f"{row.modes.least_damping:.1%} ({row.open_modes.least_damping:.1%} without)"
        print(f"  {row.name}: cost {row.cost:.4g} ({row.open_cost:.4g}), damping {damping}")


def plotted(case: Case, files: dict[str, Path]) -> Figure:
    """The fault at each operating point, without control and under each saved controller."""
    controllers = {"No control": None} | {label: Controller.load(f) for label, f in files.items()}
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    panels = figure.subplots(1, len(case.lines_out), sharey=True)
    print("The largest spread of speeds in the last 3 s, in mHz:")
    for ax, (point, out) in zip(panels, case.lines_out.items(), strict=True):
        for label, colour in zip(controllers, ("0.7", "C1", "C0"), strict=True):
            t, spread = simulated(started(case, out), controllers[label])
            ax.plot(t, spread, color=colour, lw=1, label=label)
            print(f"  {point}, {label}: {spread[t > t[-1] - 3].max():.3g}, up to {t[-1]:.1f} s")
        ax.set(title=point, xlabel="Seconds", xlim=(0, case.seconds))
    panels[0].set(ylabel="Spread of speeds (mHz)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def main(name: str = "kundur") -> None:
    andes.config_logger(stream_level=40)
    case = CASES[name]
    plants = {key: linearized(started(case, out), case.R) for key, out in case.lines_out.items()}
    files = {}
    for label, points in (("intact", ["Intact"]), ("all", list(plants))):
        files[f"Designed for {label}"] = path = Path(f"{name}_{label}.npz")
        designed(case, plants, points, path)
    plotted(case, files).savefig(f"andes-{name}.png", dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
