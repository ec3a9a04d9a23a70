// One call of a kernel: its arrays, its memory, its first error, and Ctrl-C.
#pragma once

#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

#include "simd.h"

constexpr char kBadArguments[] = "an argument has the wrong type or size";
constexpr char kBadIndex[] = "an index is out of range";
constexpr char kNoMemory[] = "out of memory";
constexpr char kInterrupted[] = "interrupted";

enum Type : int64_t { kInt32, kFloat32, kFloat64, kOtherType };

// Kernels see int32 and float64 only: core.cc converts float32.
struct Array {
  void* data;
  Index size;
  Type type;

  int32_t* integers() const { return static_cast<int32_t*>(data); }
  double* reals() const { return static_cast<double*>(data); }
  bool is_table(Index rows, Index width) const {
    return type == kFloat64 && size % width == 0 && size / width == rows;
  }
  bool is_indices_below(Index limit) const {
    if (type != kInt32) return false;
    uint32_t most = 0;
    for (Index i = 0; i < size; i++) most = greater<uint32_t>(most, integers()[i]);
    return size == 0 || most < limit;
  }
};

template <class T>
class Atomic {
  T value_{};

 public:
  T get() const { return __atomic_load_n(&value_, __ATOMIC_SEQ_CST); }
  void set(T x) { __atomic_store_n(&value_, x, __ATOMIC_SEQ_CST); }
  T add(T x) { return __atomic_fetch_add(&value_, x, __ATOMIC_SEQ_CST); }
  bool replace(T old, T x) {
    return __atomic_compare_exchange_n(&value_, &old, x, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
  }
};

inline double seconds() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

// Python acts on a signal only between calls. So while a long call runs, a handler in front of
// Python's counts the interrupts and passes them on.
namespace interrupts {

static Atomic<int> count;
static int watchers;
static struct sigaction previous;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

inline void on_signal(int number, siginfo_t* info, void* context) {
  count.add(1);
  if (previous.sa_flags & SA_SIGINFO) return previous.sa_sigaction(number, info, context);
  previous.sa_handler(number);
}

inline void add_watchers(int change) {
  pthread_mutex_lock(&mutex);
  watchers += change;
  struct sigaction current;
  sigaction(SIGINT, nullptr, &current);
  if (current.sa_sigaction == on_signal) {
    if (watchers == 0) sigaction(SIGINT, &previous, nullptr);
  } else if (change > 0 && current.sa_handler != SIG_IGN && current.sa_handler != SIG_DFL) {
    previous = current;
    current.sa_sigaction = on_signal;
    current.sa_flags |= SA_SIGINFO;
    sigaction(SIGINT, &current, nullptr);
  }
  pthread_mutex_unlock(&mutex);
}

}  // namespace interrupts

class Call {
  static constexpr double kShort = 0.02;  // seconds; a shorter call does not watch for Ctrl-C
  const double began_ = seconds();
  const int interrupts_ = interrupts::count.get();
  Atomic<bool> watching_;
  Atomic<const char*> error_;
  Index options_read_ = 0;

 public:
  Array *const arguments, *const results;
  const Index argument_count, result_count;

  Call(Array* arrays, Index arguments, Index results)
      : arguments(arrays),
        results(arrays + arguments),
        argument_count(arguments),
        result_count(results) {}

  ~Call() {
    if (watching_.get()) interrupts::add_watchers(-1);
  }

  void fail(const char* message) { error_.replace(nullptr, message); }
  const char* error() const { return error_.get(); }

  bool require(bool condition, const char* message = kBadArguments) {
    if (!condition) fail(message);
    return !error();
  }

  // The first argument lists the options. This is the next one, or `least` after a failure.
  Index option(Index least, Index most) {
    bool given =
        argument_count > 0 && arguments[0].type == kInt32 && options_read_ < arguments[0].size;
    Index value = given ? arguments[0].integers()[options_read_++] : least;
    return require(given && least <= value && value <= most) ? value : least;
  }

  // The next `count` options, none above `most`.
  const int32_t* options(Index count, Index most) {
    const Index first = options_read_;
    for (Index i = 0; i < count && !error(); i++) option(0, most);
    return error() ? nullptr : arguments[0].integers() + first;
  }

  // Whether to give up. Any thread may ask, and every long loop does.
  bool stopped() {
    if (!watching_.get() && seconds() - began_ > kShort && watching_.replace(false, true)) {
      interrupts::add_watchers(1);
    }
    return !require(interrupts::count.get() == interrupts_, kInterrupted);
  }
};

// Zeroed arrays on cache lines, freed together. Use none before checking `call.error()`.
class Memory {
  static constexpr uintptr_t kHugePage = 1 << 21;
  Call& call_;
  void* last_ = nullptr;  // each block starts with the address of the one before

 public:
  explicit Memory(Call& call) : call_(call) {}
  Memory(const Memory&) = delete;

  ~Memory() {
    while (void* block = last_) {
      last_ = *static_cast<void**>(block);
      free(block);
    }
  }

  template <class T>
  T* take(Index count) {
    // Large arrays go on huge pages, which are quicker to get and collide less in the cache.
    const uintptr_t bytes = count * sizeof(T), alignment = bytes < 2 * kHugePage ? 64 : kHugePage;
    void* block =
        count < (Index{1} << 40) ? calloc(round_up(bytes + 1, alignment) + alignment, 1) : nullptr;
    if (!block) return call_.fail(kNoMemory), nullptr;
    *static_cast<void**>(block) = last_;
    last_ = block;
    T* array = reinterpret_cast<T*>((reinterpret_cast<uintptr_t>(block) + alignment) & -alignment);
#if defined(MADV_HUGEPAGE)
    if (alignment == kHugePage) madvise(array, round_up(bytes, kHugePage), MADV_HUGEPAGE);
#endif
#if defined(__SANITIZE_ADDRESS__)
    // The room for alignment would hide a small overrun.
    char* const end = static_cast<char*>(block) + round_up(bytes + 1, alignment) + alignment;
    ASAN_POISON_MEMORY_REGION(array + count, end - reinterpret_cast<char*>(array + count));
#endif
    return array;
  }
};
