// The squared norms of the samples, in parts: partial[slab][j] is over one stretch of the states.
// Twin: morgpu.backend.linalg.column_squares.

typedef long long index_t;
constexpr int THREADS = 256;

// A block takes one slab of SAMPLES samples, with THREADS / SAMPLES lanes each. Neighbouring threads read
// neighbouring addresses: lanes of one sample if BY_COLUMN, else the same lane of several samples.
template <int SAMPLES, bool BY_COLUMN>
__device__ void squares(
    const double* X, index_t order, index_t count, index_t x_row, index_t x_column, const double* weights,
    index_t slabs, double* partial)
{
    constexpr int LANES = THREADS / SAMPLES;
    __shared__ double sums[LANES][SAMPLES];
    const int lane = BY_COLUMN ? threadIdx.x % LANES : threadIdx.x / SAMPLES;
    const int local = BY_COLUMN ? threadIdx.x / LANES : threadIdx.x % SAMPLES;
    const index_t slab = blockIdx.x % slabs, j = blockIdx.x / slabs * SAMPLES + local;
    const index_t stop = order * (slab + 1) / slabs;

    double sum = 0.0;
    if (j < count)
        for (index_t i = order * slab / slabs + lane; i < stop; i += LANES) {
            const double x = X[i * x_row + j * x_column] * (weights ? weights[i] : 1.0);
            sum += x * x;
        }
    sums[lane][local] = sum;
    __syncthreads();
    if (lane != 0 || j >= count) return;
    for (int other = 1; other < LANES; ++other) sum += sums[other][local];
    partial[slab * count + j] = sum;
}

extern "C" __global__ void squares_by_column(
    const double* X, index_t order, index_t count, index_t x_row, index_t x_column, const double* weights,
    index_t slabs, double* partial)
{
    squares<8, true>(X, order, count, x_row, x_column, weights, slabs, partial);
}

extern "C" __global__ void squares_by_row(
    const double* X, index_t order, index_t count, index_t x_row, index_t x_column, const double* weights,
    index_t slabs, double* partial)
{
    squares<32, false>(X, order, count, x_row, x_column, weights, slabs, partial);
}
