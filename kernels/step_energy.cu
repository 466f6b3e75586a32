// Many steps x <- P x of a small model, with the output energy |L x|^2 summed on chip.
// Twin: morgpu.integration.stepping.step_energy. All matrices are contiguous by rows.

typedef long long index_t;

constexpr int MAX_ORDER = 64;
constexpr int SAMPLES = 32;  // one warp, so each entry of P and L is read once for 32 samples
constexpr int LANES = 8;

__device__ double row_times_state(const double* row, const double (*state)[SAMPLES], int order, int local)
{
    double sum = 0.0;
    for (int c = 0; c < order; ++c) sum += row[c] * state[c][local];
    return sum;
}

extern "C" __global__ void step_energy(
    const double* P, const double* L, const double* X, index_t order, index_t outputs, index_t count,
    index_t steps, double* energies, double* last)
{
    // Two copies of each, so that a step needs one barrier.
    __shared__ double state[2][MAX_ORDER][SAMPLES];
    __shared__ double partial[2][LANES][SAMPLES];
    const int local = threadIdx.x % SAMPLES, lane = threadIdx.x / SAMPLES;
    const index_t j = (index_t)blockIdx.x * SAMPLES + local;
    const bool live = j < count;

    for (int r = lane; r < order; r += LANES) state[0][r][local] = live ? X[r * count + j] : 0.0;
    __syncthreads();

    double energy = 0.0;
    for (index_t step = 0; step < steps; ++step) {
        const int now = step & 1;
        for (int r = lane; r < order; r += LANES)
            state[1 - now][r][local] = row_times_state(P + r * order, state[now], order, local);
        double squares = 0.0;
        for (int r = lane; r < outputs; r += LANES) {
            const double y = row_times_state(L + r * order, state[now], order, local);
            squares += y * y;
        }
        partial[now][lane][local] = squares;
        __syncthreads();
        if (lane == 0 && live) {
            for (int other = 0; other < LANES; ++other) energy += partial[now][other][local];
            energies[step * count + j] = energy;
        }
    }
    if (live)
        for (int r = lane; r < order; r += LANES) last[r * count + j] = state[steps & 1][r][local];
}
