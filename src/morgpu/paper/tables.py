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


def _trained_values(case: TrainedCase) -> dict[str, tuple[float, float | None]]:
    """For each row of Table 1, our value and the paper's, if it has one."""
    error, delta, bound = _TABLE_1[case.method]
    lower, upper = case.known
    return {
        "Error E_x0(T)": (float(to_host(case.error.free)[-1, 0]), error),
        "Δ": (case.delta, delta),
        "Bound from the literature": (case.literature, bound),
        "α": (case.alpha, None),
        "E(T), with the input": (float(to_host(case.error.total)[-1, 0]), None),
        "α‖u‖ + upper": (case.total, None),
        "`total`, with the verified α": (case.certified, None),
        "`lower`, with the known input": (lower, None),
        "`upper`, with the known input": (upper, None),
    }


def table_1(cases: list[TrainedCase]) -> str:
    header = [""]
    rows: dict[str, list[str]] = {}
    for case in cases:
        header += [case.method, "paper"]
        for label, (ours, theirs) in _trained_values(case).items():
            row = rows.setdefault(label, [label])
            row.append(f"{ours:.7g}")
            row.append("" if theirs is None else f"{theirs:g}")
    return _markdown("Table 1: beam, trained case", header, list(rows.values()))


def _errors(title: str, table: list[Entry], printed: Mapping[str, Sequence[Sequence[float]]], scale: int | None) -> str:
    """Table 2 or 3. With a `scale`, a further column holds the error divided by it."""
    header = ["Method", "n", "Δ", "E(T)"]
    if scale is not None:
        header.append(f"E(T)/{scale}")
    header += ["paper's E(T)", "gap of Δ to E(T)", "paper's gap"]
    rows = []
    for entry in table:
        errors, gaps = printed[entry.method]
        i = ORDERS.index(entry.order)
        name = entry.method if entry.converged else f"{entry.method} (not converged)"
        row = [name, str(entry.order), f"{entry.delta:.6g}", f"{entry.simulated:.6g}"]
        if scale is not None:
            row.append(f"{entry.simulated / scale:.3g}")
        row += [f"{errors[i]:.2g}", f"{entry.gap:.1e}", f"{gaps[i]:.1e}"]
        rows.append(row)
    return _markdown(title, header, rows)


def table_2(table: list[Entry]) -> str:
    return _errors("Table 2: beam, not trained", table, _TABLE_2, BEAM_ORDER)


def table_3(table: list[Entry]) -> str:
    return _errors("Table 3: convection-diffusion", table, _TABLE_3, None)
