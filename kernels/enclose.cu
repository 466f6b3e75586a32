// The interval and the verdict of each sample.
// Twin: morgpu.proof.enclosures.interval.interval. Y = rows @ X comes from cuBLAS, `partial` from squares.cu.

typedef long long index_t;
constexpr int SAMPLES = 16;
constexpr int LANES = 16;

struct Sums {
    double squares, along, singled, head, cross, errors;
};

extern "C" __global__ void enclose(
    const double* partial, index_t slabs, index_t count, const double* Y, index_t rows, index_t y_row,
    index_t y_column, index_t guides, index_t allowance_rows, const double* rest, const double* row_errors,
    double tail, double allowance, double perpendicular, double precision, double least, double most,
    const double* forced, double all_forced, const double* limit, double all_limit, double* values, bool* flags)
{
    __shared__ Sums shares[LANES][SAMPLES];
    const int lane = threadIdx.x / SAMPLES, local = threadIdx.x % SAMPLES;
    const index_t j = (index_t)blockIdx.x * SAMPLES + local;

    Sums sums = {0.0, 0.0, 0.0, 0.0, 0.0, 0.0};
    if (j < count) {
        for (index_t slab = lane; slab < slabs; slab += LANES) sums.squares += partial[slab * count + j];
        for (index_t i = lane; i < rows; i += LANES) {
            const double y = Y[i * y_row + j * y_column];
            if (i < guides) sums.along += y * y;
            else if (i < guides + allowance_rows) sums.singled += y * y;
            else {
                const double e = row_errors ? row_errors[i - guides - allowance_rows] : 0.0;
                sums.head += y * y, sums.cross += e * fabs(y), sums.errors += e * e;
            }
        }
    }
    shares[lane][local] = sums;
    __syncthreads();
    if (lane != 0 || j >= count) return;

    for (int other = 1; other < LANES; ++other) {
        const Sums more = shares[other][local];
        sums.squares += more.squares, sums.along += more.along, sums.singled += more.singled;
        sums.head += more.head, sums.cross += more.cross, sums.errors += more.errors;
    }
    double b = 0.0;
    for (index_t r = 0; r < guides; ++r) {
        double entry = 0.0;
        for (index_t c = 0; c < guides; ++c) entry += rest[r * guides + c] * Y[c * y_row + j * y_column];
        b += entry * entry;
    }
    b = sqrt(b);

    const double outside =
        sqrt(guides ? fmax(sums.squares - sums.along, 0.0) + perpendicular * sums.squares : sums.squares);
    const double a = tail * outside, cross = 2.0 * outside * sums.cross;
    const double nearest = fmax(b - a, 0.0);
    const double delta = sqrt(sums.head + b * b);
    const double low = sqrt(fmax(sums.head - cross, 0.0) + nearest * nearest);
    const double high = sqrt(sums.head + cross + outside * outside * sums.errors + (b + a) * (b + a));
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
