"""What a user does, once with each extra that runs on a CPU. The tests run it in other environments."""

import dask.array
import h5py
import numpy as np
import openpyxl
import scipy.io
import scipy.sparse as sp
import zarr

import morgpu
from morgpu.backend.compiled import compiled
from morgpu.cli import main
from morgpu.factorisation import metis, pardiso

example = morgpu.examples.convection_diffusion(60)
matrices = {"A": example.system.A, "B": np.ones((3600, 1)), "C": example.system.C}
scipy.io.savemat("model.mat", matrices)
for name, M in matrices.items():
    scipy.io.mmwrite(f"market_{name}.mtx", M)
fom = morgpu.load_system("model.mat")
assert abs(morgpu.load_system("market_A.mtx").A - fom.A).max() < 1e-9

X = example.samples(20)
with h5py.File("states.h5", "w") as file:
    file["X"] = X
zarr.save_array("states.zarr", X)
book = openpyxl.Workbook()
for row in X[:, :2].tolist():
    book.active.append(row)
book.save("states.xlsx")
for name in ("states.h5", "states.zarr", "states.xlsx"):
    assert np.allclose(morgpu.load_states(name, 3600)[:, :2], X[:, :2])

rom, certifier = morgpu.fit(fom, X, rtol=1e-2, require_proof=True)
result = certifier.evaluate(dask.array.from_array(X, chunks=(3600, 7)), rtol=1e-2).compute()
assert result.to_pandas()["accepted"].all()
morgpu.plots.save(result.plot(), "result.png")
morgpu.save_mat("rom.mat", rom)
assert main(["reduce", "model.mat", "--train", "states.h5", "--order", "8", "--out", "rom.npz"]) == 0
assert main(["certify", "rom.npz", "--samples", "states.zarr", "--tol", "1", "--out", "result.csv"]) == 0

chain = morgpu.examples.mass_spring_damper(10)
small = morgpu.reduce(chain, "bt", order=4)
pulse = morgpu.PiecewiseLinear([0, 1, 2], [[0, 0], [1, 1], [0, 0]])
peak = morgpu.Certifier(chain, small, norm="peak", horizon=5).evaluate(np.ones(20), u=pulse)
assert peak.is_bound and peak.upper < 1.01 * peak.lower
assert morgpu.cumulated_error(chain, small, [5.0], u=pulse).total > 0
constrained = morgpu.LTISystem(
    sp.csr_array([[-1, 0, 1], [0, -2, 1], [1, 1, 0]]), [1, 0, 0], [1, 0, 0], E=np.diag([1, 1, 0])
)
assert morgpu.Certifier(constrained, morgpu.reduce(constrained, "bt", order=1)).is_bound

T = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(24, 24))
cube = morgpu.LTISystem(sp.kronsum(sp.kronsum(T, T), T), np.ones(24**3), np.ones(24**3))
assert morgpu.Certifier(cube, morgpu.reduce(cube, "bt", order=2)).is_bound
product, _ = compiled("stretches").Stretches(np.ones((1, 1)), [np.ones((1, 8))], 8, None)(np.ones((8, 8)))
assert (product == 8).all()
print("metis", metis.is_available(), "mkl", pardiso.is_available(), "done")
