// Uniformization of a sparse chain: p(t) = Σⱼ Poisson(j; u·t) · pⱼ, with pⱼ = start·(I + Q/u)ʲ.
// _numerics/sparse/uniformization.py defines the inputs, and what is observed of each pⱼ.
//
// Every term is positive, and the sum stops only when its tail cannot change any result in the
// last digit. The pullback runs λⱼ = (I + Q/u)·λⱼ₊₁ + (the cotangent of pⱼ) backwards; a rate from
// s to d gains pⱼ[s]·(λⱼ₊₁[d] − λⱼ₊₁[s]) / u. The pⱼ are recomputed by binomial checkpointing.
#pragma once

#include "matrix.h"
#include "sliced_pattern.h"

// exp(−mean)·mean^count / count!, to full relative accuracy (Loader, 2000).
inline double poisson(double count, double mean) {
  if (count == 0) return exp(-mean);
  double peak = exp(-count);  // the probability at mean = count
  if (count < 16) {
    for (int k = 1; k <= count; k++) peak *= count / k;
  } else {
    const double x = 1 / (count * count);
    const double stirling = 1. / 12 - x * (1. / 360 - x * (1. / 1260 - x * (1. / 1680 - x / 1188)));
    peak = exp(-stirling / count) / sqrt(2 * M_PI * count);
  }
  const double ratio = (count - mean) / (count + mean);
  if (!(fabs(ratio) < 0.1)) return peak * exp(-(count * log(count / mean) + (mean - count)));
  double series = 0;
  for (int k = 19; k > 1; k -= 2) series = series * (ratio * ratio) + 1. / k;
  return peak * exp(-((count - mean) * ratio + 2 * count * series * ratio * ratio * ratio));
}

struct SparseShape {
  const Index gradient, states, weights, group, times, integrate, most_steps;
  const Index observations = weights ? weights : ceil_div(states, group);
  Index entries = 0, at_weights = 0, at_times = 0, inputs = 0, outputs = times * observations;
  SlicedPattern incoming, outgoing;

  explicit SparseShape(Call& call)
      : gradient(call.option(0, 1)),
        states(call.option(1, 1 << 30)),
        weights(call.option(0, 1 << 20)),
        group(call.option(1, INT32_MAX)),
        times(call.option(1, 1 << 30)),
        integrate(call.option(0, 1)),
        most_steps(call.option(0, INT32_MAX)) {}
};

class SparseSolver {
  using M = Matrix<double>;
  // Steps between two evaluations of the Poisson weights, and between two checkpoints.
  static constexpr Index kBlock = 32;
  // Steps this many deviations before the Poisson mean weigh under exp(−kEarly² / 2) in all.
  static constexpr double kEarly = 14;
  // The first pass leaves some checkpoints free for the reverse pass.
  static constexpr Index kFirstPassSlots = 120, kSpareSlots = 8;
  // The slices in one item of work. It also fixes the order of sums over the states.
  static constexpr Index kPart = 1024 / kLanes;

  Call& call_;
  const SparseShape& shape_;
  const Index states_ = shape_.states, times_ = shape_.times, seen_size_ = shape_.observations;
  const Index slices_ = shape_.incoming.slices, parts_ = ceil_div(slices_, kPart);
  Memory memory_{call_};

  double* reals(Index count) { return memory_.take<double>(count); }
  M table(Index rows, Index columns) { return M::zeros(memory_, rows, 1, columns); }
  Index for_gradient(Index count) const { return shape_.gradient ? count : 0; }

  double rate_ = 0, earliest_ = 0, latest_ = 0;  // u, and the least and greatest u·t
  double *stays_ = reals(slices_ * kLanes), *jumps_ = reals(times_), *largest_ = reals(seen_size_);
  double* incoming_ = reals(shape_.incoming.size + 1);
  double *outgoing_ = reals(shape_.outgoing.size + 1), *by_rates_ = reals(shape_.outgoing.size + 1);
  double* carried_ = reals(seen_size_);  // an integral's sum over the blocks so far
  M weights_ = table(shape_.weights, states_),
    by_weights_ = table(for_gradient(shape_.weights), states_);
  M vectors_ = table(shape_.gradient ? kBlock : 2, states_),
    adjoints_ = table(for_gradient(2), states_);
  M partial_sums_ = table(parts_, shape_.weights), seen_ = table(kBlock, seen_size_);
  M poisson_ = table(times_, kBlock),
    transposed_ = table(for_gradient(greater(kBlock, shape_.weights)), greater(kBlock, times_));
  // The values and their slopes in u·t; and the cotangent.
  M values_ = table(times_, seen_size_), slopes_ = table(for_gradient(times_), seen_size_);
  M cotangent_ = table(for_gradient(times_), seen_size_);
  M checkpoints_{};
  Index stride_ = 1, stored_ = 0, blocks_ = 0, unobserved_ = 0;

  double operations() const { return shape_.incoming.size + 2.0 * states_; }

  // to = from·(I + Q/u). With `seen`, also observe `from`.
  void step(const double* from, double* to, double* seen) {
    for_each(call_, parts_, operations(), [&](Index part) {
      const SlicedPattern& pattern = shape_.incoming;
      const Index first = part * kPart, end = lesser(first + kPart, slices_);
      const double *values = incoming_, *stays = stays_, *const x = from;
      pattern.with_columns_of(x, [=, starts = pattern.starts](auto fetch) {
        for (Index slice = first, at = starts[first]; slice < end; slice++) {
          Vec sum = load(stays + slice * kLanes) * load(x + slice * kLanes);
          for (const Index last = starts[slice + 1]; at < last; at += kLanes) {
            sum = mul_add(load(values + at), fetch(at), sum);
          }
          store(to + slice * kLanes, sum);
        }
      });
      pattern.each_extra(first, end, [&](Index e, Index i, Index j) { to[i] += values[e] * x[j]; });
      for (Index w = 0; seen && w < shape_.weights; w++) {
        Vec sum{};
        for (Index at = first * kLanes; at < end * kLanes; at += kLanes) {
          sum = mul_add(load(weights_.row(w) + at), load(x + at), sum);
        }
        partial_sums_(part, 0, w) = sum_of_lanes(sum);
      }
    });
    if (seen && !shape_.weights) total_groups(from, seen);
    for (Index w = 0; seen && w < shape_.weights; w++) {
      seen[w] = 0;
      for (Index part = 0; part < parts_; part++) seen[w] += partial_sums_(part, 0, w);
    }
  }

  void total_groups(const double* x, double* totals) const {
    const Index group = shape_.group, whole = states_ / group;
    if (group == 1) return copy(totals, x);
    Index k = 0;
    // Several groups side by side, since one sum is a chain of dependent additions.
    for (; k + 4 <= whole; k += 4) {
      const double *at = x + k * group, *const end = at + group;
      double a = 0, b = 0, c = 0, d = 0;
      for (; at < end; at++) a += at[0], b += at[group], c += at[2 * group], d += at[3 * group];
      totals[k] = a, totals[k + 1] = b, totals[k + 2] = c, totals[k + 3] = d;
    }
    for (; k < seen_size_; k++) {
      double sum = 0;
      for (Index i = k * group, end = lesser(i + group, states_); i < end; i++) sum += x[i];
      totals[k] = sum;
    }
  }

  // One block of steps on the first of `vectors_`.
  void advance(bool observe) {
    for (Index j = 0; j < kBlock; j++) {
      step(vectors_.row(j % 2), vectors_.row(1 - j % 2), observe ? seen_.row(j) : nullptr);
    }
  }

  void copy(double* to, const double* from) const { memcpy(to, from, states_ * sizeof(double)); }

  // The Poisson weights of a block, by recurrence from its largest.
  void weigh(Index block) {
    const double first = block * kBlock;
    for (Index t = 0; t < times_; t++) {
      const double mean = jumps_[t];
      const Index peak = lesser<double>(greater(mean - first, 0.0), kBlock - 1);
      double* const p = poisson_.row(t);
      p[peak] = poisson(first + peak, mean);
      for (Index j = peak + 1; j < kBlock; j++) p[j] = p[j - 1] * (mean / (first + j));
      for (Index j = peak; j > 0; j--) p[j - 1] = p[j] * ((first + j) / mean);
    }
  }

  // From the weights to their derivatives in the mean, p(j − 1) − p(j).
  void differentiate_weights(Index block) {
    const double first = block * kBlock;
    for (Index t = 0; t < times_; t++) {
      double *const p = poisson_.row(t), mean = jumps_[t];
      if (mean > 1) {
        for (Index j = 0; j < kBlock; j++) p[j] *= (first + j - mean) / mean;
      } else {
        for (Index j = kBlock - 1; j > 0; j--) p[j] = p[j - 1] - p[j];
        p[0] = (block ? poisson(first - 1, mean) : 0) - p[0];
      }
    }
  }

  // Whether the terms after step `last` are negligible in every result.
  bool is_done(double last) const {
    if (last <= latest_) return false;
    for (Index t = 0; t < times_; t++) {
      // Beyond the mean, the weights fall faster than a geometric series.
      const double tail = poisson(last, jumps_[t]) * (last + 1) / (last + 1 - jumps_[t]);
      const double bound = tail * (shape_.integrate ? last / rate_ : 1);
      for (Index k = 0; tail > kTiny && k < seen_size_; k++) {
        if (bound * largest_[k] > kEpsilon * fabs(values_(t, 0, k))) return false;
      }
    }
    return true;
  }

  // Replace each row of `seen_` by the sum, over u, of those before it in that direction:
  // ∫ p(s) ds up to t = Σⱼ Poisson(j; u·t) · Σ_{i<j} pᵢ / u.
  void accumulate(bool backwards) {
    for (Index j = 0; j < kBlock; j++) {
      double* const row = seen_.row(backwards ? kBlock - 1 - j : j);
      for (Index k = 0; k < seen_size_; k++) {
        const double before = carried_[k];
        carried_[k] += row[k] / rate_;
        row[k] = before;
      }
    }
  }

  // Advance by one block, and add what it contributes to the values.
  void add_block(Index block) {
    advance(true);
    if (shape_.integrate) accumulate(false);
    weigh(block);
    Product<double>{values_, poisson_, seen_, kBlock, true}.run(call_);
    if (!shape_.gradient) return;
    differentiate_weights(block);
    Product<double>{slopes_, poisson_, seen_, kBlock, true}.run(call_);
  }

  // The early steps go unobserved, unless a result turns out so small that they could matter.
  void forward(const double* start) {
    const double early = greater(earliest_ - kEarly * sqrt(earliest_), 0.0);
    unobserved_ = shape_.integrate ? 0 : early / kBlock;
    copy(vectors_.data, start);
    values_.clear(), slopes_.clear();
    memset(carried_, 0, seen_size_ * sizeof(double));
    for (blocks_ = stored_ = 0; !is_done(blocks_ * kBlock - 1) && !call_.stopped(); blocks_++) {
      if (blocks_ % stride_ == 0 && stored_ + kSpareSlots < checkpoints_.rows) {
        copy(checkpoints_.row(stored_++), vectors_.data);
      }
      blocks_ < unobserved_ ? advance(false) : add_block(blocks_);
    }
    if (!has_result_below(exp(-kEarly * kEarly / 2) / kEpsilon)) return;
    copy(vectors_.data, start);
    for (Index block = 0; block < unobserved_ && !call_.stopped(); block++) add_block(block);
    unobserved_ = 0;
  }

  // to = (I + Q/u)·from + the cotangent of `vector`, whose observations have that of `shares`.
  void step_back(const double* from, double* to, const double* vector, const double* shares) {
    for_each(call_, parts_, 2 * operations(), [&](Index part) {
      const SlicedPattern& pattern = shape_.outgoing;
      const Index first = part * kPart, end = lesser(first + kPart, slices_);
      const double *values = outgoing_, *stays = stays_, *const x = from;
      double* const gains = by_rates_;
      pattern.with_columns_of(x, [=, starts = pattern.starts](auto fetch) {
        for (Index slice = first, at = starts[first]; slice < end; slice++) {
          const Vec here = load(x + slice * kLanes), mass = load(vector + slice * kLanes);
          Vec sum = load(stays + slice * kLanes) * here;
          for (const Index last = starts[slice + 1]; at < last; at += kLanes) {
            const Vec there = fetch(at);
            sum = mul_add(load(values + at), there, sum);
            store(gains + at, mul_add(mass, there - here, load(gains + at)));
          }
          store(to + slice * kLanes, sum);
        }
      });
      pattern.each_extra(first, end, [&](Index e, Index i, Index j) {
        to[i] += values[e] * x[j];
        gains[e] += vector[i] * (x[j] - x[i]);
      });
      for (Index w = 0; shares && w < shape_.weights; w++) {
        const double share = shares[w], *const weights = weights_.row(w);
        for (Index at = first * kLanes; at < end * kLanes; at += kLanes) {
          store(to + at, mul_add(filled(share), load(weights + at), load(to + at)));
        }
      }
      if (!shares || shape_.weights) return;
      for (Index i = first * kLanes, last = lesser(end * kLanes, states_); i < last;) {
        const Index k = i / shape_.group;
        for (const Index stop = lesser((k + 1) * shape_.group, last); i < stop; i++)
          to[i] += shares[k];
      }
    });
  }

  M transpose(M x) const {
    const M out{transposed_.data, x.columns, 1, x.rows, transposed_.stride};
    for (Index i = 0; i < x.rows; i++) {
      for (Index j = 0; j < x.columns; j++) out(j, 0, i) = x(i, 0, j);
    }
    return out;
  }

  void pull_block(Index block, const double* first) {
    copy(vectors_.data, first);
    for (Index j = 1; j < kBlock; j++) step(vectors_.row(j - 1), vectors_.row(j), nullptr);
    const bool observed = block >= unobserved_;
    if (observed) {
      weigh(block);
      Product<double>{seen_, transpose(poisson_), cotangent_, times_}.run(call_);
      if (shape_.integrate) accumulate(true);
      if (shape_.weights)
        Product<double>{by_weights_, transpose(seen_), vectors_, kBlock, true}.run(call_);
    }
    for (Index j = kBlock - 1; j >= 0; j--) {
      step_back(adjoints_.row(1 - j % 2), adjoints_.row(j % 2), vectors_.row(j),
                observed ? seen_.row(j) : nullptr);
    }
  }

  // Pull the blocks from `end` − 1 down to `first`, whose vector is in `slot`. With s slots above
  // it and each block computed r times, C(s + r, r) blocks can be reversed (Griewank, 1992).
  void reverse(Index slot, Index first, Index end) {
    while (end - first > 1 && !call_.stopped()) {
      const Index spare = checkpoints_.rows - 1 - slot;
      Index ahead = 1;
      for (Index r = 1; ahead * (spare + r) / r < end - first; r++) ahead = ahead * (spare + r) / r;
      copy(vectors_.data, checkpoints_.row(slot));
      for (Index block = 0; block < ahead && !call_.stopped(); block++) advance(false);
      copy(checkpoints_.row(slot + 1), vectors_.data);
      reverse(slot + 1, first + ahead, end);
      end = first + ahead;
    }
    if (!call_.stopped()) pull_block(first, checkpoints_.row(slot));
  }

  // The uniformized chain. Returns the expected number of steps, or NaN.
  double uniformize(const double* point) {
    const int32_t *sources = call_.arguments[1].integers(),
                  *targets = call_.arguments[2].integers();
    const double* times = point + shape_.at_times;
    double* const outflows = stays_;
    memset(outflows, 0, states_ * sizeof(double));
    for (Index e = 0; e < shape_.entries; e++)
      outflows[sources[e]] += sources[e] == targets[e] ? 0 : point[e];
    double longest = 0;
    rate_ = 0;
    for (Index i = 0; i < states_; i++) rate_ = greater_or_nan(rate_, outflows[i]);
    for (Index t = 0; t < times_; t++)
      longest = greater_or_nan(longest, times[t] < 0 ? kNaN : times[t]);
    if (rate_ == 0) rate_ = 1 / (1 + longest);
    for (Index i = 0; i < states_; i++) stays_[i] = (rate_ - outflows[i]) / rate_;
    for (Index e = 0; e < shape_.entries; e++) {
      incoming_[shape_.incoming.places[e]] = point[e] / rate_;
      if (shape_.gradient) outgoing_[shape_.outgoing.places[e]] = point[e] / rate_;
    }
    earliest_ = latest_ = rate_ * longest;
    for (Index t = 0; t < times_; t++) earliest_ = lesser(earliest_, jumps_[t] = rate_ * times[t]);
    return latest_ + 10 * sqrt(latest_) + kBlock;
  }

  bool has_result_below(double share) const {
    for (Index t = 0; t < times_; t++) {
      for (Index k = 0; k < seen_size_; k++) {
        if (fabs(values_(t, 0, k)) < share * largest_[k]) return true;
      }
    }
    return false;
  }

  static void read(M to, const double* from) {
    for (Index i = 0; i < to.rows; i++)
      memcpy(to.row(i), from + i * to.columns, to.columns * sizeof(double));
  }

  static void write(double* to, M from) {
    for (Index i = 0; i < from.rows; i++)
      memcpy(to + i * from.columns, from.row(i), from.columns * sizeof(double));
  }

 public:
  SparseSolver(Call& call, const SparseShape& shape) : call_(call), shape_(shape) {}

  void solve(const double* point, double* result) {
    const double steps = uniformize(point), *start = point + shape_.entries;
    if (!(steps <= shape_.most_steps)) {
      for (Index x = 0; x < for_gradient(shape_.inputs) + shape_.outputs; x++) result[x] = kNaN;
      return;
    }
    read(weights_, point + shape_.at_weights);
    for (Index k = 0; k < seen_size_; k++) {
      largest_[k] = !shape_.weights;
      for (Index i = 0; shape_.weights && i < states_; i++)
        largest_[k] = greater(largest_[k], fabs(weights_(k, 0, i)));
    }
    Memory store(call_);
    if (shape_.gradient) {
      stride_ = ceil(steps / (kBlock * kFirstPassSlots));
      const Index slots = ceil(steps / (kBlock * stride_));
      checkpoints_ = M::zeros(store, slots + kSpareSlots, 1, states_);
      if (call_.error()) return;
    }
    forward(start);
    write(result + for_gradient(shape_.inputs), values_);
    if (!shape_.gradient) return;

    read(cotangent_, point + shape_.inputs);
    adjoints_.clear(), by_weights_.clear();
    memset(carried_, 0, seen_size_ * sizeof(double));
    memset(by_rates_, 0, shape_.outgoing.size * sizeof(double));
    for (Index slot = stored_ - 1; slot >= 0; slot--) {
      reverse(slot, slot * stride_, slot == stored_ - 1 ? blocks_ : (slot + 1) * stride_);
    }
    for (Index e = 0; e < shape_.entries; e++)
      result[e] = by_rates_[shape_.outgoing.places[e]] / rate_;
    copy(result + shape_.entries, adjoints_.data);
    write(result + shape_.at_weights, by_weights_);
    for (Index t = 0; t < times_; t++) {
      double sum = 0;
      for (Index k = 0; k < seen_size_; k++) sum += cotangent_(t, 0, k) * slopes_(t, 0, k);
      result[shape_.at_times + t] = sum * rate_;
    }
  }
};

// Arguments: the options, the sources, the targets, and the problems. See `exponential`.
inline void uniformization(Call& call) {
  SparseShape shape(call);
  if (!call.require(call.argument_count == 4 && call.result_count == 1)) return;
  const Array sources = call.arguments[1], targets = call.arguments[2], points = call.arguments[3];
  shape.entries = sources.size;
  shape.at_weights = shape.entries + shape.states;
  shape.at_times = shape.at_weights + shape.weights * shape.states;
  shape.inputs = shape.at_times + shape.times;
  const Index width = shape.inputs + shape.gradient * shape.outputs, count = points.size / width;
  const Index written = shape.gradient ? width : shape.outputs;
  call.require(targets.size == sources.size && sources.size < INT32_MAX);
  call.require(points.is_table(count, width) && call.results[0].is_table(count, written));
  call.require(sources.is_indices_below(shape.states) && targets.is_indices_below(shape.states),
               kBadIndex);
  if (call.error() || count == 0) return;

  Memory memory(call);
  shape.incoming.build(call, memory, shape.states, targets, sources);
  if (shape.gradient) shape.outgoing.build(call, memory, shape.states, sources, targets);
  if (call.error()) return;
  share_work(call, count, 100.0 * count * width, [&](Queue& queue) {
    SparseSolver solver(call, shape);
    for (Index item; queue.next(item);) {
      solver.solve(points.reals() + item * width, call.results[0].reals() + item * written);
    }
  });
}
