// Independent items of work, shared between the calling thread and a pool of helpers.
//
// The items never depend on the number of threads, so no result does. One call has the pool at a
// time; any other, nested or concurrent, works alone. A helper that comes late is not waited for.
#pragma once

#include <sched.h>

#include "call.h"

constexpr int kMostThreads = 256;

struct alignas(64) Range {
  Atomic<Index> next;
  Index end;
};

// A thread takes its own range first, which keeps the same data in its cache from job to job.
class Queue {
  Call& call_;
  Range* const ranges_;
  const int threads_, own_;
  int emptied_ = 0;

 public:
  Queue(Call& call, Range* ranges, int threads, int own)
      : call_(call), ranges_(ranges), threads_(threads), own_(own) {}

  bool next(Index& item) {
    for (; emptied_ < threads_; emptied_++) {
      Range& range = ranges_[(own_ + emptied_) % threads_];
      if (range.next.get() < range.end && (item = range.next.add(1)) < range.end) {
        return item % 8 == 0 ? !call_.stopped() : !call_.error();
      }
    }
    return false;
  }
};

namespace pool {

// Waking a thread takes longer than a step of a sparse solve, so a helper waits this long first.
constexpr double kAwakeSeconds = 1e-4;

struct alignas(64) Helper {
  Atomic<uint64_t> job;  // the last that it was invited to
  Atomic<bool> asleep, inside;
  pthread_mutex_t mutex;
  pthread_cond_t woken;
};

static Atomic<int> limit;  // threads that one call may use
static Atomic<bool> taken;
static Atomic<uint64_t> open_job;  // 0 once no helper may enter
static uint64_t jobs;
static int started = 1;
static Helper helpers[kMostThreads];
static Range ranges[kMostThreads];
static struct {
  Call* call;
  int threads;
  void (*run)(void*, Queue&);
  void* work;
} job;

// Returns whether `done` came about within `patience` seconds.
template <class Condition>
bool spin_until(Condition done, double patience) {
  double since = 0;
  for (int turn = 1; !done(); turn++) {
    if (turn % 4096) continue;
    if (since == 0) since = seconds();
    if (seconds() - since > patience) return false;
    sched_yield();
  }
  return true;
}

inline void* serve(void* argument) {
  FlushSubnormals flush;
  Helper& self = *static_cast<Helper*>(argument);
  for (uint64_t seen = 0;;) {
    auto invited = [&] { return self.job.get() != seen; };
    if (!spin_until(invited, kAwakeSeconds)) {
      pthread_mutex_lock(&self.mutex);
      self.asleep.set(true);
      while (!invited()) pthread_cond_wait(&self.woken, &self.mutex);
      self.asleep.set(false);
      pthread_mutex_unlock(&self.mutex);
    }
    seen = self.job.get();
    self.inside.set(true);
    if (open_job.get() == seen) {
      Queue queue(*job.call, ranges, job.threads, &self - helpers);
      job.run(job.work, queue);
    }
    self.inside.set(false);
  }
}

// A forked child has none of its parent's threads.
inline void forget() {
  started = 1;
  taken.set(false);
  open_job.set(0);
}

// How many of `threads` exist, the caller included, after starting those that can be.
inline int start(int threads) {
  if (jobs == 0) pthread_atfork(nullptr, nullptr, forget);
  for (pthread_t thread; started < threads; started++) {
    Helper& helper = helpers[started] = Helper{};
    pthread_mutex_init(&helper.mutex, nullptr);
    pthread_cond_init(&helper.woken, nullptr);
    if (pthread_create(&thread, nullptr, serve, &helper)) break;
    pthread_detach(thread);
  }
  return lesser(threads, started);
}

inline void run(Call& call, Index items, int threads, void (*run)(void*, Queue&), void* work) {
  threads = start(threads);
  job = {&call, threads, run, work};
  for (int i = 0; i < threads; i++) {
    ranges[i].next.set(items * i / threads);
    ranges[i].end = items * (i + 1) / threads;
  }
  open_job.set(++jobs);
  for (Helper* helper = helpers + 1; helper < helpers + threads; helper++) {
    helper->job.set(jobs);
    if (!helper->asleep.get()) continue;
    pthread_mutex_lock(&helper->mutex);
    pthread_mutex_unlock(&helper->mutex);
    pthread_cond_signal(&helper->woken);
  }
  Queue queue(call, ranges, threads, 0);
  run(work, queue);
  open_job.set(0);
  for (Helper* helper = helpers + 1; helper < helpers + threads; helper++) {
    const timespec nap = {0, 100000};
    if (spin_until([&] { return !helper->inside.get(); }, 20 * kAwakeSeconds)) continue;
    while (helper->inside.get()) call.stopped(), nanosleep(&nap, nullptr);
  }
}

}  // namespace pool

// Call `work(queue)` on as many threads as pay, given about `operations` on vectors in all.
template <class Work>
void share_work(Call& call, Index items, double operations, Work work) {
  constexpr double kWorthAThread = 2e4;
  const int threads =
      lesser<double>(lesser<Index>(items, pool::limit.get()), operations / kWorthAThread);
  if (threads > 1 && pool::taken.replace(false, true)) {
    auto run = [](void* work, Queue& queue) { (*static_cast<Work*>(work))(queue); };
    pool::run(call, items, threads, run, &work);
    pool::taken.set(false);
  } else if (items > 0) {
    Range range{{}, items};
    Queue queue(call, &range, 1, 0);
    work(queue);
  }
}

// Call `work(item)` for each item. Short work skips the queue, and cannot be interrupted.
template <class Work>
void for_each(Call& call, Index items, double operations, Work work) {
  if (operations < 4e4) {
    for (Index item = 0; item < items; item++) work(item);
    return;
  }
  share_work(call, items, operations, [&](Queue& queue) {
    for (Index item; queue.next(item);) work(item);
  });
}
