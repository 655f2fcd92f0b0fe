// The teams that work on one item of a kernel, so that one text serves the CPU and CUDA:
//
//   SC_KERNEL totals(Index first, Index stop, const Index* offsets, const double* y, double* out) {
//     for (const Index s : Warp::items(first, stop)) {
//       double total = 0;
//       for (Index i = offsets[s] + Warp::rank(); i < offsets[s + 1]; i += Warp::SIZE) total +=
//       y[i]; total = Warp::sum(total); if (Warp::rank() == 0) out[s] = total;
//     }
//   }
//
// On a GPU a team is a Thread, a Warp or a Block. On the CPU each of them is one thread: see
// cpu/family.hpp. Every member must reach each sum, highest, lowest and sync.
#pragma once

#include "portable.cuh"

#ifndef SCHURCAST_MODULE
#include "block.cuh"

#define SC_DEVICE __device__ inline
#define SC_SHARED __shared__
#endif

namespace schurcast {

// first, first + step, ... below stop, for a range-based loop.
struct Items {
  Index at, stop, step;

  SC_INLINE Items begin() const { return *this; }
  SC_INLINE Items end() const { return *this; }
  SC_INLINE Index operator*() const { return at; }
  SC_INLINE void operator++() { at += step; }
  SC_INLINE bool operator!=(const Items&) const { return at < stop; }
};

#ifndef SCHURCAST_MODULE

template <int Size>
struct GpuTeam {
  static constexpr int SIZE = Size;
  static constexpr int PER_BLOCK = BLOCK / Size;

  static SC_DEVICE int rank() { return threadIdx.x % Size; }
  // The team's row of the launch's scratch memory, and of its block's shared memory.
  static SC_DEVICE Index number() { return thread_in_grid() / Size; }
  static SC_DEVICE int number_in_block() { return threadIdx.x / Size; }

  static SC_DEVICE Items items(Index first, Index stop) {
    return {first + number(), stop, threads_in_grid() / Size};
  }

  // Orders the members' reads and writes of memory.
  static SC_DEVICE void sync() {
    if constexpr (Size == WARP) __syncwarp();
    if constexpr (Size == BLOCK) __syncthreads();
  }

  // Every member gets the result.
  template <class T, class Join>
  static SC_DEVICE T reduce(T value, Join join) {
    if constexpr (Size >= WARP) {
      for (int mask = WARP / 2; mask > 0; mask /= 2) {
        value = join(value, __shfl_xor_sync(ALL_LANES, value, mask));
      }
    }
    if constexpr (Size == BLOCK) {
      __shared__ T partial[WARPS];
      if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
      __syncthreads();
      value = partial[0];
      for (int warp = 1; warp < WARPS; ++warp) value = join(value, partial[warp]);
      __syncthreads();
    }
    return value;
  }

  template <class T>
  static SC_DEVICE T sum(T value) {
    return reduce(value, [](T a, T b) { return a + b; });
  }
  template <class T>
  static SC_DEVICE T highest(T value) {
    return reduce(value, [](T a, T b) { return larger(a, b); });
  }
  template <class T>
  static SC_DEVICE T lowest(T value) {
    return reduce(value, [](T a, T b) { return smaller(a, b); });
  }

  // The team as the lanes of a loop over samples (see exact_fit.cuh). On the CPU they are SIMD.
  struct Lanes {
    using Value = double;

    static SC_DEVICE Index first() { return rank(); }
    static SC_DEVICE Index step() { return Size; }
    static SC_DEVICE double load(const double* source, Index at, Index) { return source[at]; }
    static SC_DEVICE void store(double* target, Index at, Index, double value) {
      target[at] = value;
    }
    static SC_DEVICE double sum(double value) { return GpuTeam::sum(value); }
  };
};

using Thread = GpuTeam<1>;
using Warp = GpuTeam<WARP>;
using Block = GpuTeam<BLOCK>;

#endif

}  // namespace schurcast
