"""Plots, with matplotlib (the `plot` extra). Each function draws on `ax`, or on new axes, and returns them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ._extras import require
from ._files import PathLike, atomic_write
from .backend import to_host
from .errors import InputError

__all__ = ["certificate", "cumulated_error", "hankel_singular_values", "outputs", "save"]

# Okabe and Ito's colours, which survive colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
FIGURE_SIZE = (6.0, 3.6)
_MAX_LEGEND = 10


def _axes(ax: Any) -> Any:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "plotting")
        ax = pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")[1]
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def detached_axes(size: tuple[float, float] = FIGURE_SIZE) -> Any:
    """Axes that need no display and that pyplot does not keep."""
    return require("matplotlib.figure", "plot", "plotting").Figure(figsize=size, layout="constrained").subplots()


def _sample(values: Any, sample: int) -> np.ndarray:
    values = to_host(values)
    if not -values.shape[-1] <= sample < values.shape[-1]:
        raise InputError(f"there is no sample {sample}: the result has {values.shape[-1]}")
    return np.asarray(values[..., sample])


def outputs(trajectory: Any, *, sample: int = 0, label: str = "y", ax: Any = None, **style: Any) -> Any:
    """Each output of one sample of a trajectory over time."""
    ax, y = _axes(ax), _sample(trajectory.y, sample)
    for i, output in enumerate(y.T):
        name = label if y.shape[1] == 1 else f"{label}[{i}]"
        ax.plot(to_host(trajectory.t), output, label=name, **({"linewidth": 1.1} | style))
    ax.set(xlabel="time $t$", ylabel="output")
    ax.margins(x=0)
    if len(ax.lines) <= _MAX_LEGEND:
        ax.legend()
    return ax


def cumulated_error(error: Any, bounds: Mapping[str, Any] | None = None, *, sample: int = 0, ax: Any = None) -> Any:
    """E(t) and E_x0(t) of one sample, under horizontal lines for `bounds`, which maps labels to values."""
    ax, t = _axes(ax), to_host(error.t)
    total, free = _sample(error.total, sample), _sample(error.free, sample)
    ax.plot(t, total, color=BLUE, linewidth=1.8, label="$E(t)$")
    if not np.array_equal(total, free):
        ax.plot(t, free, color=ORANGE, linewidth=1.4, label="$E_{x_0}(t)$")
    styles = [(GREEN, "--"), ("0.15", ":"), (RED, "-."), (PURPLE, (0, (6, 2, 1, 2, 1, 2)))]
    levels = [float(free[-1] or total[-1])]
    for i, (label, value) in enumerate((bounds or {}).items()):
        levels.append(float(value) if np.ndim(value) == 0 else float(_sample(value, sample)))
        ax.axhline(levels[-1], color=styles[i % 4][0], linestyle=styles[i % 4][1], linewidth=1.3, label=label)
    if min(levels) > 0:
        ax.set_yscale("log")
        ax.set_ylim(min(levels) / 12, 2.5 * max(*levels, total[-1]))
    ax.set(xlabel="time $t$", ylabel="cumulated $L^2$ error")
    ax.margins(x=0)
    ax.legend(loc="lower right", ncols=2, fontsize="small")
    return ax


def hankel_singular_values(values: Any, *, order: int | None = None, ax: Any = None) -> Any:
    """Hankel singular values on a logarithmic scale, with a line after the `order` that is kept."""
    ax, values = _axes(ax), to_host(values)
    ax.semilogy(np.arange(1, len(values) + 1), values, ".", color=BLUE, markersize=4)
    if order is not None:
        ax.axvline(order + 0.5, color=RED, linestyle="--", linewidth=1.2, label=f"order {order}")
        ax.legend()
    ax.set(xlabel="index $i$", ylabel=r"Hankel singular value $\sigma_i$")
    return ax


def certificate(result: Any, *, ax: Any = None) -> Any:
    """The distribution of Δ against the tolerance; of Δ over it, where each sample has its own."""
    ax, delta = _axes(ax), to_host(result.delta).ravel()
    tol, label = None if result.tol is None else to_host(result.tol), r"error $\Delta$"
    label = label if getattr(result, "time", None) is None else "peak error"
    if tol is not None and tol.ndim:
        with np.errstate(all="ignore"):
            delta, tol, label = delta / tol, np.array(1.0), f"{label} over the sample's tolerance"
    shown = (delta > 0) & np.isfinite(delta)
    if shown.any():
        low, high = np.log(delta[shown].min() / 1.05), np.log(delta[shown].max() * 1.05)
        step = (high - low) / 49
        start = low - (low - np.log(tol or 1.0)) % step  # so that no bar straddles the tolerance
        bins = np.exp(start + step * np.arange(51))
        if result.accepted is None:
            ax.hist(delta[shown], bins=bins, color=BLUE)
        else:
            accepted = to_host(result.accepted).ravel()
            names = [f"accepted ({accepted.sum():,})", f"not accepted ({(~accepted).sum():,})"]
            groups = [delta[shown & accepted], delta[shown & ~accepted]]
            ax.hist(groups, bins=bins, stacked=True, color=[BLUE, ORANGE], label=names)
        ax.set_xscale("log")
    if tol is not None and tol > 0:
        ax.axvline(float(tol), color="0.15", linestyle="--", linewidth=1.2, label="tolerance")
        ax.margins(y=0.3)
        ax.legend(ncols=3, loc="upper center", fontsize="small", framealpha=1)
    hidden = "" if shown.all() else f" ({(~shown).sum():,} off the scale)"
    ax.set(xlabel=label, ylabel="samples" + hidden)
    return ax


def file_format(ax: Any, path: PathLike) -> str:
    kind = Path(path).suffix.lstrip(".").lower() or "png"
    if kind not in ax.figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot write a plot as {kind!r}; end its name in .png, .pdf or .svg")
    return kind


def save(ax: Any, path: PathLike) -> None:
    """Write the figure of `ax` atomically, in the format that the ending of `path` names."""
    with atomic_write(path) as stream:
        ax.figure.savefig(stream, format=file_format(ax, path), dpi=200)
