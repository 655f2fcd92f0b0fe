// The Python face of the CPU kernels. Its one caller, backend/native.py, allocates every output.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include "direct.hpp"
#include "evolve.hpp"
#include "family.hpp"
#include "scan.hpp"
#include "survey.hpp"

namespace nb = nanobind;
using namespace schurcast;

std::vector<Kernel>& schurcast::exported_kernels() {
  static std::vector<Kernel> kernels;
  return kernels;
}

namespace {

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using Doubles = Array<const double>;
using Indices = Array<const Index>;
using Output = Array<double>;

// Complex arrays arrive as float64 views.
const Complex<double>* as_complex(const Doubles& array) {
  return reinterpret_cast<const Complex<double>*>(array.data());
}

Complex<double>* as_complex(const Output& array) {
  return reinterpret_cast<Complex<double>*>(array.data());
}

// Keeps the tables of a Plan alive.
struct Tables {
  Doubles polynomial, twiddles;
  Array<const int> cells, bins;
  Doubles correction;

  Plan plan() const {
    return {Index(twiddles.size() / 4), Index(cells.size()), polynomial.data(),
            as_complex(twiddles),       cells.data(),        bins.data(),
            correction.data()};
  }
};

struct ScreenTables {
  Array<const float> polynomial, twiddles;
  Array<const int> cells, bins;
  Array<const float> correction;

  ScreenPlan plan() const {
    return {Index(twiddles.size() / 4),
            Index(cells.size()),
            polynomial.data(),
            reinterpret_cast<const Complex<float>*>(twiddles.data()),
            cells.data(),
            bins.data(),
            correction.data()};
  }
};

Batch make_batch(const Indices& offsets, const Doubles& time, const Doubles& rows, int columns) {
  return {offsets.data(), time.data(), rows.data(), Index(time.size()), columns};
}

// How many of baseline, AVX2 and AVX-512 this processor runs.
int supported_sets() {
#if defined(__GNUC__) && defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  return __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq") ? 3 : 2;
#else
  return 1;
#endif
}

// With no `peak_bins`, `scores` receives the whole spectrum.
void scan(Indices offsets, Doubles time, Doubles rows, int columns, const Tables& tables,
          Doubles fmin, Doubles df, Indices bins, Indices pieces, int terms, bool amplitude,
          Output scores, Array<Index> peak_bins, int threads) {
  const ScanJob job{make_batch(offsets, time, rows, columns),
                    tables.plan(),
                    fmin.data(),
                    df.data(),
                    bins.data(),
                    reinterpret_cast<const Piece*>(pieces.data()),
                    Index(pieces.shape(0)),
                    terms,
                    amplitude};
  nb::gil_scoped_release release;
  if (peak_bins.size() == 0) {
    grid_power(job, scores.data(), threads);
  } else {
    grid_peaks(job, Index(scores.shape(1)), scores.data(), peak_bins.data(), threads);
  }
}

SurveyJob survey_job(const Batch& batch, const ScreenTables& direct, const ScreenTables& tables,
                     double most_leakage, const Doubles& slices, int terms, int top) {
  return {batch,
          direct.plan(),
          tables.plan(),
          reinterpret_cast<const Slice*>(slices.data()),
          Index(slices.shape(0)),
          terms,
          top,
          most_leakage};
}

// An array is never converted, since a kernel would write to the copy.
bool pack(nb::handle value, Parameter parameter, Argument& argument) {
  if (!parameter.is_array) {
    if (parameter.kind == 'f')
      return PyFloat_Check(value.ptr()) && nb::try_cast(value, argument.real);
    argument.integer = PyLong_AsLongLong(value.ptr());  // of an int, a bool or a NumPy integer
    const bool fits = !PyErr_Occurred();
    PyErr_Clear();
    return fits;
  }
  Py_buffer view;
  const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (parameter.is_written ? PyBUF_WRITABLE : 0);
  if (PyObject_GetBuffer(value.ptr(), &view, flags) != 0) {
    PyErr_Clear();
    return false;
  }
  // The first letter of the struct module's format, for each kind of number.
  const char* letters = parameter.kind == 'b'   ? "?"
                        : parameter.kind == 'c' ? "Z"
                        : parameter.kind == 'f' ? "fd"
                        : parameter.kind == 'i' ? "bhilq"
                                                : "BHILQ";
  const char* format = view.format + std::strspn(view.format, "@=<");
  const bool fits = std::strchr(letters, *format) && 8 * view.itemsize == parameter.bits;
  argument.array = view.buf;
  PyBuffer_Release(&view);  // the caller's tuple keeps the array alive
  return fits;
}

// Runs a family's kernel over the items [first, stop). With `scratch`, its last two parameters are
// that many doubles for each thread, and their number.
void run(const char* name, Index first, Index stop, nb::tuple values, Index scratch, int threads) {
  const auto& kernels = exported_kernels();
  const auto kernel = std::find_if(kernels.begin(), kernels.end(),
                                   [&](const Kernel& other) { return other.name == name; });
  if (kernel == kernels.end()) nb::raise_type_error("No kernel %s was exported.", name);
  const size_t count = kernel->parameters.size();
  if (count != 2 + values.size() + (scratch ? 2 : 0)) {
    nb::raise_type_error("%s takes %d arguments in all.", name, int(count));
  }
  std::vector<Argument> shared(count);
  for (size_t i = 2; i < 2 + values.size(); ++i) {
    if (!pack(values[i - 2], kernel->parameters[i], shared[i])) {
      nb::raise_type_error("Argument %d of %s has the wrong type or layout.", int(i), name);
    }
  }
  // Enough ranges that the threads finish together although items differ in their work.
  constexpr int RANGES_PER_THREAD = 32;
  const Index ranges =
      threads == 1 ? 1 : std::min<Index>(stop - first, RANGES_PER_THREAD * threads);
  nb::gil_scoped_release release;
  run_workers(ranges, threads, [&] {
    return [&, arguments = shared, memory = Scratch<double>(scratch)](Index range) mutable {
      arguments[0].integer = first + (stop - first) * range / ranges;
      arguments[1].integer = first + (stop - first) * (range + 1) / ranges;
      if (scratch) {
        arguments[count - 2].array = memory.data();
        arguments[count - 1].integer = scratch;
      }
      kernel->call(arguments.data());
    };
  });
}

}  // namespace

NB_MODULE(SCHURCAST_MODULE, module) {
  module.attr("LANES") = LANES;
  module.def("supported_sets", supported_sets);
  nb::class_<Tables>(module, "Tables")
      .def(nb::init<Doubles, Doubles, Array<const int>, Array<const int>, Doubles>());
  module.def("scan", scan);
  module.def("run", run);

  nb::class_<ScreenTables>(module, "ScreenTables")
      .def(nb::init<Array<const float>, Array<const float>, Array<const int>, Array<const int>,
                    Array<const float>>());

  module.def("screen_and_confirm", [](Indices offsets, Doubles time, Doubles rows, int columns,
                                      const ScreenTables& direct, const ScreenTables& tables,
                                      double most_leakage, Doubles slices, int terms, Output maxima,
                                      int threads) {
    const SurveyJob job = survey_job(make_batch(offsets, time, rows, columns), direct, tables,
                                     most_leakage, slices, terms, int(maxima.shape(1)));
    nb::gil_scoped_release release;
    screen_and_confirm(job, maxima.data(), threads);
  });

  module.def("screen_bounds", [](Indices offsets, Doubles time, Doubles rows, int columns,
                                 const ScreenTables& direct, const ScreenTables& tables,
                                 double most_leakage, Doubles slices, int terms,
                                 Array<float> bounds) {
    const Batch batch = make_batch(offsets, time, rows, columns);
    screen_bounds(survey_job(batch, direct, tables, most_leakage, slices, terms, 1), bounds.data());
  });

  module.def("grid_sums", [](const Tables& tables, Doubles time, Doubles weight, Doubles rows,
                             double fmin, double df, int harmonic, Output sums, int threads) {
    nb::gil_scoped_release release;
    const Tile whole{time.data(), weight.data(), Index(time.size()), fmin, df, 0, 0};
    grid_sums(tables.plan(), whole, rows.data(), rows.shape(0), harmonic, sums.shape(1) / 2,
              as_complex(sums), threads);
  });

  module.def("exact_scores", [](Indices offsets, Doubles time, Doubles rows, int columns,
                                Doubles frequencies, int terms, bool amplitude, Output scores,
                                int threads) {
    nb::gil_scoped_release release;
    exact_scores(make_batch(offsets, time, rows, columns), frequencies.shape(0), frequencies.data(),
                 frequencies.shape(1), terms, amplitude, scores.data(), threads);
  });

  module.def("direct_sums", [](Doubles time, Doubles weight, Doubles rows, Doubles frequencies,
                               Output sums, int threads) {
    nb::gil_scoped_release release;
    direct_sums(time.data(), weight.data(), time.size(), rows.data(), rows.shape(0),
                frequencies.data(), frequencies.size(), as_complex(sums), threads);
  });

  module.def("synthesize", [](Doubles time, Doubles frequencies, Doubles coefficients,
                              Output values, int threads) {
    nb::gil_scoped_release release;
    const auto function = values.size() > time.size() ? synthesize<2> : synthesize<1>;
    function(time.data(), time.size(), frequencies.data(), as_complex(coefficients),
             frequencies.size(), values.data(), threads);
  });

  module.def("update_and_score", [](Output state, Doubles sums, Doubles projections, double scale,
                                    Output powers, int threads) {
    nb::gil_scoped_release release;
    update_and_score(state.data(), powers.size(), as_complex(sums), projections.data(),
                     projections.size(), scale, powers.data(), threads);
  });

  module.def("fitness", [](Doubles sequences, Doubles weights, double penalty, Doubles corrections,
                           Output fitness, int threads) {
    nb::gil_scoped_release release;
    population_fitness(sequences.data(), sequences.shape(0), weights.data(), int(weights.size()),
                       penalty, corrections.data(), corrections.shape(1), fitness.data(), threads);
  });

  module.def("evolve",
             [](Doubles sequences, Doubles weights, Index trials, Index population,
                Index generations, Index seed, double penalty, double bound, double crossover,
                double mutation, double beta, Output best, int threads) {
               nb::gil_scoped_release release;
               const GeneticSettings rules{trials, population, generations, seed, penalty,
                                           bound,  crossover,  mutation,    beta};
               evolve(sequences.data(), sequences.shape(0), weights.data(), int(weights.size()),
                      rules, best.data(), threads);
             });
}
