// Compiles a family of kernels for the CPU. The family's file here includes this header and then
// its .cu file, and names each kernel in an SC_EXPORT. See ../teams.cuh.
#pragma once

#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "../teams.cuh"
#include "simd.hpp"

#define SC_KERNEL static void
#define SC_DEVICE inline
#define SC_SHARED
#define SC_EXPORT(kernel) static const bool is_exported_##kernel = export_kernel<kernel>(#kernel);

namespace schurcast {

// A team of one thread, which is given a range of items at each call.
struct CpuTeam {
  static constexpr int SIZE = 1;
  static constexpr int PER_BLOCK = 1;
  using Lanes = schurcast::Lanes;

  static int rank() { return 0; }
  static Index number() { return 0; }  // each thread is passed its own scratch memory
  static int number_in_block() { return 0; }
  static Items items(Index first, Index stop) { return {first, stop, 1}; }
  static void sync() {}

  template <class T, class Join>
  static T reduce(T value, Join) {
    return value;
  }
  template <class T>
  static T sum(T value) {
    return value;
  }
  template <class T>
  static T highest(T value) {
    return value;
  }
  template <class T>
  static T lowest(T value) {
    return value;
  }
};

using Thread = CpuTeam;
using Warp = CpuTeam;
using Block = CpuTeam;

union Argument {
  void* array;
  Index integer;
  double real;
};

struct Parameter {
  char kind;  // NumPy's letter for the type: b, i, u, f or c
  int bits;
  bool is_array, is_written;
};

struct Kernel {
  std::string name;
  std::vector<Parameter> parameters;
  void (*call)(const Argument*);
};

// Those of this module, which bindings.cpp runs by name.
std::vector<Kernel>& exported_kernels();

template <class T>
Parameter describe() {
  using Item = std::remove_pointer_t<T>;
  using Plain = std::remove_const_t<Item>;
  static_assert(std::is_pointer_v<T> || std::is_same_v<T, Index> || std::is_same_v<T, double>,
                "A kernel takes arrays, Index and double.");
  const char kind = std::is_same_v<Plain, bool>       ? 'b'
                    : std::is_class_v<Plain>          ? 'c'
                    : std::is_floating_point_v<Plain> ? 'f'
                    : std::is_signed_v<Plain>         ? 'i'
                                                      : 'u';
  return {kind, int(8 * sizeof(Item)), std::is_pointer_v<T>, !std::is_const_v<Item>};
}

template <class T>
T unpack(Argument argument) {
  if constexpr (std::is_pointer_v<T>) {
    return static_cast<T>(argument.array);
  } else if constexpr (std::is_same_v<T, double>) {
    return argument.real;
  } else {
    return argument.integer;
  }
}

template <auto Function, class... Types, size_t... Position>
Kernel erase_types(const char* name, void (*)(Types...), std::index_sequence<Position...>) {
  return {name, {describe<Types>()...}, [](const Argument* arguments) {
            Function(unpack<Types>(arguments[Position])...);
          }};
}

template <class... Types>
auto positions(void (*)(Types...)) {
  return std::index_sequence_for<Types...>{};
}

template <auto Function>
bool export_kernel(const char* name) {
  exported_kernels().push_back(erase_types<Function>(name, Function, positions(Function)));
  return true;
}

}  // namespace schurcast
