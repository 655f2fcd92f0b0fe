// The fitness and the genetic operators of the skeleton method (Ragulskis et al. 2011).
// Random numbers are hashes of counters, so a trial's result does not depend on who runs it.
#pragma once

#include "portable.cuh"

namespace schurcast {

constexpr double MAX_GROWTH = 1e5;  // keeps a determinant good to about 1e-9

template <class V>
SC_INLINE V magnitude(V x) {
  return larger(x, -x);
}

// |det| of the Hankel matrix of value(0 .. 2 size - 2). Each row in turn is eliminated against the
// triangle of those before it, with pairwise pivoting by selects. That works across SIMD lanes, and
// needs half the stack of the whole matrix. Size 0 is a run-time size.
template <int Size, class V, class Value>
SC_INLINE V hankel_determinant(Value value, int run_time_size) {
  constexpr int CAPACITY = Size ? Size : MAX_MINOR;
  const int size = Size ? Size : run_time_size;
  V triangle[CAPACITY * (CAPACITY + 1) / 2], row[CAPACITY];
  const auto upper = [&](int k, int j) -> V& { return triangle[j * (j + 1) / 2 + k]; };
  SC_UNROLL
  for (int i = 0; i < size; ++i) {
    SC_UNROLL
    for (int j = 0; j < size; ++j) row[j] = value(i + j);
    SC_UNROLL
    for (int k = 0; k < i; ++k) {
      const auto is_larger = row[k] * row[k] > upper(k, k) * upper(k, k);
      const V pivot = is_larger ? row[k] : upper(k, k);
      const V factor = (is_larger ? upper(k, k) : row[k]) / (pivot == 0.0 ? splat<V>(1.0) : pivot);
      SC_UNROLL
      for (int j = k; j < size; ++j) {
        const V kept = is_larger ? row[j] : upper(k, j);
        row[j] = (is_larger ? upper(k, j) : row[j]) - factor * kept;
        upper(k, j) = kept;
      }
    }
    SC_UNROLL
    for (int j = i; j < size; ++j) upper(i, j) = row[j];
  }
  V product = splat<V>(1.0);
  SC_UNROLL
  for (int k = 0; k < size; ++k) product *= upper(k, k);
  return magnitude(product);
}

// The same in O(size^2), by Chebyshev's recurrence for the rows of the triangular factor:
// row[k + 1][l] = row[k][l + 1] - alpha row[k][l] - beta row[k - 1][l]. It cannot pivot, and
// `growth` says by what factor that may have raised its rounding error.
template <int Size, class V, class Value>
SC_INLINE V unpivoted_determinant(Value value, int run_time_size, V& growth) {
  constexpr int CAPACITY = 2 * (Size ? Size : MAX_MINOR);
  const int size = Size ? Size : run_time_size, last = 2 * size - 2;
  V rows[2][CAPACITY];
  SC_UNROLL
  for (int l = 0; l <= last; ++l) rows[0][l] = value(l), rows[1][l] = V{};
  V product = rows[0][0], earlier_inverse{}, earlier_ratio{};
  growth = V{};
  SC_UNROLL
  for (int k = 0; k + 1 < size; ++k) {
    V *row = rows[k % 2], *other = rows[1 - k % 2];
    const V inverse = 1.0 / row[k], ratio = row[k + 1] * inverse;
    const V alpha = ratio - earlier_ratio, beta = row[k] * earlier_inverse;
    SC_UNROLL
    for (int l = k + 1; l < last - k; ++l) other[l] = row[l + 1] - beta * other[l] - alpha * row[l];
    product *= other[k + 1];
    growth += alpha * alpha + magnitude(beta);
    earlier_inverse = inverse, earlier_ratio = ratio;
  }
  return magnitude(product);
}

// Equation 18: 1 / (penalty |det H(x - e)| + sum(weights |e|)) for corrections e = gene(k).
// any(x) says whether x is positive in some lane.
template <int Size, class V, class Gene, class Any>
SC_INLINE V skeleton_fitness(Gene gene, const double* sequence, const double* weights,
                             int run_time_genes, double penalty, Any any) {
  const int genes = Size ? 2 * Size - 1 : run_time_genes;
  V cost = splat<V>(1e-300), growth;
  SC_UNROLL
  for (int k = 0; k < genes; ++k) cost += weights[k] * magnitude(gene(k));
  const auto corrected = [&](int k) { return sequence[k] - gene(k); };
  V determinant = unpivoted_determinant<Size, V>(corrected, genes / 2 + 1, growth);
  const V is_doubtful = growth < MAX_GROWTH ? V{} : splat<V>(1.0);
  if (any(is_doubtful)) {
    const V pivoted = hankel_determinant<Size, V>(corrected, genes / 2 + 1);
    determinant = is_doubtful > 0.0 ? pivoted : determinant;
  }
  return 1.0 / (cost + penalty * determinant);
}

struct GeneticSettings {
  Index trials, population, generations, seed;
  double penalty, bound, crossover, mutation, beta;
};

using Key = unsigned long long;

// The finaliser of SplitMix64, over a key and a counter.
SC_INLINE Key derive(Key key, Index counter) {
  key += 0x9E3779B97F4A7C15ull * Key(counter + 1);
  key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9ull;
  key = (key ^ (key >> 27)) * 0x94D049BB133111EBull;
  return key ^ (key >> 31);
}

// 31 random bits for each draw. Only 32-bit operations, which SIMD lanes have.
template <class Bits>
SC_INLINE Bits random_bits(Key key, Bits draw) {
  Bits bits = unsigned(key) + 0x9E3779B9u * draw;
  bits = (bits ^ (bits >> 16) ^ unsigned(key >> 32)) * 0x7FEB352Du;
  bits = (bits ^ (bits >> 15)) * 0x846CA68Bu;
  return (bits ^ (bits >> 16)) >> 1;
}

// In (0, 1).
template <class V>
SC_INLINE V to_unit(V bits) {
  return (bits + 0.5) * (1.0 / 2147483648.0);
}

SC_INLINE double uniform(Key key, int draw) {
  return to_unit<double>(int(random_bits(key, unsigned(draw))));
}

SC_INLINE Key generation_key(const GeneticSettings& rules, Index trial, Index generation) {
  return derive(derive(Key(rules.seed), trial), generation);
}

template <class V>
SC_INLINE V random_gene(const GeneticSettings& rules, V draw) {
  return rules.bound * (2.0 * draw - 1.0);
}

// Roulette: the first individual whose running total of fitness is above the draw's share.
// The bisections of `count` individuals run in lockstep, which hides the latency of each.
SC_INLINE void choose_parents(const double* totals, int population, const Key* individuals,
                              int count, double* targets, int* parents) {
  for (int i = 0; i < count; ++i) {
    targets[i] = uniform(individuals[i], -1) * totals[population - 1];
    parents[i] = 0;
  }
  for (int length = population; length > 1; length -= length / 2) {
    for (int i = 0; i < count; ++i) {
      parents[i] += (totals[parents[i] + length / 2 - 1] <= targets[i]) * (length / 2);
    }
  }
}

// Beta-crossover (equation 25) and mutation. `pair` is the key of the couple's first individual.
struct Mating {
  double point;
  double before, after;  // the parent parent's share of a gene

  SC_INLINE Mating(const GeneticSettings& rules, Key pair, int genes) {
    const double crosses = uniform(pair, -2) < rules.crossover, far = 1 / (rules.beta + 1);
    point = 1 + int(uniform(pair, -3) * (genes - 1));
    before = 1 - crosses * far;
    after = 1 - crosses * (1 - far);
  }

  // Gene k of a child. A draw below the mutation rate is still uniform, and gives the new gene too.
  template <class V>
  SC_INLINE V gene(const GeneticSettings& rules, V k, V draw, V parent, V mate) const {
    const V share = k < point ? splat<V>(before) : splat<V>(after);
    const V mutant = random_gene(rules, draw * (1 / rules.mutation));
    const V child = share * parent + (1.0 - share) * mate;
    return draw < rules.mutation ? mutant : child;
  }
};

}  // namespace schurcast
