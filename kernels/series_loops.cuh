// Loops over a series by the warp that works on it: sums, selection and sorting.
#pragma once

#include "teams.cuh"

#ifdef SCHURCAST_MODULE
#include <algorithm>
#endif

namespace schurcast {

// A team's share of the indices [first, stop).
SC_DEVICE Items shared_range(Index first, Index stop) {
  return {first + Warp::rank(), stop, Warp::SIZE};
}

// The sum of term(i) over the samples, where term loads a lane's worth from i on.
template <class Term>
SC_DEVICE double lane_sum(Index length, Term term) {
  Warp::Lanes::Value total{};
  for (Index i = Warp::Lanes::first(); i < length; i += Warp::Lanes::step()) total += term(i);
  return Warp::Lanes::sum(total);
}

// Likewise the highest, of terms that are not negative.
template <class Term>
SC_DEVICE double lane_highest(Index length, Term term) {
  Warp::Lanes::Value top{};
  for (Index i = Warp::Lanes::first(); i < length; i += Warp::Lanes::step()) {
    top = larger(top, term(i));
  }
#ifdef SCHURCAST_MODULE
  double highest = 0;
  for (int i = 0; i < LANES; ++i) highest = larger(highest, lane(top, i));
  return highest;
#else
  return Warp::highest(top);
#endif
}

template <class T>
SC_DEVICE bool are_equal(const T* a, const T* b, Index length) {
  // The last entries settle most unequal pairs at once.
  if (length > 0 && a[length - 1] != b[length - 1]) return false;
  Index differs = 0;
  for (const Index i : shared_range(0, length)) differs |= a[i] != b[i] ? -1 : 0;
  return !Warp::lowest(differs);
}

// Writes item(i) for each i < length that is_kept(i), in order. Returns their number.
template <class T, class Item, class IsKept>
SC_DEVICE Index keep_where(T* kept, Index length, Item item, IsKept is_kept) {
  Index count = 0;
  Warp::sync();
  for (Index base = 0; base < length; base += Warp::SIZE) {
    const Index i = base + Warp::rank();
    const bool is_mine = i < length && is_kept(i);
    int before = 0, total = is_mine;
#ifndef SCHURCAST_MODULE
    // A prefix sum: each round joins two neighbouring groups of lanes.
    for (int mask = 1; mask < WARP; mask *= 2) {
      const int other = __shfl_xor_sync(ALL_LANES, total, mask);
      if (Warp::rank() & mask) before += other;
      total += other;
    }
#endif
    if (is_mine) kept[count + before] = item(i);
    count += total;
  }
  Warp::sync();
  return count;
}

template <class T, class Precedes>
SC_DEVICE void sort(T* items, Index length, Precedes precedes) {
  Warp::sync();
  int is_unsorted = 0;
  for (const Index i : shared_range(1, length)) is_unsorted |= precedes(items[i], items[i - 1]);
  if (!Warp::highest(is_unsorted)) return;
#ifdef SCHURCAST_MODULE
  std::sort(items, items + length, precedes);
#else
  // A bitonic network whose comparators all ascend, so that it needs no padding: each merge first
  // pairs an item with its mirror image in the run, and then with those at halving distances.
  Warp::sync();
  for (Index run = 2; run < 2 * length; run *= 2) {
    for (Index distance = run / 2; distance > 0; distance /= 2) {
      for (Index pair = Warp::rank();; pair += Warp::SIZE) {
        const Index low = 2 * pair - (pair & (distance - 1));
        const Index high = low ^ (2 * distance == run ? run - 1 : distance);
        if (low >= length) break;
        if (high >= length) continue;
        const T a = items[low], b = items[high];
        if (!precedes(b, a)) continue;
        items[low] = b;
        items[high] = a;
      }
      Warp::sync();
    }
  }
#endif
}

SC_DEVICE void sort(double* values, Index length) {
#ifdef SCHURCAST_MODULE
  // The same network has no branch to mispredict, and beats std::sort while it stays in the cache.
  constexpr Index LONGEST_NETWORK = 4096;
  const auto order = [](double& low, double& high) {
    const double least = smaller(low, high);
    high = larger(high, low);
    low = least;
  };
  const auto order_halves = [&](Index distance) {
    for (Index start = 0; start + distance < length; start += 2 * distance) {
      const Index stop = smaller(start + distance, length - distance);
      for (Index i = start; i < stop; ++i) order(values[i], values[i + distance]);
    }
  };
  for (Index run = 2; length <= LONGEST_NETWORK && run < 2 * length; run *= 2) {
    for (Index middle = run / 2; middle < length; middle += run) {
      const Index pairs = smaller(run / 2, length - middle);
      for (Index i = 0; i < pairs; ++i) order(values[middle - 1 - i], values[middle + i]);
    }
    for (Index distance = run / 4; distance > 0; distance /= 2) order_halves(distance);
  }
#endif
  sort(values, length, [](double a, double b) { return a < b; });
}

}  // namespace schurcast
