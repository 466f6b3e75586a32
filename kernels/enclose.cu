// Column norms, interval and verdict in one pass over the samples.
// Twin: morgpu.certification.online.interval.interval. Y = rows @ X comes from cuBLAS.

typedef long long index_t;

constexpr int THREADS = 256;

struct Sums {
    double squares, along, singled, head;
};

// A block takes SAMPLES samples with THREADS / SAMPLES lanes each. Neighbouring threads read
// neighbouring addresses: lanes of one sample if BY_COLUMN, else the same lane of several samples.
template <int SAMPLES, bool BY_COLUMN>
__device__ void enclose(
    const double* X, index_t order, index_t count, index_t x_row, index_t x_column, const double* weights,
    const double* Y, index_t rows, index_t y_row, index_t y_column, index_t guides, index_t allowance_rows,
    const double* rest, double tail, double allowance, double perpendicular, double precision,
    double least, double most, const double* forced, double all_forced, const double* limit, double all_limit,
    double* values, bool* flags)
{
    constexpr int LANES = THREADS / SAMPLES;
    __shared__ Sums partial[LANES][SAMPLES];
    const int lane = BY_COLUMN ? threadIdx.x % LANES : threadIdx.x / SAMPLES;
    const int local = BY_COLUMN ? threadIdx.x / LANES : threadIdx.x % SAMPLES;
    const index_t j = (index_t)blockIdx.x * SAMPLES + local;

    Sums sums = {0.0, 0.0, 0.0, 0.0};
    if (j < count) {
        for (index_t i = lane; i < order; i += LANES) {
            const double x = X[i * x_row + j * x_column] * (weights ? weights[i] : 1.0);
            sums.squares += x * x;
        }
        for (index_t i = lane; i < rows; i += LANES) {
            const double y = Y[i * y_row + j * y_column];
            if (i < guides) sums.along += y * y;
            else if (i < guides + allowance_rows) sums.singled += y * y;
            else sums.head += y * y;
        }
    }
    partial[lane][local] = sums;
    __syncthreads();
    if (lane != 0 || j >= count) return;

    for (int other = 1; other < LANES; ++other) {
        sums.squares += partial[other][local].squares;
        sums.along += partial[other][local].along;
        sums.singled += partial[other][local].singled;
        sums.head += partial[other][local].head;
    }
    double b = 0.0;
    for (index_t r = 0; r < guides; ++r) {
        double entry = 0.0;
        for (index_t c = 0; c < guides; ++c) entry += rest[r * guides + c] * Y[c * y_row + j * y_column];
        b += entry * entry;
    }
    b = sqrt(b);
    const double outside = guides ? fmax(sums.squares - sums.along, 0.0) + perpendicular * sums.squares : sums.squares;
    const double a = tail * sqrt(outside);
    const double nearest = fmax(b - a, 0.0);
    const double delta = sqrt(sums.head + b * b);
    const double low = sqrt(sums.head + nearest * nearest);
    const double high = sqrt(sums.head + (b + a) * (b + a));
    const double rounding = allowance * sqrt(sums.squares) + 1.001 * sqrt(sums.singled);
    const double upper = high + rounding;
    const double total = (forced ? forced[j] : all_forced) + upper;

    values[j] = delta;
    values[count + j] = fmax(low - rounding, 0.0);
    values[2 * count + j] = upper;
    values[3 * count + j] = total;
    values[4 * count + j] = rounding;
    flags[j] = total <= (limit ? limit[j] : all_limit);
    flags[count + j] = high - low > precision * delta + rounding;
    flags[2 * count + j] = !(sums.squares >= least && sums.squares <= most);
}

#define ENTRY(name, samples, by_column)                                                                      \
    extern "C" __global__ void name(                                                                         \
        const double* X, index_t order, index_t count, index_t x_row, index_t x_column,                      \
        const double* weights, const double* Y, index_t rows, index_t y_row, index_t y_column,               \
        index_t guides, index_t allowance_rows, const double* rest, double tail, double allowance,           \
        double perpendicular, double precision, double least, double most, const double* forced,             \
        double all_forced, const double* limit, double all_limit, double* values, bool* flags)               \
    {                                                                                                        \
        enclose<samples, by_column>(                                                                         \
            X, order, count, x_row, x_column, weights, Y, rows, y_row, y_column, guides, allowance_rows,     \
            rest, tail, allowance, perpendicular, precision, least, most, forced, all_forced, limit,         \
            all_limit, values, flags);                                                                       \
    }

ENTRY(enclose_by_column, 8, true)
ENTRY(enclose_by_row, 32, false)
