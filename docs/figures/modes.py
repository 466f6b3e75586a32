"""Draws modes.png for the bracket of finite-elements.md, whose code it runs."""

import re
from pathlib import Path

import numpy as np

import morgpu
from morgpu import plots

HERE = Path(__file__).parent
COUNTS = np.arange(1, 21)
RTOL = 1e-3

page = {}
for block in re.findall(r"```python\n(.*?)```", (HERE.parent / "finite-elements.md").read_text(), re.DOTALL)[:2]:
    exec(block, page)
fom = page["fom"]

errors = []
for count in COUNTS:
    rom = morgpu.reduce(fom, "modal", order=2 * count)
    result = morgpu.Certifier(fom, rom, require_proof=True).evaluate(page["X"], rtol=1.0)
    errors.append(result.upper / result.tol)  # at rtol = 1, the tolerance is the output's norm
worst = np.max(errors, axis=1)
enough = page["modal"].order // 2

ax = plots.detached_axes()
ax.semilogy(COUNTS, worst, "o-", color=plots.RED, markersize=4, label="worst of 5,000 load cases")
ax.semilogy(COUNTS, np.median(errors, axis=1), "o-", color=plots.BLUE, markersize=4, label="median")
ax.axhline(RTOL, color="0.15", linestyle=":", label="tolerance")
ax.annotate(
    f"{enough} modes",
    (enough, worst[enough - 1]),
    (25, 30),
    textcoords="offset points",
    arrowprops={"arrowstyle": "->"},
)
ax.set(xlabel="modes", ylabel="proved L2 error / output's norm", xticks=COUNTS[1::2])
ax.grid(color="0.9", linewidth=0.6)
ax.legend()
plots.save(ax, HERE / "modes.png")
