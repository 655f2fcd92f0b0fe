// Trigonometric sums on a regular grid. A tile is LANES neighbouring blocks of frequencies: they
// spread with the same weights to the same cells, and differ only in each sample's phase.
#pragma once

#include "../spreading.cuh"
#include "fft.hpp"
#include "parallel.hpp"

namespace schurcast {

struct Plan {
  Index size, block;         // mesh cells, and frequencies that one FFT yields
  const double* polynomial;  // (SPREAD_COEFFICIENTS, SPREAD_WIDTH)
  const Twiddle* twiddles;   // (2 * size,)
  const int* cells;          // (block,): the FFT outputs that are used, ascending
  const int* bins;           // (block,): the place of each in its block
  const double* correction;  // (block,): in the same order

  Index mesh_stride() const { return size + SPREAD_WIDTH; }
};

struct Tile {
  const double* time;
  const double* weight;
  Index length;
  double fmin, df;
  Index first_bin, lane_step;
};

struct alignas(64) Weights {
  double cell[SPREAD_WIDTH];
};

// The weights of samples first, first + 1, ..., of which as many are taken as fill the chains.
constexpr int WEIGHED_TOGETHER = std::max(1, CHAINS* LANES / SPREAD_WIDTH);

SC_INLINE void fill_weights(const Plan& plan, const double* fractions, Weights* weights) {
  for (int first = 0; first < SPREAD_WIDTH; first += CHAINS * LANES) {
    const auto sample = [](int c) { return c * LANES / SPREAD_WIDTH; };
    const auto cell = [&](int c) { return (first + c * LANES) % SPREAD_WIDTH; };
    const auto coefficient = [&](int power) {
      Chains value;
      SC_UNROLL
      for (int c = 0; c < CHAINS; ++c) {
        value.part[c] = load(plan.polynomial + power * SPREAD_WIDTH + cell(c));
      }
      return value;
    };
    Chains fraction;
    SC_UNROLL
    for (int c = 0; c < CHAINS; ++c) fraction.part[c] = splat<Vector>(fractions[sample(c)]);
    const Chains weight = spread_weight(coefficient, fraction);
    SC_UNROLL
    for (int c = 0; c < CHAINS; ++c) {
      std::memcpy(weights[sample(c)].cell + cell(c), &weight.part[c], sizeof(Vector));
    }
  }
}

// Adds samples that reach the same cells, which meanwhile stay in registers.
SC_INLINE void add_to_cells(Cell* cells, const Cell* values, const Weights* weights, int count) {
  constexpr int HELD = 4;
  SC_UNROLL
  for (int first = 0; first < SPREAD_WIDTH; first += HELD) {
    Cell held[HELD];
    SC_UNROLL
    for (int j = 0; j < HELD; ++j) held[j] = {cells[first + j].re, cells[first + j].im};
    int i = 0;
    do {
      SC_UNROLL
      for (int j = 0; j < HELD; ++j) held[j] = held[j] + values[i] * weights[i].cell[first + j];
    } while (++i < count);
    SC_UNROLL
    for (int j = 0; j < HELD; ++j) {
      cells[first + j].re = held[j].re, cells[first + j].im = held[j].im;
    }
  }
}

// meshes[r] = the sums of weight * rows[r] * exp(2 pi i harmonic f t), before the correction.
template <int Rows>
void transform(const Plan& plan, const Tile& tile, int harmonic, const double* const* rows,
               Cell* const* meshes) {
  Vector centre{};
  for (int i = 0; i < LANES; ++i) {
    const Index bin = tile.first_bin + i * tile.lane_step + plan.block / 2;
    set_lane(centre, i, tile.fmin + double(bin) * tile.df);
  }
  for (int r = 0; r < Rows; ++r) std::memset(meshes[r], 0, plan.mesh_stride() * sizeof(Cell));

  constexpr int RUN = 64;
  for (Index first = 0; first < tile.length; first += RUN) {
    const int count = int(std::min<Index>(RUN, tile.length - first));
    const double* time = tile.time + first;
    Cell shifts[RUN], values[RUN];
    Weights weights[RUN];
    double fractions[RUN] = {};
    Index starts[RUN];
    int group_ends[RUN], groups = 0;
    fill_phasors(shifts, count,
                 [&](Index i) { return harmonic_turns(centre * time[i], harmonic); });
    for (int i = 0; i < count; ++i) {
      const double x = harmonic_turns(tile.df * time[i], harmonic) * double(plan.size);
      const double cell = nearest_integer(x - 0.5);
      starts[i] = (Index(cell) - SPREAD_BEFORE) & (plan.size - 1);
      fractions[i] = x - cell;
    }
    for (int i = 0; i < count; i += WEIGHED_TOGETHER) {
      fill_weights(plan, fractions + i, weights + i);
    }
    for (int i = 0; i < count; ++i) {
      group_ends[groups] = i + 1;
      groups += i + 1 == count || starts[i + 1] != starts[i];
    }
    for (int r = 0; r < Rows; ++r) {
      for (int i = 0; i < count; ++i) {
        values[i] = shifts[i] * (tile.weight[first + i] * rows[r][first + i]);
      }
      for (int group = 0, i = 0; group < groups; i = group_ends[group++]) {
        add_to_cells(meshes[r] + starts[i], values + i, weights + i, group_ends[group] - i);
      }
    }
  }
  for (int r = 0; r < Rows; ++r) {
    for (int j = 0; j < SPREAD_WIDTH; ++j) meshes[r][j] = meshes[r][j] + meshes[r][plan.size + j];
    fft(meshes[r], plan.size, plan.twiddles);
  }
}

// A few rows that share a harmonic, and so their weights and phases.
struct Pass {
  static constexpr int MOST = 3;

  int harmonic, count;
  const double* rows[MOST];
  Cell* meshes[MOST];

  void run(const Plan& plan, const Tile& tile) const {
    const auto function = count == 3 ? transform<3> : count == 2 ? transform<2> : transform<1>;
    function(plan, tile, harmonic, rows, meshes);
  }
};

inline void add_row(std::vector<Pass>& passes, int harmonic, const double* row, Cell* mesh) {
  if (passes.empty() || passes.back().harmonic != harmonic || passes.back().count == Pass::MOST) {
    passes.push_back({harmonic, 0, {}, {}});
  }
  Pass& pass = passes.back();
  pass.rows[pass.count] = row;
  pass.meshes[pass.count++] = mesh;
}

// sums (row_count, bins) = sum(weight * rows * exp(2 pi i harmonic (fmin + bin * df) t))
inline void grid_sums(const Plan& plan, Tile whole, const double* rows, Index row_count,
                      int harmonic, Index bins, Complex<double>* sums, int threads) {
  const Index tiles = (bins + LANES * plan.block - 1) / (LANES * plan.block);
  const Index step = (bins + tiles * LANES - 1) / std::max<Index>(1, tiles * LANES);  // even shares
  std::vector<int> place(plan.block);
  for (Index j = 0; j < plan.block; ++j) place[plan.bins[j]] = int(j);
  const Index together = tiles < threads ? 1 + (row_count > threads) : Pass::MOST;
  run_workers(tiles * ((row_count + together - 1) / together), threads, [&] {
    return [&, scratch = Scratch<Cell>(together * plan.mesh_stride())](Index task) {
      Tile tile = whole;
      tile.first_bin = task % tiles * LANES * step;
      tile.lane_step = step;
      const Index first_row = task / tiles * together;
      Pass pass{harmonic, int(std::min(together, row_count - first_row)), {}, {}};
      for (int r = 0; r < pass.count; ++r) {
        pass.rows[r] = rows + (first_row + r) * tile.length;
        pass.meshes[r] = scratch.data() + r * plan.mesh_stride();
      }
      pass.run(plan, tile);
      for (int r = 0; r < pass.count; ++r) {
        Complex<double>* target = sums + (first_row + r) * bins;
        for (Index k = 0; k < std::min(step, bins - tile.first_bin); ++k) {
          // Bit-reversed cells defeat the processor's own prefetching.
          prefetch(pass.meshes[r] + plan.cells[place[std::min(k + 12, plan.block - 1)]]);
          const Cell sum = pass.meshes[r][plan.cells[place[k]]] * plan.correction[place[k]];
          for (int i = 0; i < LANES; ++i) {
            const Index bin = tile.first_bin + i * step + k;
            if (bin < bins) target[bin] = {lane(sum.re, i), lane(sum.im, i)};
          }
        }
      }
    };
  });
}

}  // namespace schurcast
