// The skeleton method: an individual a thread, and a trial a block.
#include "block.cuh"
#include "skeleton.cuh"

using namespace schurcast;

template <int Size, class Gene>
__device__ inline double fitness_of_one(Gene gene, const double* sequence, const double* weights,
                                        int genes, double penalty) {
  const auto any = [](double flag) { return flag > 0.0; };
  return skeleton_fitness<Size, double>(gene, sequence, weights, genes, penalty, any);
}

// sequences (series, genes); corrections (series, count, genes); fitness (series, count)
template <int Size>
__device__ inline void fitness_of_all(const double* sequences, Index series, const double* weights,
                                      int genes, double penalty, const double* corrections,
                                      Index count, double* fitness) {
  for (Index i = thread_in_grid(); i < series * count; i += threads_in_grid()) {
    const auto gene = [&](int k) { return corrections[i * genes + k]; };
    const double* sequence = sequences + i / count * genes;
    fitness[i] = fitness_of_one<Size>(gene, sequence, weights, genes, penalty);
  }
}

// work (thread blocks, 2, genes, population), so that a warp reads neighbouring individuals.
// best (series, trials, genes): the fittest individual that each trial met.
template <int Size>
__device__ inline void run_trials(const double* sequences, Index series, const double* weights,
                                  int genes, const GeneticSettings& rules, double* work,
                                  double* best) {
  __shared__ double totals[MAX_POPULATION];
  const int size = int(rules.population);
  for (Index task = blockIdx.x; task < series * rules.trials; task += gridDim.x) {
    const Index trial = task % rules.trials;
    const double* sequence = sequences + task / rules.trials * genes;
    double* population = work + Index(blockIdx.x) * 2 * genes * size;
    double* parents = population + genes * size;
    double best_fitness = -1;
    for (Index generation = 0; generation <= rules.generations; ++generation) {
      const Key shared = generation_key(rules, trial, generation);
      for (int i = threadIdx.x; i < size; i += BLOCK) {
        const Key key = derive(shared, i);
        if (generation == 0) {
          for (int k = 0; k < genes; ++k) {
            population[k * size + i] = random_gene(rules, uniform(key, k));
          }
          continue;
        }
        const Mating mating(rules, derive(shared, i & ~1), genes);
        const Key couple[2] = {key, derive(shared, i ^ 1)};
        double targets[2];
        int chosen[2];
        choose_parents(totals, size, couple, 2, targets, chosen);
        const double *parent = parents + chosen[0], *mate = parents + chosen[1];
        for (int k = 0; k < genes; ++k) {
          population[k * size + i] =
              mating.gene<double>(rules, k, uniform(key, k), parent[k * size], mate[k * size]);
        }
      }
      __syncthreads();
      Peak fittest{-1.0, 0};
      for (int i = threadIdx.x; i < size; i += BLOCK) {
        const auto gene = [&](int k) { return population[k * size + i]; };
        totals[i] = fitness_of_one<Size>(gene, sequence, weights, genes, rules.penalty);
        if (totals[i] > fittest.power) fittest = {totals[i], i};
      }
      fittest = block_best(fittest);
      if (fittest.power > best_fitness) {
        best_fitness = fittest.power;
        for (int k = threadIdx.x; k < genes; k += BLOCK) {
          best[task * genes + k] = population[k * size + fittest.bin];
        }
      }
      // In the CPU's order, so that both spin the same roulette.
      if (threadIdx.x == 0) {
        for (int i = 1; i < size; ++i) totals[i] += totals[i - 1];
      }
      __syncthreads();
      double* const bred = population;
      population = parents;
      parents = bred;
    }
  }
}

// The paper's 8 x 8 minor stays in registers; size 0 takes any.
#define SC_FITNESS_KERNEL(Size)                                                                    \
  SC_KERNEL fitness_##Size(const double* sequences, Index series, const double* weights,           \
                           Index genes, double penalty, const double* corrections, Index count,    \
                           double* fitness) {                                                      \
    fitness_of_all<Size>(sequences, series, weights, genes, penalty, corrections, count, fitness); \
  }
#define SC_EVOLVE_KERNEL(Size)                                                            \
  SC_KERNEL evolve_##Size(const double* sequences, Index series, const double* weights,   \
                          Index genes, Index trials, Index population, Index generations, \
                          Index seed, double penalty, double bound, double crossover,     \
                          double mutation, double beta, double* work, double* best) {     \
    const GeneticSettings rules{trials, population, generations, seed, penalty,           \
                                bound,  crossover,  mutation,    beta};                   \
    run_trials<Size>(sequences, series, weights, genes, rules, work, best);               \
  }
SC_FITNESS_KERNEL(0)
SC_EVOLVE_KERNEL(0)
SC_FITNESS_KERNEL(8)
SC_EVOLVE_KERNEL(8)
static_assert(USUAL_MINOR == 8, "the kernels' names hold the size");
