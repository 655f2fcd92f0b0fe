// Plain threads that live for one call, so that nothing is alive across a fork.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <exception>
#include <memory>
#include <system_error>
#include <thread>
#include <vector>

#include "../portable.cuh"

namespace schurcast {

// Uninitialised scratch memory on a cache line. It is aligned by hand because glibc does not
// reuse large over-aligned blocks, and fresh pages cost as much as the FFT that fills them.
template <class T>
class Scratch {
 public:
  explicit Scratch(Index count) : bytes_(new char[count * sizeof(T) + 64]) {}
  T* data() const {
    return reinterpret_cast<T*>((reinterpret_cast<std::uintptr_t>(bytes_.get()) + 63) / 64 * 64);
  }

 private:
  std::unique_ptr<char[]> bytes_;
};

// Each thread calls make_worker() once and then runs that worker on tasks from a shared counter.
// A task's result never depends on which thread takes it.
template <class MakeWorker>
void run_workers(Index tasks, int threads, MakeWorker make_worker) {
  threads = int(std::max<Index>(1, std::min<Index>(threads, tasks)));
  std::atomic<Index> next{0};
  std::vector<std::exception_ptr> errors(threads);
  const auto work = [&](int thread) {
    try {
      auto worker = make_worker();
      for (Index task = next++; task < tasks; task = next++) worker(task);
    } catch (...) {
      errors[thread] = std::current_exception();
      next = tasks;
    }
  };
  std::vector<std::thread> helpers;
  helpers.reserve(threads);
  try {
    for (int thread = 1; thread < threads; ++thread) helpers.emplace_back(work, thread);
  } catch (const std::system_error&) {
    // The system has no more threads to give; those that started do all the work.
  }
  work(0);
  for (auto& helper : helpers) helper.join();
  for (const auto& error : errors) {
    if (error) std::rethrow_exception(error);
  }
}

template <class Task>
void run_tasks(Index tasks, int threads, Task task) {
  run_workers(tasks, threads, [&] { return task; });
}

// Calls range(first, stop) over [0, length) in pieces of a fixed size.
template <class Range>
void run_ranges(Index length, Index piece, int threads, Range range) {
  run_tasks((length + piece - 1) / piece, threads,
            [&](Index task) { range(task * piece, std::min(length, (task + 1) * piece)); });
}

}  // namespace schurcast
