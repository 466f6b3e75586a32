"""Our values beside those that the paper prints, as Markdown."""

from collections.abc import Mapping, Sequence

from ..backend import to_host
from .experiments import BEAM_ORDER, ORDERS, Entry, TrainedCase

# Liljegren-Sailer, "Effective error estimation for model reduction with inhomogeneous initial conditions".
# Table 1: error, Δ and the bound from the literature. Tables 2 and 3: errors, then their relative gaps to Δ.
_TABLE_1 = {"BT-BT": (34.7, 34.7, 351), "BT-aug": (14.0, 14.0, 2910)}
_TABLE_2 = {
    "BT": ((0.14, 0.018, 0.037, 0.011), (5.3e-6, 1.3e-5, 2.4e-5, 5.5e-5)),
    "IRKA": ((2.7, 2.7, 2.7, 0.013), (1.6e-6, 1.6e-6, 1.6e-6, 1.2e-4)),
    "ISRK": ((2.7, 0.028, 0.028, 0.0065), (1.5e-6, 1.3e-5, 7.8e-5, 6.2e-5)),
}
_TABLE_3 = {
    "BT": ((3.3e-6, 2.9e-7, 5.3e-8, 4.2e-9), (1.6e-6, 2.2e-6, 8.9e-6, 4.5e-4)),
    "IRKA": ((2.0e-6, 2.7e-7, 3.9e-8, 5.3e-9), (1.6e-6, 1.6e-6, 8.2e-6, 9.0e-4)),
    "ISRK": ((2.3e-6, 2.8e-7, 5.4e-8, 4.3e-9), (1.6e-6, 2.5e-6, 7.5e-6, 4.6e-3)),
}


def _markdown(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def table_1(cases: list[TrainedCase]) -> str:
    rows = [["Error E_x0(T)"], ["Δ"], ["Bound from the literature"], ["α"], ["E(T), with the input"], ["α‖u‖ + upper"]]
    rows += [["`total`, with the verified α"], ["`lower`, with the known input"], ["`upper`, with the known input"]]
    for case in cases:
        free, total = (float(to_host(e)[-1, 0]) for e in (case.error.free, case.error.total))
        ours = (free, case.delta, case.literature, case.alpha, total, case.total, case.certified, *case.known)
        theirs = _TABLE_1[case.method]
        for i, (row, value) in enumerate(zip(rows, ours, strict=True)):
            row += [f"{value:.7g}", f"{theirs[i]:g}" if i < len(theirs) else ""]
    return _markdown("Table 1: beam, trained case", ["", *(n for case in cases for n in (case.method, "paper"))], rows)


def _errors(title: str, table: list[Entry], printed: Mapping[str, Sequence[Sequence[float]]], scale: int | None) -> str:
    rows = []
    for entry in table:
        error, gap = (values[ORDERS.index(entry.order)] for values in printed[entry.method])
        scaled = [] if scale is None else [f"{entry.simulated / scale:.3g}"]
        name = entry.method + ("" if entry.converged else " (not converged)")
        values = [
            f"{entry.delta:.6g}",
            f"{entry.simulated:.6g}",
            *scaled,
            f"{error:.2g}",
            f"{entry.gap:.1e}",
            f"{gap:.1e}",
        ]
        rows.append([name, str(entry.order), *values])
    header = ["Method", "n", "Δ", "E(T)", *([] if scale is None else [f"E(T)/{scale}"]), "paper's E(T)"]
    return _markdown(title, [*header, "gap of Δ to E(T)", "paper's gap"], rows)


def table_2(table: list[Entry]) -> str:
    return _errors("Table 2: beam, not trained", table, _TABLE_2, BEAM_ORDER)


def table_3(table: list[Entry]) -> str:
    return _errors("Table 3: convection-diffusion", table, _TABLE_3, None)
