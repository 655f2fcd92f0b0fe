// The list of survivors that a thread block keeps in shared memory.
#pragma once

#include "block.cuh"
#include "screen.cuh"

namespace schurcast {

// Their order varies, but which of them are kept does not.
struct SurvivorList {
  Survivor items[MAX_SURVIVORS];
  int count;
  float assured;  // a power that `top` peaks surely reach

  __device__ void clear() {
    __syncthreads();
    if (threadIdx.x == 0) {
      count = 0;
      assured = 0;
    }
    __syncthreads();
  }

  __device__ void add(Survivor survivor) {
    const int slot = atomicAdd(&count, 1);
    if (slot < MAX_SURVIVORS) items[slot] = survivor;
  }

  // Raises `assured` and drops what falls behind it. False if the list has overflowed.
  __device__ bool prune(int top) {
    constexpr int PER_THREAD = (MAX_SURVIVORS + BLOCK - 1) / BLOCK;
    __syncthreads();
    const int total = count;
    __syncthreads();
    if (total > MAX_SURVIVORS) return false;
    Survivor mine[PER_THREAD];
    SC_UNROLL
    for (int k = 0; k < PER_THREAD; ++k) {
      const int slot = k * BLOCK + threadIdx.x;
      mine[k] = slot < total ? items[slot] : Survivor{0.0f, 0.0f, 0};
      if (mine[k].assured == 0) continue;
      // The top-th highest of the assured powers is the new level.
      int rank = 0;
      for (int j = 0; j < total; ++j) {
        rank +=
            items[j].assured > mine[k].assured || (items[j].assured == mine[k].assured && j < slot);
      }
      if (rank == top - 1) assured = mine[k].assured;
    }
    if (threadIdx.x == 0) count = 0;
    __syncthreads();
    SC_UNROLL
    for (int k = 0; k < PER_THREAD; ++k) {
      if (mine[k].ceiling > assured) add(mine[k]);
    }
    __syncthreads();
    return true;
  }
};

}  // namespace schurcast
