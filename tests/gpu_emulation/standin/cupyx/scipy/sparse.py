import cupy
import numpy as np
import scipy.sparse as sp


class csr_matrix:
    ndim = 2

    def __init__(self, M):
        self.on_host = sp.csr_array(M, copy=True)
        self.shape, self.dtype, self.data = M.shape, M.dtype, cupy.wrap(self.on_host.data)

    def get(self):
        cupy.counts["waits"] += 1
        return self.on_host.copy()

    def toarray(self):
        return cupy.wrap(self.on_host.toarray())

    def __matmul__(self, X):
        assert X.flags.f_contiguous and cupy.unwrap(self.data) is not None
        cupy.counts["launches"] += 2
        return cupy.wrap(np.asfortranarray(self.on_host @ cupy.unwrap(X, False)))
