"""Figures 1 to 4 of the paper. Each function returns its axes."""

from typing import Any

import numpy as np

from .. import plots
from ..examples import ConvectionDiffusion
from ..models import LTISystem
from ..simulation import simulate
from .experiments import PULSE, TrainedCase, trained_state


def beam_output(beam: LTISystem) -> Any:
    t = np.linspace(0, 1000, 8001)
    x0 = trained_state(beam)
    ax = plots.detached_axes()
    ax.axvspan(*PULSE.times, color="0.93", label="input on", zorder=0)
    plots.outputs(simulate(beam, t, x0=x0, u=PULSE), label="$y(t)$", ax=ax, color=plots.BLUE)
    free = simulate(beam, t, x0=x0)
    plots.outputs(free, label="$y_{x_0}(t)$", ax=ax, color=plots.ORANGE)
    inset = ax.inset_axes((0.56, 0.68, 0.41, 0.28))  # beside y, the free part is a flat line
    plots.outputs(free, ax=inset, color=plots.ORANGE, linewidth=0.7).get_legend().remove()
    inset.set(xlabel="", ylabel="$y_{x_0}$")
    inset.tick_params(labelsize="x-small")
    ax.legend(loc="lower right", ncols=3, fontsize="small")
    return ax


def beam_error(case: TrainedCase) -> Any:
    beta = r"\beta_{\mathrm{spl}}" if case.method == "BT-BT" else r"\beta_{\mathrm{aug}}"
    bounds = {
        r"$\alpha\|u\| + \Delta_{x_0}$": case.total,
        r"$\Delta_{x_0}$": case.delta,
        rf"$\alpha\|u\| + {beta}\|v_0\|$": case.forced + case.literature,
        rf"${beta}\|v_0\|$": case.literature,
    }
    ax = plots.cumulated_error(case.error, bounds, ax=plots.detached_axes())
    ax.legend(loc="lower right", ncols=3, fontsize="small", title=f"{case.method}, order 30", title_fontsize="small")
    return ax


def initial_state(example: ConvectionDiffusion) -> Any:
    ax = plots.detached_axes((5.2, 3.8))
    axis = np.linspace(0, 1, example.grid + 2)
    state = np.pad(example.initial_state(3).reshape(example.grid, -1), 1)
    filled = ax.contourf(axis, axis, state, levels=20, cmap="viridis")
    filled.set_edgecolor("face")
    for row in range(1, 10):
        x = [0.45, 0.55, 0.55, 0.45]
        y = np.array([-0.02, -0.02, 0.02, 0.02]) + row / 10
        ax.fill(x, y, fill=False, color="white", linewidth=0.8)
        ax.text(0.565, row / 10, f"$K_{row}$", color="white", va="center", fontsize="x-small")
    ax.set(xlabel=r"$\xi_1$", ylabel=r"$\xi_2$", aspect="equal")
    ax.figure.colorbar(filled, label=r"$x_0(\xi)$ for $\mu = 3$")
    return ax
