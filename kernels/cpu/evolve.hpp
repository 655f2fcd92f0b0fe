// The skeleton method on the CPU: an individual a SIMD lane, and a trial a task.
#pragma once

#include "../skeleton.cuh"
#include "parallel.hpp"
#include "simd.hpp"

namespace schurcast {

// corrections (count, genes) -> fitness (count,)
template <int Size>
void fitness_of_size(const double* sequence, const double* weights, int run_time_genes,
                     double penalty, const double* corrections, Index count, double* fitness) {
  const int genes = Size ? 2 * Size - 1 : run_time_genes;
  for (Index first = 0; first < count; first += LANES) {
    const double* own[LANES];
    for (int i = 0; i < LANES; ++i) own[i] = corrections + std::min(first + i, count - 1) * genes;
    Vector lanes[2 * MAX_MINOR];
    for (int k = 0; k < genes; ++k) {
      Vector gathered{};
      SC_UNROLL
      for (int i = 0; i < LANES; ++i) set_lane(gathered, i, own[i][k]);
      lanes[k] = gathered;
    }
    const auto gene = [&](int k) { return lanes[k]; };
    const auto any = [](Vector flags) { return any_above(flags, 0.0); };
    Lanes::store(fitness, first, count,
                 skeleton_fitness<Size, Vector>(gene, sequence, weights, genes, penalty, any));
  }
}

inline auto fitness_function(int genes) {
  return genes == 15 ? fitness_of_size<8> : genes == 11 ? fitness_of_size<6> : fitness_of_size<0>;
}

// sequences (series, genes); corrections (series, count, genes); fitness (series, count)
inline void population_fitness(const double* sequences, Index series, const double* weights,
                               int genes, double penalty, const double* corrections, Index count,
                               double* fitness, int threads) {
  constexpr Index PIECE = 4096;
  const Index pieces = (count + PIECE - 1) / PIECE;
  run_tasks(series * pieces, series * count > PIECE ? threads : 1, [&](Index task) {
    const Index first = task % pieces * PIECE, at = task / pieces * count + first;
    fitness_function(genes)(sequences + task / pieces * genes, weights, genes, penalty,
                            corrections + at * genes, std::min(PIECE, count - first), fitness + at);
  });
}

// A gene a lane, here and in breed. What overhangs an individual is overwritten by the next one.
SC_INLINE void draw_genes(const Key* keys, int size, int genes, double* draws) {
  for (int i = 0; i < size; ++i) {
    for (int k = 0; k < genes; k += LANES) {
      const Vector draw = to_unit(to_vector(random_bits(keys[i], lane_numbers() + unsigned(k))));
      std::memcpy(draws + i * genes + k, &draw, sizeof draw);
    }
  }
}

SC_INLINE void breed(const GeneticSettings& rules, const Mating& mating, const double* draws,
                     int genes, const double* own, const double* mate, double* child) {
  Vector index = to_vector(lane_numbers());
  for (int k = 0; k < genes; k += LANES, index += double(LANES)) {
    const Vector gene = mating.gene(rules, index, load(draws + k), load(own + k), load(mate + k));
    std::memcpy(child + k, &gene, sizeof gene);
  }
}

inline void run_trial(const double* sequence, const double* weights, int genes,
                      const GeneticSettings rules, Index trial, double* best) {
  const int size = int(rules.population);
  std::vector<double> parents(size * genes + LANES), children(parents), draws(parents);
  std::vector<double> totals(size);
  double best_fitness = -1;
  for (int i = 0; i < size; ++i) {
    const Key key = derive(generation_key(rules, trial, 0), i);
    for (int k = 0; k < genes; ++k) parents[i * genes + k] = random_gene(rules, uniform(key, k));
  }
  for (Index generation = 1;; ++generation) {
    fitness_function(genes)(sequence, weights, genes, rules.penalty, parents.data(), size,
                            totals.data());
    const Index fittest = std::max_element(totals.begin(), totals.end()) - totals.begin();
    if (totals[fittest] > best_fitness) {
      best_fitness = totals[fittest];
      std::copy_n(parents.data() + fittest * genes, genes, best);
    }
    if (generation > rules.generations) return;
    for (int i = 1; i < size; ++i) totals[i] += totals[i - 1];
    const Key shared = generation_key(rules, trial, generation);
    Key keys[MAX_POPULATION];
    double targets[MAX_POPULATION];
    int chosen[MAX_POPULATION];
    for (int i = 0; i < size; ++i) keys[i] = derive(shared, i);
    choose_parents(totals.data(), size, keys, size, targets, chosen);
    draw_genes(keys, size, genes, draws.data());
    for (int pair = 0; pair < size; pair += 2) {
      const Mating mating(rules, keys[pair], genes);
      for (int i = pair; i < pair + 2; ++i) {
        breed(rules, mating, &draws[i * genes], genes, &parents[chosen[i] * genes],
              &parents[chosen[i ^ 1] * genes], &children[i * genes]);
      }
    }
    parents.swap(children);
  }
}

// best (series, trials, genes): the fittest individual that each trial met.
inline void evolve(const double* sequences, Index series, const double* weights, int genes,
                   const GeneticSettings& rules, double* best, int threads) {
  run_tasks(series * rules.trials, threads, [&](Index task) {
    run_trial(sequences + task / rules.trials * genes, weights, genes, rules, task % rules.trials,
              best + task * genes);
  });
}

}  // namespace schurcast
