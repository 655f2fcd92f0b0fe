// Runs unmodified CUDA kernels under a host compiler.
//
// By default a CUDA thread is a fiber that runs until its next barrier, in ascending or descending
// order, so a missing barrier gives a wrong answer in one of them. With EMULATE_WITH_THREADS it is
// a real thread, which is slow but is what the sanitizers understand. A library runs one block at a
// time, because shared memory is static. For races between blocks, a second copy of it (the twin)
// runs the odd blocks meanwhile.
#include <math.h>
#include <pthread.h>
#include <ucontext.h>

#include <cstring>
#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __host__
#define __launch_bounds__(...)
// Launches are serialised by the caller.
#define __shared__ static

namespace {

constexpr int WARP_SIZE = 32, MAX_THREADS = 1024;
constexpr int WHOLE_BLOCK = MAX_THREADS / WARP_SIZE;  // the barrier after those of the warps

struct Dimension {
  unsigned x;
};
Dimension gridDim, blockDim;
[[maybe_unused]] unsigned first_block, block_step;

#ifdef EMULATE_WITH_THREADS

thread_local Dimension threadIdx, blockIdx;
// Two take turns. With one, the sanitizer orders a thread that leaves late after all that a quick
// thread did before it came back to wait again, and misses their races.
pthread_barrier_t barriers[2 * (WHOLE_BLOCK + 1)];
thread_local bool is_second_turn[WHOLE_BLOCK + 1];

void wait_at(int barrier) {
  pthread_barrier_wait(&barriers[2 * barrier + is_second_turn[barrier]]);
  is_second_turn[barrier] ^= true;
}

bool run_grid(const std::function<void()>& kernel, bool) {
  for (int i = 0; i < 2 * (WHOLE_BLOCK + 1); ++i) {
    pthread_barrier_init(&barriers[i], nullptr, i / 2 == WHOLE_BLOCK ? blockDim.x : WARP_SIZE);
  }
  std::vector<std::thread> threads;
  for (unsigned thread = 0; thread < blockDim.x; ++thread) {
    threads.emplace_back([&, thread] {
      threadIdx.x = thread;
      for (blockIdx.x = first_block; blockIdx.x < gridDim.x; blockIdx.x += block_step) {
        kernel();
        wait_at(WHOLE_BLOCK);
      }
    });
  }
  for (auto& thread : threads) thread.join();
  for (auto& barrier : barriers) pthread_barrier_destroy(&barrier);
  return true;
}

#else

Dimension threadIdx, blockIdx;
constexpr int RUNNABLE = -1, FINISHED = -2;
constexpr size_t STACK_BYTES = 128 << 10;

struct Fiber {
  std::unique_ptr<char[]> stack;
  void* jump[5];
  int waits_at;
};
Fiber fibers[MAX_THREADS];
void* scheduler[5];
const std::function<void()>* current_kernel;

// swapcontext makes a system call each time, so it only starts a fiber.
__attribute__((noinline)) void jump_to(void** target) { __builtin_longjmp(target, 1); }

__attribute__((noinline)) void wait_at(int barrier) {
  fibers[threadIdx.x].waits_at = barrier;
  if (!__builtin_setjmp(fibers[threadIdx.x].jump)) jump_to(scheduler);
}

void fiber_main() {
  for (;;) {
    (*current_kernel)();
    wait_at(FINISHED);
  }
}

__attribute__((noinline)) void start(Fiber& fiber) {
  static ucontext_t context;
  fiber.stack.reset(new char[STACK_BYTES]);
  getcontext(&context);
  context.uc_stack = {};
  context.uc_stack.ss_sp = fiber.stack.get();
  context.uc_stack.ss_size = STACK_BYTES;
  makecontext(&context, fiber_main, 0);
  setcontext(&context);
}

__attribute__((noinline)) void resume(unsigned thread) {
  threadIdx.x = thread;
  if (__builtin_setjmp(scheduler)) return;
  if (fibers[threadIdx.x].stack) jump_to(fibers[threadIdx.x].jump);
  start(fibers[threadIdx.x]);
}

bool all_wait_at(int barrier, unsigned first, unsigned count) {
  for (unsigned i = first; i < first + count; ++i) {
    if (fibers[i].waits_at != barrier) return false;
  }
  return true;
}

// Each warp runs as far as it can before the next starts. False if the threads' barriers diverge.
bool run_block(bool reverse) {
  const unsigned warps = blockDim.x / WARP_SIZE;
  do {
    for (unsigned turn = 0; turn < warps; ++turn) {
      const unsigned warp = reverse ? warps - 1 - turn : turn;
      do {
        for (unsigned i = 0; i < WARP_SIZE; ++i) {
          resume(warp * WARP_SIZE + (reverse ? WARP_SIZE - 1 - i : i));
        }
      } while (all_wait_at(warp, warp * WARP_SIZE, WARP_SIZE));
    }
  } while (all_wait_at(WHOLE_BLOCK, 0, blockDim.x));
  return all_wait_at(FINISHED, 0, blockDim.x);
}

bool run_grid(const std::function<void()>& kernel, bool reverse) {
  current_kernel = &kernel;
  for (unsigned block = 0; block < gridDim.x; ++block) {
    blockIdx.x = reverse ? gridDim.x - 1 - block : block;
    if (!run_block(reverse)) {
      for (Fiber& fiber : fibers) fiber.stack.reset();
      return false;
    }
  }
  return true;
}

#endif

inline void __syncthreads() { wait_at(WHOLE_BLOCK); }

inline void __syncwarp() { wait_at(threadIdx.x / WARP_SIZE); }

inline int atomicAdd(int* target, int value) {
  return __atomic_fetch_add(target, value, __ATOMIC_RELAXED);
}

inline int __syncthreads_or(int predicate) {
  static int votes[MAX_THREADS];
  votes[threadIdx.x] = predicate;
  __syncthreads();
  int any = 0;
  for (unsigned i = 0; i < blockDim.x; ++i) any |= votes[i];
  __syncthreads();
  return any;
}

template <class T>
T __shfl_xor_sync(unsigned, T value, int mask) {
  static T offered[MAX_THREADS];
  offered[threadIdx.x] = value;
  wait_at(threadIdx.x / WARP_SIZE);
  value = offered[threadIdx.x ^ mask];
  wait_at(threadIdx.x / WARP_SIZE);
  return value;
}

template <class T>
T __shfl_sync(unsigned mask, T value, int lane) {
  return __shfl_xor_sync(mask, value, (threadIdx.x ^ lane) % WARP_SIZE);
}

// A parameter's NumPy type, with a star for a pointer.
template <class T>
std::string type_name() {
  if constexpr (std::is_pointer_v<T>) {
    return type_name<std::remove_const_t<std::remove_pointer_t<T>>>() + "*";
  } else if constexpr (std::is_same_v<T, bool>) {
    return "bool";
  } else {
    const char* kind = std::is_class_v<T>            ? "complex"
                       : std::is_floating_point_v<T> ? "float"
                       : std::is_signed_v<T>         ? "int"
                                                     : "uint";
    return kind + std::to_string(8 * sizeof(T));
  }
}

template <class... Parameters>
std::string signature(void (*)(Parameters...)) {
  return ((type_name<Parameters>() + " ") + ...);
}

template <class... Parameters, size_t... Position>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Position...>) {
  kernel(*static_cast<Parameters*>(arguments[Position])...);
}

using Launch = int (*)(int grid, int block, void** arguments, int reverse, void* twin, int is_twin);

template <class... Parameters>
bool launch(void (*kernel)(Parameters...), int grid, int block, void** arguments, bool reverse,
            void* twin, bool is_twin) {
  gridDim.x = grid, blockDim.x = block;
  first_block = is_twin, block_step = twin || is_twin ? 2 : 1;
  std::thread other;
  if (twin) other = std::thread(Launch(twin), grid, block, arguments, reverse, nullptr, 1);
  const auto run = [&] { call(kernel, arguments, std::index_sequence_for<Parameters...>{}); };
  const bool is_done = run_grid(run, reverse);
  if (twin) other.join();
  return is_done;
}

}  // namespace

#define EXPORT(kernel)                                                                 \
  extern "C" const char* signature_of_##kernel() {                                     \
    static const std::string text = signature(kernel);                                 \
    return text.c_str();                                                               \
  }                                                                                    \
  extern "C" int launch_##kernel(int grid, int block, void** arguments, int reverse,   \
                                 void* twin, int is_twin) {                            \
    return launch(kernel, grid, block, arguments, reverse, twin, is_twin);                            \
  }
