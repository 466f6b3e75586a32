// Runs unchanged CUDA source on the CPU, with one thread for each thread of a block.
// The barrier uses a mutex and a condition variable, whose ordering ThreadSanitizer understands.
// With FIBRES the threads take turns on one core instead, which is far faster and finds no race.
#include <cmath>
#include <condition_variable>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

struct Index { unsigned x; };
static thread_local Index threadIdx, blockIdx;

#ifdef FIBRES
#include <setjmp.h>
#include <ucontext.h>

struct Fibre { ucontext_t start; jmp_buf place; bool is_started; Index thread, block; };
static std::vector<Fibre> fibres;
static size_t running;
static jmp_buf finished;
static std::function<void(unsigned)> job;

inline void resume(size_t next) {
    Fibre& fibre = fibres[running = next];
    threadIdx = fibre.thread, blockIdx = fibre.block;
    if (fibre.is_started) _longjmp(fibre.place, 1);
    fibre.is_started = true;
    setcontext(&fibre.start);
}

struct Barrier {
    long threads = 0;

    __attribute__((noinline)) void wait() {
        fibres[running].thread = threadIdx, fibres[running].block = blockIdx;
        if (!_setjmp(fibres[running].place)) resume((running + 1) % fibres.size());
    }
};

// A job ends with a barrier, so all are done when the first returns.
inline void run_threads(long threads, std::function<void(unsigned)> work) {
    job = work, fibres.resize(threads);
    for (auto& fibre : fibres) {
        getcontext(&fibre.start);
        fibre.start.uc_stack = {malloc(1 << 16), 0, 1 << 16};
        makecontext(&fibre.start, [] { job(running), _longjmp(finished, 1); }, 0);
    }
    if (!_setjmp(finished)) resume(0);
}
#else
inline void run_threads(long threads, std::function<void(unsigned)> work) {
    std::vector<std::thread> pool;
    for (unsigned t = 0; t < threads; ++t) pool.emplace_back(work, t);
    for (auto& thread : pool) thread.join();
}

struct Barrier {
    std::mutex mutex;
    std::condition_variable opened;
    long threads = 0, waiting = 0, generation = 0;

    void wait() {
        std::unique_lock<std::mutex> lock(mutex);
        const long mine = generation;
        if (++waiting == threads) {
            waiting = 0, ++generation;
            opened.notify_all();
        } else {
            opened.wait(lock, [&] { return generation != mine; });
        }
    }
};
#endif
static Barrier in_block, between_blocks;
inline void __syncthreads() { in_block.wait(); }

// An argument is a kind ('i', 'f', 'p' or 'n' for null), then its 8 bytes or a buffer with an offset into it.
struct Argument { char kind; char* buffer; long size; char bytes[8]; };

inline long read_long() {
    long value;
    if (fread(&value, 8, 1, stdin) != 1) exit(3);
    return value;
}

inline Argument read_argument() {
    Argument a = {char(read_long()), nullptr, 0, {}};
    long word = read_long();
    if (a.kind == 'p') {
        a.size = read_long();
        a.buffer = (char*)malloc(a.size);  // exactly as large as the array, for AddressSanitizer
        if (fread(a.buffer, 1, a.size, stdin) != size_t(a.size)) exit(3);
        word = long(a.buffer) + word;
    }
    memcpy(a.bytes, &word, 8);
    return a;
}

template <class T> T typed(const Argument& a) {
    static_assert(sizeof(T) == 8, "every argument has 64 bits");
    const bool fits = std::is_pointer_v<T> ? a.kind == 'p' || a.kind == 'n' : a.kind == (std::is_integral_v<T> ? 'i' : 'f');
    if (!fits) fprintf(stderr, "an argument has the wrong type\n"), exit(4);
    T value;
    memcpy(&value, a.bytes, 8);
    return value;
}

template <class... T, size_t... I>
void call(void (*kernel)(T...), const std::vector<Argument>& arguments, std::index_sequence<I...>) {
    kernel(typed<T>(arguments[I])...);
}

// Reads a launch from standard input and writes its buffers to standard output.
template <class... T> int serve(void (*kernel)(T...)) {
    const long blocks = read_long(), threads = read_long();
    std::vector<Argument> arguments(read_long());
    if (arguments.size() != sizeof...(T)) return fprintf(stderr, "wrong number of arguments\n"), 4;
    for (auto& a : arguments) a = read_argument();
    in_block.threads = between_blocks.threads = threads;
    run_threads(threads, [&](unsigned t) {
        for (unsigned b = 0; b < blocks; ++b) {
            threadIdx.x = t, blockIdx.x = b;
            call(kernel, arguments, std::index_sequence_for<T...>());
            between_blocks.wait();  // the next block reuses the shared memory
        }
    });
    for (auto& a : arguments)
        if (a.kind == 'p') fwrite(a.buffer, 1, a.size, stdout), free(a.buffer);
    return 0;
}
