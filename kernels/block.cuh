// Reductions over a warp and a block, always in the same order so that results repeat.
// Every kernel is launched with BLOCK threads in x, and strides over its work.
#pragma once

#include "peaks.cuh"

// A file may ask that this many of its blocks fit on a multiprocessor, which caps their registers:
// at 128 for 4 blocks, and at 64 for 8. With 1, the compiler takes more where it would spill.
#ifndef SC_RESIDENT_BLOCKS
#define SC_RESIDENT_BLOCKS 1
#endif
#define SC_KERNEL extern "C" __global__ void __launch_bounds__(schurcast::BLOCK, SC_RESIDENT_BLOCKS)

namespace schurcast {

constexpr int WARPS = BLOCK / WARP;
constexpr unsigned ALL_LANES = 0xffffffffu;

__device__ inline Index thread_in_grid() { return Index(blockIdx.x) * BLOCK + threadIdx.x; }
__device__ inline Index threads_in_grid() { return Index(gridDim.x) * BLOCK; }

// The first index in [0, length) whose key is not below the target.
template <class Keys>
__device__ inline Index lower_bound(Keys key, Index length, Index target) {
  Index first = 0;
  while (first < length) {
    const Index middle = (first + length) / 2;
    if (key(middle) < target) {
      first = middle + 1;
    } else {
      length = middle;
    }
  }
  return first;
}

__device__ inline double warp_sum(double value) {
  for (int mask = WARP / 2; mask > 0; mask /= 2) value += __shfl_xor_sync(ALL_LANES, value, mask);
  return value;
}

// Every thread gets the result, here and in block_best.
__device__ inline double block_sum(double value) {
  __shared__ double partial[WARPS];
  value = warp_sum(value);
  if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
  __syncthreads();
  double total = 0;
  for (int warp = 0; warp < WARPS; ++warp) total += partial[warp];
  __syncthreads();
  return total;
}

__device__ inline Peak block_best(Peak best) {
  __shared__ Peak partial[WARPS];
  for (int mask = WARP / 2; mask > 0; mask /= 2) {
    const Peak other{__shfl_xor_sync(ALL_LANES, best.power, mask),
                     __shfl_xor_sync(ALL_LANES, best.bin, mask)};
    if (outranks(other, best)) best = other;
  }
  if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = best;
  __syncthreads();
  for (int warp = 0; warp < WARPS; ++warp) {
    if (outranks(partial[warp], best)) best = partial[warp];
  }
  __syncthreads();
  return best;
}

}  // namespace schurcast
