// The fused scan: transform, score, repair and peak selection, one tile at a time in the cache.
#pragma once

#include "../exact_fit.cuh"
#include "../peaks.cuh"
#include "transform.hpp"

namespace schurcast {

// The bins [first, stop) of one series' grid.
struct Piece {
  Index series, first, stop;
};

struct ScanJob {
  Batch batch;
  Plan plan;
  const double* fmin;  // (series,)
  const double* df;    // (series,)
  const Index* bins;   // (series,)
  const Piece* pieces;
  Index piece_count;
  int terms;
  bool amplitude;
};

// Neighbouring blocks overlap by a bin on each side, so that a peak can be told at any bin.
class TileScanner {
 public:
  TileScanner(const ScanJob& job, int threads)
      : job_(job),
        threads_(threads),
        meshes_((job.batch.columns + 2) * job.terms * job.plan.mesh_stride()),
        scores_(job.plan.block) {}

  // Calls use(tile, scores) for every tile. Bin k of lane i in `scores` is the
  // grid's bin tile.first_bin + i * tile.lane_step + k.
  template <class Use>
  void scan(const Piece& piece, Use use) {
    const Index step = job_.plan.block - 2;
    const Series series = job_.batch.series(piece.series);
    for (Index first = piece.first; first < piece.stop; first += LANES * step) {
      const Tile tile{series.time,           series.basis, series.length, job_.fmin[piece.series],
                      job_.df[piece.series], first - 1,    step};
      transform_rows(series, tile);
      const bool unsure = score_tile();
      clear_outside(tile, std::min(job_.bins[piece.series], piece.stop + 1));
      if (unsure || job_.amplitude) repair(series, tile);
      use(tile, scores_.data());
    }
  }

 private:
  void transform_rows(const Series& series, const Tile& tile) {
    const auto mesh = [&](int column, int harmonic) {
      return meshes_.data() + sum_row(column, harmonic, job_.terms) * job_.plan.mesh_stride();
    };
    passes_.clear();
    for (int h = 1; h <= 2 * job_.terms; ++h) {
      const int columns = h <= job_.terms ? series.columns : 1;
      for (int c = 0; c < columns; ++c) {
        add_row(passes_, h, series.basis + c * series.stride, mesh(c, h));
      }
      if (h <= job_.terms) add_row(passes_, h, series.residual, mesh(series.columns, h));
    }
    run_tasks(Index(passes_.size()), threads_, [&](Index i) { passes_[i].run(job_.plan, tile); });
  }

  // Returns whether any bin is unsure.
  bool score_tile() {
    switch (job_.terms) {
      case 1: return score_bins<1>();
      case 2: return score_bins<2>();
      case 3: return score_bins<3>();
      case 4: return score_bins<4>();
      default: return score_bins<0>();
    }
  }

  template <int Terms>
  bool score_bins() {
    const Plan plan = job_.plan;
    const Index stride = plan.mesh_stride();
    const int terms = job_.terms, columns = job_.batch.columns;
    const bool amplitude = job_.amplitude;
    const Cell* meshes = meshes_.data();
    Vector* scores = scores_.data();
    Vector least{};
    for (Index j = 0; j < plan.block; ++j) {
      const Cell* cell = meshes + plan.cells[j];
      const double correction = plan.correction[j];
      const auto sums = [&](int row) { return cell[row * stride] * correction; };
      const Score<Vector> score = score_candidate<Terms, Vector>(sums, terms, columns);
      least = smaller(least, score.power);
      Vector value = score.power;
      if (amplitude) value = score.power < 0.0 ? score.power : score.squared_amplitude;
      scores[plan.bins[j]] = value;
    }
    return any_above(-least, 0.0);
  }

  void clear_outside(const Tile& tile, Index stop) {
    if (tile.first_bin < 0) set_lane(scores_.data()[0], 0, OUTSIDE);
    for (int i = 0; i < LANES; ++i) {
      const Index inside = std::max<Index>(0, stop - tile.first_bin - i * tile.lane_step);
      for (Index k = inside; k < job_.plan.block; ++k) set_lane(scores_.data()[k], i, OUTSIDE);
    }
  }

  // Refits the unsure bins, and turns squared amplitudes into amplitudes.
  void repair(const Series& series, const Tile& tile) {
    for (Index k = 0; k < job_.plan.block; ++k) {
      Vector& scores = scores_.data()[k];
      if (!job_.amplitude && !any_above(-scores, 0.0)) continue;
      for (int i = 0; i < LANES; ++i) {
        Score<double> score{lane(scores, i), lane(scores, i)};
        if (score.power < 0) {
          work_.resize(2 * job_.terms * series.length);
          const Index bin = tile.first_bin + i * tile.lane_step + k;
          score = exact_fit(Lanes{}, series, tile.fmin + double(bin) * tile.df, job_.terms,
                            work_.data());
        }
        set_lane(scores, i, reported(score, job_.amplitude));
      }
    }
  }

  const ScanJob& job_;
  int threads_;
  Scratch<Cell> meshes_;
  Scratch<Vector> scores_;
  std::vector<Pass> passes_;
  std::vector<double> work_;
};

// Threads that find no piece of their own share the transforms of a tile.
template <class Visit>
void scan_pieces(const ScanJob& job, int threads, Visit visit) {
  const int threads_per_piece =
      int(std::max<Index>(1, threads / std::max<Index>(1, job.piece_count)));
  run_workers(job.piece_count, threads, [&] {
    return
        [&, scanner = TileScanner(job, threads_per_piece)](Index i) mutable { visit(scanner, i); };
  });
}

// spectrum: (bins,) of a batch of one series.
inline void grid_power(const ScanJob& job, double* spectrum, int threads) {
  scan_pieces(job, threads, [&](TileScanner& scanner, Index index) {
    const Piece piece = job.pieces[index];
    scanner.scan(piece, [&](const Tile& tile, const Vector* scores) {
      for (int i = 0; i < LANES; ++i) {
        const Index first = tile.first_bin + 1 + i * tile.lane_step;
        const Index count = std::min(tile.lane_step, piece.stop - first);
        for (Index k = 0; k < count; ++k) spectrum[first + k] = lane(scores[k + 1], i);
      }
    });
  });
}

// powers, bins: (pieces, keep), best first.
inline void grid_peaks(const ScanJob& job, Index keep, double* powers, Index* bins, int threads) {
  scan_pieces(job, threads, [&](TileScanner& scanner, Index index) {
    const Piece piece = job.pieces[index];
    std::vector<Peak> best(keep, Peak{0.0, -1});
    scanner.scan(piece, [&](const Tile& tile, const Vector* scores) {
      for (Index k = 1; k <= tile.lane_step; ++k) {
        if (!any_above(scores[k], best[keep - 1].power)) continue;
        for (int i = 0; i < LANES; ++i) {
          const Peak peak{lane(scores[k], i), tile.first_bin + i * tile.lane_step + k};
          if (peak.bin >= piece.stop || !outranks(peak, best[keep - 1])) continue;
          if (!is_peak(lane(scores[k - 1], i), peak.power, lane(scores[k + 1], i))) continue;
          Index place = keep - 1;
          for (; place > 0 && outranks(peak, best[place - 1]); --place) {
            best[place] = best[place - 1];
          }
          best[place] = peak;
        }
      }
    });
    for (size_t i = 0; i < best.size(); ++i) {
      powers[index * best.size() + i] = best[i].power;
      bins[index * best.size() + i] = best[i].bin;
    }
  });
}

}  // namespace schurcast
