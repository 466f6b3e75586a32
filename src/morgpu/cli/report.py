"""What a command has to say, for people and as JSON."""

from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from .. import plots
from ..backend import to_host
from ..certification import Certificate, Certifier


@dataclass
class Report:
    lines: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    status: int = 0

    def add(self, label: str, text: str, **facts: Any) -> None:
        self.lines.append(f"{label:<11} {text}")
        self.facts |= facts

    def model(self, certifier: Certifier, seconds: float | None = None) -> None:
        rom = certifier.rom
        states = rom.state_map.shape[1]
        text = f"{states:,} states reduced to {rom.order} by {rom.info.method}"
        text += "" if seconds is None else f", with its certifier in {seconds:.2g} s"
        text += "" if certifier.horizon is None else f"; errors on [0, {certifier.horizon:g}]"
        text += "; peak norm" * (certifier.norm == "peak")
        self.facts["norm"] = certifier.norm
        self.add("model", text, states=states, order=rom.order, method=rom.info.method, horizon=certifier.horizon)
        self.facts |= {"alpha": rom.alpha, "converged": rom.info.converged, "is_bound": certifier.is_bound}

    def written(self, *paths: Path | None) -> None:
        if names := [str(path) for path in paths if path is not None]:
            self.add("written", ", ".join(names), written=names)


class Tally:
    """What the summary and the plot need of certificates that arrive in blocks."""

    def __init__(self) -> None:
        self._delta: list[np.ndarray] = [np.zeros(0)]
        self._accepted: list[np.ndarray] = []
        self._tol: list[np.ndarray] = []
        self._worst, self._proof, self.count = (-1.0, 0), (True, True), 0
        self._time: Any = None

    def add(self, result: Certificate) -> None:
        total = to_host(result.total)
        if len(total):
            self._worst = max(self._worst, (float(total.max()), self.count + int(total.argmax())))
        self._delta.append(to_host(result.delta))
        if result.accepted is not None:
            self._accepted.append(to_host(result.accepted))
            self._tol.append(to_host(result.tol))
        self._time = result.time  # any, to show that these are peaks
        self._proof = result.is_bound, self._proof[1] and result.total_is_bound
        self.count += len(total)

    def summarise(self, report: Report, seconds: float, labels: list[str] | None = None) -> None:
        speed = f"{self.count / max(seconds, 1e-9):,.0f} a second"
        report.add(
            "samples", f"{self.count:,} certified in {seconds:.2g} s ({speed})", samples=self.count, seconds=seconds
        )
        if self.count:
            quantiles = np.quantile(np.concatenate(self._delta), [0, 0.5, 1]).tolist()
            facts = dict(zip(("min", "median", "max"), quantiles, strict=True))
            report.add(
                "L2 error" if self._time is None else "peak error",
                "least {:.3e}, median {:.3e}, largest {:.3e}".format(*quantiles),
                delta=facts,
            )
            bound, sample = self._worst
            report.add(
                "worst",
                f"sample {sample}{f' ({labels[sample]})' if labels else ''}, with a total error of at most {bound:.3e}",
                worst_sample=sample,
                worst_total=bound,
                **({"worst_label": labels[sample]} if labels else {}),
            )
        accepted = sum(int(block.sum()) for block in self._accepted) if self._accepted else None
        report.facts["accepted"] = accepted
        if accepted is not None:
            where = "their own tolerances" if self._tol[0].ndim else f"tolerance {self._tol[0]:g}"
            report.add("accepted", f"{accepted:,} of {self.count:,} at {where}", rejected=self.count - accepted)
            report.status = int(accepted < self.count)
        proofs = {(True, True): "proved", (True, False): "proved for the initial state; the input's part is not proved"}
        text = proofs.get(self._proof, "not proved: their allowance is estimated")
        report.add("bounds", text, is_bound=self._proof[0], total_is_bound=self._proof[1])

    def plot(self, path: Path | None) -> None:
        if path is not None:
            accepted = np.concatenate(self._accepted) if self._accepted else None
            tol = None if accepted is None else np.concatenate(self._tol) if self._tol[0].ndim else self._tol[0]
            result = SimpleNamespace(delta=np.concatenate(self._delta), accepted=accepted, tol=tol, time=self._time)
            plots.save(plots.certificate(result, ax=plots.detached_axes()), path)
