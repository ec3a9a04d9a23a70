// start · exp(t·G) for a dense generator, by scaling and squaring; and the time at which it crosses
// a level. _numerics/flow.py defines the problem, and exponential.py and crossing.py the inputs.
//
// G(z) = G₀ + G₁z + … has n states and one more column, for a tail or an integral; the last row
// is zero. With u the fastest exit rate, J = h·(G + u·I) has no negative probability, so neither
// has the Taylor series of exp(h·G) = e^(−uh)·exp(J). Each squaring then puts the rows back to a
// total of 1. So every entry keeps its relative accuracy, however stiff the generator.
//
// The adjoint X̄ of a matrix X is kept transposed and with its terms reversed. Then the pullback
// of Y = A·B is two more such products: Ā += B·Ȳ and B̄ += Ȳ·A.
#pragma once

#include "matrix.h"
#include "readout.h"

// The step has u·h ≤ θ, where θ^degree / degree!, the relative error in time, is 5 roundings.
constexpr int kDegree = 18;
constexpr double kTheta = 1.115;

struct DenseShape {
  enum Task { kAtOneTime, kOnGrid, kSearch };

  const Index gradient, task, states, terms, counts, degree, times, start_size;
  const Readout readout;
  // Where each input starts in a point. A search has its level in place of the time.
  Index at_column, at_start, at_weights, at_times, inputs, outputs;

  explicit DenseShape(Call& call)
      : gradient(call.option(0, 1)),
        task(call.option(kAtOneTime, gradient ? kOnGrid : kSearch)),
        states(call.option(1, 1 << 15)),
        terms(call.option(1, (1 << 24) / states)),
        counts(call.option(task == kSearch, 1)),
        degree(call.option(0, counts ? 0 : terms - 1)),
        times(call.option(1, task == kOnGrid ? 1 << 16 : 1)),
        start_size(call.option(states, terms * (states + 1))),
        readout(call, states, terms) {
    call.require(start_size == states || start_size == terms * (states + 1));
    at_column = given_terms() * states * states;
    at_start = at_column + (has_column() ? states : 0);
    at_weights = at_start + start_size;
    at_times = at_weights + readout.weights;
    inputs = at_times + times;
    outputs = times * readout.size;
    call.require(task != kSearch || outputs == 1);
  }

  Index given_terms() const { return counts ? lesser<Index>(terms, 2) : 1 + degree; }
  bool has_column() const { return !counts || terms == 1; }
  // How many jumps beyond u·t the least likely entry may need.
  double detour() const { return states * terms + 2; }
  // Whether several problems are best solved in lanes. Their Taylor steps are always sparse.
  bool is_small() const { return states < 20 && (states + 1) * terms <= 128; }
};

// Solves one problem for each lane of a `Number`. No lane has any effect on another.
template <class Number>
class DenseSolver {
  using M = Matrix<Number>;
  static constexpr int kProblems = kLanesOf<Number>;
  static constexpr Index kStoreBytes = 1 << 28;

  struct Entry {
    int32_t row, term, column;
  };

  Call& call_;
  const DenseShape& shape_;
  const Index n_, m_, terms_, grid_;
  Memory memory_;

  Number *exits_, *marks_, *factors_, *scratch_, *by_row_, *steps_;
  Number fastest_{}, corner_{}, taylor_[kDegree + 1];

  M jump_;  // J, and where it is not 0 in some lane
  Entry* entries_;
  Index *row_ends_, entry_count_ = 0;

  // Level 0 holds the first step, and each further level its square. Under each are the rows of a
  // grid. Level 0 and the latest levels are kept; one that has been dropped is computed again.
  M levels_;
  Index slots_, top_ = 0;
  Number squarings_{};  // after which each lane stays as it is

  // The last squarings cost more than moving the start 2^this times.
  const int spared_ = lesser(ilogb(n_ + 1.0), 5);
  M rows_, adjoints_, row_adjoints_, series_adjoints_;

 public:
  Number *point, *result;  // the inputs and a cotangent; their gradients and the values

  DenseSolver(Call& call, const DenseShape& shape)
      : call_(call),
        shape_(shape),
        n_(shape.states),
        m_(n_ + 1),
        terms_(shape.terms),
        grid_(shape.task == DenseShape::kOnGrid ? shape.times : 0),
        memory_(call) {
    auto numbers = [&](Index count) { return memory_.take<Number>(count); };
    point = numbers(shape.inputs + shape.outputs), result = numbers(shape.inputs + shape.outputs);
    exits_ = numbers(n_), marks_ = numbers(n_), factors_ = numbers(m_), steps_ = numbers(grid_);
    scratch_ = numbers(shape.readout.scratch_size()), by_row_ = numbers(terms_ * m_);
    jump_ = M::zeros(memory_, m_, terms_, m_);
    entries_ = memory_.take<Entry>(shape.given_terms() * m_ * m_);
    row_ends_ = memory_.take<Index>(m_);
    const Index level_bytes = (m_ + grid_) * jump_.stride * sizeof(Number);
    const bool descends = shape.gradient || shape.task == DenseShape::kSearch;
    slots_ = descends ? lesser<Index>(greater<Index>(kStoreBytes / level_bytes, 6), 33) : 3;
    levels_ = M::zeros(memory_, m_ + grid_, terms_, m_, slots_);
    rows_ = M::zeros(memory_, greater(kDegree, 1 << spared_) + 1, terms_, m_);
    if (!shape.gradient) return;
    adjoints_ = M::zeros(memory_, m_, terms_, m_, 5);
    row_adjoints_ = M::zeros(memory_, m_, terms_, shape.times, 3);
    series_adjoints_ = M::zeros(memory_, m_, terms_, 1, 2);
  }

  void solve() {
    if (shape_.gradient) memset(result, 0, shape_.inputs * sizeof(Number));
    if (shape_.task == DenseShape::kSearch) return search();
    if (shape_.task == DenseShape::kAtOneTime) return at_one_time();
    if constexpr (kProblems == 1) on_grid();
  }

 private:
  // ---- The first step ----

  Number given(Index term, Index i, Index j) const { return point[(term * n_ + i) * n_ + j]; }

  // The exit rates and u, of `time` × G.
  void find_exits(Number time) {
    fastest_ = Number{};
    for (Index i = 0; i < n_; i++) {
      Number silent{}, marked = shape_.has_column() ? time * point[shape_.at_column + i] : Number{};
      for (Index j = 0; j < n_; j++) silent += time * given(0, i, j);
      for (Index j = 0; !shape_.has_column() && j < n_; j++) marked += time * given(1, i, j);
      marks_[i] = marked;
      exits_[i] = shape_.counts ? silent + marked : silent;
      fastest_ = greater_or_nan(fastest_, exits_[i]);
    }
  }

  // J = length · (time × G + u·I), and the Taylor coefficients times e^(−u·length).
  void uniformize(Number time, Number length) {
    corner_ = fastest_ * length;
    entry_count_ = 0;
    auto set = [&](int32_t i, int32_t term, int32_t j, Number value) {
      jump_(i, term, j) = value;
      entries_[entry_count_] = {i, term, j};
      entry_count_ += any(value != 0);
    };
    for (Index i = 0; i < n_; i++) {
      for (Index term = 0; term < shape_.given_terms(); term++) {
        for (Index j = 0; j < n_; j++) {
          const Number rate = time * given(term, i, j);
          set(i, term, j, (term == 0 && i == j ? rate + (fastest_ - exits_[i]) : rate) * length);
        }
      }
      set(i, 0, n_, marks_[i] * length);
      row_ends_[i] = entry_count_;
    }
    set(n_, 0, n_, corner_);
    row_ends_[n_] = entry_count_;

    double inverse_factorials[kDegree + 1] = {1}, factorial = 1;
    for (int k = 1; k <= kDegree; k++) inverse_factorials[k] = 1 / (factorial *= k);
    Number total{};
    for (int k = kDegree; k >= 0; k--) total = total * corner_ + inverse_factorials[k];
    const Number stay = 1 / total;
    for (int k = 0; k <= kDegree; k++) taylor_[k] = stay * inverse_factorials[k];
  }

  bool is_dense() const { return !shape_.is_small() && 6 * entry_count_ > m_ * m_; }

  template <int kVectors = M::kTileVectors>
  void sparse_strip(M out, M x, Index column, Index vectors) const {
    if constexpr (kVectors > 1) {
      if (vectors < kVectors) return sparse_strip<kVectors - 1>(out, x, column, vectors);
    }
    const M jump = jump_;
    const Entry *entry = entries_, *const entries = entries_;
    for (Index i = 0; i < out.rows; i++) {
      Vec sum[kVectors] = {};
      for (const Entry* end = entries + row_ends_[i]; entry < end; entry++) {
        const Index shift = entry->term * out.columns;
        if (shift >= column + kVectors * M::kPerVector) continue;
        const Vec factor = widened(jump.row(i)[shift + entry->column]);
        const Number* from = x.row(entry->column) + column - shift;
#pragma GCC unroll 4
        for (int j = 0; j < kVectors; j++) {
          sum[j] = mul_add(factor, load(from + j * M::kPerVector), sum[j]);
        }
      }
#pragma GCC unroll 4
      for (int j = 0; j < kVectors; j++) store(out.row(i) + column + j * M::kPerVector, sum[j]);
    }
  }

  // out = J·x
  void jump_times(M out, M x) {
    M jump = jump_;
    jump.terms = shape_.given_terms();
    if (is_dense()) return Product<Number>{out, jump, x, m_}.run(call_);
    const Index vectors = ceil_div(x.width(), M::kPerVector);
    for_each(call_, ceil_div(vectors, M::kTileVectors), entry_count_ * vectors, [&](Index strip) {
      sparse_strip(out, x, strip * M::kTileWidth, vectors - strip * M::kTileVectors);
    });
  }

  // out += x·J, but for the last column, which is the adjoint of a constant.
  void add_times_jump(M out, M x) {
    if (is_dense()) return Product<Number>{out, x, jump_, n_, true}.run(call_);
    const Index m = m_, width = x.width(), band = 8;
    for_each(call_, ceil_div(m, band), entry_count_ * width, [&](Index index) {
      const Index first = index * band, rows = lesser(band, m - first);
      for (const Entry* entry = entries_; entry < entries_ + entry_count_; entry++) {
        if (entry->column == m - 1) continue;
        const Number factor = jump_(entry->row, entry->term, entry->column);
        for (Index shift = entry->term * m, at = 0; at + shift < width; at += m) {
          const Number* from = x.row(first) + at + entry->row;
          Number* to = out.row(first) + at + shift + entry->column;
          for (Index i = 0; i < rows; i++, from += x.stride, to += x.stride) {
            *to = mul_add(factor, *from, *to);
          }
        }
      }
    });
  }

  // Level 0 = Σ cₖ·Jᵏ, by Horner's rule.
  void first_step() {
    auto partial = [&](int k) { return levels_.copy_number(k % 2).part(0, m_); };
    partial(kDegree).clear();
    for (int k = kDegree; k >= 0; k--) {
      const M sum = partial(k);
      if (k < kDegree) jump_times(sum, partial(k + 1));
      for (Index i = 0; i < m_; i++) sum(i, 0, i) += taylor_[k];
    }
    partial(0)(n_, 0, n_) = filled<Number>(1);
    top_ = 0;
  }

  // J̄ = Σ c_{i+j+1}·Jʲ·X̄·Jⁱ, by Horner's rule in both powers. Every product is with J.
  M pull_first_step(M adjoint) {
    auto inner = [&](int k) { return adjoints_.copy_number(2 + k % 3); };
    M total = adjoints_.copy_number(adjoint.data == adjoints_.data);
    M left = inner(0), next = inner(1), spare = inner(2);
    left.clear(), total.clear();
    for (int k = kDegree; k >= 1; k--) {
      jump_times(next, left);
      for (Index i = 0; i < m_; i++) {
        const Number coefficient = taylor_[k], *from = adjoint.row(i);
        Number *to = next.row(i), *copy = spare.row(i);
        for (Index x = 0, width = adjoint.width(); x < width; x++) {
          copy[x] = to[x] = mul_add(coefficient, from[x], to[x]);
        }
      }
      add_times_jump(spare, total);
      swap(left, next), swap(total, spare);
    }
    return total;
  }

  // From J̄ to the gradient of the rates. Returns that of `time`.
  Number pull_uniformize(M adjoint, Number time, Number length) {
    auto by = [&](Index i, Index term, Index j) { return adjoint(j, terms_ - 1 - term, i); };
    Number by_time{};
    auto set = [&](Index place, Number slope) {
      result[place] = slope * length * time;
      by_time += slope * length * point[place];
    };
    for (Index i = 0; i < n_; i++) {
      // A rate that moves probability also lowers the diagonal.
      const Number stays = by(i, 0, i), by_marks = shape_.counts ? by(i, 0, n_) - stays : Number{};
      for (Index term = 0; term < shape_.given_terms(); term++) {
        for (Index j = 0; j < n_; j++) {
          set((term * n_ + i) * n_ + j, by(i, term, j) + (term ? by_marks : -stays));
        }
      }
      if (shape_.has_column()) set(shape_.at_column + i, shape_.counts ? by_marks : by(i, 0, n_));
    }
    return by_time;
  }

  // ---- Squaring ----

  static void swap(M& a, M& b) {
    const M kept = a;
    a = b, b = kept;
  }

  // The mass in the states of a row, over its first `terms`.
  Number mass(const Number* row, Index terms) const {
    Number total{};
    for (const Number* end = row + terms * m_; row < end; row += m_) {
      Number sums[2] = {};
      for (Index j = 0; j + 1 < n_; j += 2) sums[0] += row[j], sums[1] += row[j + 1];
      total += n_ % 2 ? sums[0] + (sums[1] + row[n_ - 1]) : sums[0] + sums[1];
    }
    return total;
  }

  Number tail(const Number* row) const { return row[terms_ * m_ - 1]; }
  Number total(const Number* row) const {
    return shape_.counts ? mass(row, terms_) + tail(row) : mass(row, 1);
  }

  // Returns the factor.
  Number normalise(Number* row) const {
    const Number factor = 1 / total(row);
    for (Index x = 0, width = terms_ * m_; x < width; x++) row[x] *= factor;
    return factor;
  }

  // The pullback of normalising row i of `x`, whose total is 1. It is 0 in exact arithmetic once
  // it reaches the rates, but it keeps the adjoint from doubling at each level and cancelling.
  void centre(M adjoint, M x, Index i) const {
    Number mean{};
    for (Index c = 0; c < terms_; c++) {
      Number sum{};
      for (Index j = 0; j < m_; j++) sum = mul_add(adjoint(j, terms_ - 1 - c, i), x(i, c, j), sum);
      mean += sum;
    }
    for (Index c = 0; c < (shape_.counts ? terms_ : 1); c++) {
      for (Index j = 0; j < n_; j++) adjoint(j, terms_ - 1 - c, i) -= mean;
    }
    if (shape_.counts) adjoint(n_, 0, i) -= mean;
  }

  // Lanes that have had all their squarings wait for the others.
  void keep_finished(Index level, M next, M before) const {
    const auto finished = squarings_ <= double(level);
    for (Index i = 0; any(finished) && i < next.rows; i++) {
      Number *to = next.row(i), *from = before.row(i);
      for (Index x = 0, width = next.width(); x < width; x++) to[x] = finished ? from[x] : to[x];
    }
  }

  M slot(Index level) const {
    return levels_.copy_number(level ? 1 + (level - 1) % (slots_ - 1) : 0);
  }

  // Whether binary digit `level` of a time on the grid is 1.
  bool has_digit(Index time, Index level) const {
    const double above = lane(steps_[time], 0) * power_of_two(-level - 1);
    return above - floor(above) >= 0.5;
  }

  // 2^exponent; 0 below the normal numbers.
  static double power_of_two(Index exponent) {
    const uint64_t bits = uint64_t(greater<Index>(exponent + 1023, 0)) << 52;
    double power;
    memcpy(&power, &bits, sizeof power);
    return power;
  }

  void square() {
    const M x = slot(top_), next = slot(top_ + 1);
    // The totals are those before squaring, so their error adds up. Left alone, it would double.
    for (Index i = 0; i < n_; i++) factors_[i] = 1 / total(x.row(i));
    Product<Number>{next.part(0, n_), x, x, n_, false, factors_}.run(call_);
    for (Index i = 0; i < n_; i++) {
      for (Index c = 0; c < terms_; c++) next(i, c, n_) += factors_[i] * x(i, c, n_);
    }
    next(n_, 0, n_) = filled<Number>(1);
    keep_finished(top_, next.part(0, n_), x);
    if (grid_) Product<Number>{next.part(m_, grid_), x.part(m_, grid_), x, m_}.run(call_);
    for (Index i = 0; i < grid_; i++) {
      if (!has_digit(i, top_)) memcpy(next.row(m_ + i), x.row(m_ + i), x.width() * sizeof(Number));
    }
    top_++;
  }

  M at_level(Index level) {
    if (level > 0 && level <= top_ - (slots_ - 1)) top_ = 0;
    while (top_ < level && !call_.error()) square();
    return slot(level);
  }

  // The adjoint of `level`, from that of the next one. They take turns in two copies.
  M pull_square(Index level, M adjoint) {
    const M x = at_level(level), out = adjoints_.copy_number(adjoint.data == adjoints_.data);
    Product<Number>{out, x, adjoint, m_}.run(call_);
    for (Index i = 0; i < n_; i++) centre(out, x, i);
    Product<Number>{out, adjoint, x, n_, true}.run(call_);
    keep_finished(level, out, adjoint);
    return out;
  }

  // ---- Rows ----

  M row(Index index) const { return rows_.part(index, 1); }
  void move(M out, M rows, M matrix) { Product<Number>{out, rows, matrix, m_}.run(call_); }

  void load_start() {
    row(0).clear();
    memcpy(row(0).data, point + shape_.at_start, shape_.start_size * sizeof(Number));
  }

  void store_start_gradient(M adjoint) {
    for (Index x = 0; x < shape_.start_size; x++) {
      result[shape_.at_start + x] = adjoint(x % m_, terms_ - 1 - x / m_, 0);
    }
  }

  // The values of `rows`, once normalised; and for a gradient, their adjoint.
  void read(M rows, M adjoint) {
    const Readout& readout = shape_.readout;
    for (Index i = 0; i < rows.rows; i++) {
      const Index place = shape_.inputs + i * readout.size;
      const Number factor = normalise(rows.row(i));
      if (shape_.gradient) memset(by_row_, 0, rows.width() * sizeof(Number));
      readout.read(rows.row(i), point + shape_.at_weights, scratch_, result + place,
                   shape_.gradient ? point + place : nullptr, by_row_, result + shape_.at_weights);
      if (!shape_.gradient) continue;
      for (Index c = 0; c < terms_; c++) {
        for (Index j = 0; j < m_; j++) adjoint(j, terms_ - 1 - c, i) = by_row_[c * m_ + j] * factor;
      }
      centre(adjoint, rows, i);
    }
  }

  // ---- The three tasks ----

  void at_one_time() {
    const Number time = point[shape_.at_times];
    find_exits(time);
    Number steps = (fastest_ + shape_.detour()) / kTheta, length;
    Index height = 0;
    for (int i = 0; i < kProblems; i++) {
      const bool valid = lane(steps, i) > 1 && lane(steps, i) < 0x1p1022;
      const int depth = valid ? greater(ilogb(lane(steps, i)) + 1, spared_) : spared_;
      lane(length, i) = valid ? power_of_two(-depth) : kNaN;
      lane(squarings_, i) = depth - spared_;
      height = greater<Index>(height, depth - spared_);
    }
    uniformize(time, length);
    first_step();
    const M top = at_level(height);
    for (Index i = 0; i < n_; i++) normalise(top.row(i));
    const int moves = 1 << spared_;
    load_start();
    for (int k = 0; k < moves; k++) move(row(k + 1), row(k), top);
    read(row(moves), row_adjoints_);
    if (!shape_.gradient) return;

    M adjoint = adjoints_, by_row = row_adjoints_, next = row_adjoints_.copy_number(1);
    for (int k = moves - 1; k >= 0; k--) {
      Product<Number>{adjoint, by_row, row(k), 1, k < moves - 1}.run(call_);
      move(next, top, by_row);
      swap(by_row, next);
    }
    store_start_gradient(by_row);
    for (Index i = 0; i < n_; i++) centre(adjoint, top, i);
    for (Index level = height - 1; level >= 0; level--) adjoint = pull_square(level, adjoint);
    result[shape_.at_times] = pull_uniformize(pull_first_step(adjoint), time, length);
  }

  static double least_positive(const double* values, Index count) {
    double least = kInfinity;
    for (Index i = 0; i < count; i++)
      least = values[i] != 0 ? lesser(least, fabs(values[i])) : least;
    return least;
  }

  // The squares serve all the times: each takes those of its binary digits. What is left of it,
  // less than a step, is a Taylor series on the start. The times are constants.
  void on_grid() {
    const double* times = point + shape_.at_times;
    find_exits(1);
    double latest = 0;
    for (Index i = 0; i < grid_; i++) latest = greater_or_nan(latest, times[i]);
    // A time so short that the slowest rate underflows in it needs no finer step.
    double finest = kTiny / kEpsilon / least_positive(point, shape_.at_start);
    finest = lesser(greater(finest, latest * (kTiny * 0x1p16)), latest * 0x1p-511);
    double earliest = greater(least_positive(times, grid_), finest * shape_.detour());
    if (earliest == kInfinity) earliest = 1;
    double length = kTheta / (fastest_ + shape_.detour() / earliest);
    const bool valid = length > 0 && length < kInfinity && latest / length < 0x1p1021;
    length = valid ? power_of_two(ilogb(length)) : kNaN;
    const Index height = latest >= length ? ilogb(latest / length) + 1 : 0;
    squarings_ = height;
    uniformize(1, length);
    first_step();

    load_start();
    for (int k = 1; k <= kDegree; k++) {
      move(row(k), row(k - 1), jump_);
      for (Index x = 0; x < rows_.width(); x++) row(k).data[x] /= k;
    }
    auto left_over = [&](Index i) { return steps_[i] - floor(steps_[i]); };
    for (Index i = 0; i < grid_; i++) {
      steps_[i] = times[i] / length;
      const Vec left = filled(left_over(i));
      for (Index x = 0; x < rows_.width(); x += kLanes) {
        Vec sum{};
        for (int k = kDegree; k >= 0; k--) sum = mul_add(sum, left, load(row(k).data + x));
        store(levels_.row(m_ + i) + x, sum);
      }
    }
    read(at_level(height).part(m_, grid_), row_adjoints_);
    if (!shape_.gradient) return;

    M adjoint = adjoints_, by_rows = row_adjoints_;
    const M moved = row_adjoints_.copy_number(1), next = row_adjoints_.copy_number(2);
    auto each_entry = [&](auto visit) {
      for (Index j = 0; j < m_; j++) {
        for (Index c = 0; c < terms_; c++) {
          for (Index i = 0; i < grid_; i++) visit(j, c, i);
        }
      }
    };
    adjoint.clear();
    for (Index level = height - 1; level >= 0 && !call_.stopped(); level--) {
      adjoint = pull_square(level, adjoint);
      each_entry([&](Index j, Index c, Index i) {
        moved(j, c, i) = has_digit(i, level) ? by_rows(j, c, i) : 0;
        by_rows(j, c, i) -= moved(j, c, i);
      });
      Product<Number>{adjoint, moved, slot(level).part(m_, grid_), grid_, true}.run(call_);
      move(next, slot(level), moved);
      each_entry([&](Index j, Index c, Index i) { by_rows(j, c, i) += next(j, c, i); });
    }
    const M by_jump = pull_first_step(adjoint);
    M by_row = series_adjoints_, before = series_adjoints_.copy_number(1);
    by_row.clear();
    for (int k = kDegree; k >= 0; k--) {
      for (Index i = 0; i < grid_; i++) moved.data[i] = pow(left_over(i), k);
      each_entry(
          [&](Index j, Index c, Index i) { by_row(j, c, 0) += moved.data[i] * by_rows(j, c, i); });
      if (k == 0) break;
      for (Index j = 0; j < m_; j++) {
        for (Index c = 0; c < terms_; c++) by_row(j, c, 0) /= k;
      }
      Product<Number>{by_jump, by_row, row(k - 1), 1, true}.run(call_);
      move(before, jump_, by_row);
      swap(by_row, before);
    }
    store_start_gradient(by_row);
    pull_uniformize(by_jump, 1, length);
  }

  // sup {t : P(fewer than `terms` marks by t) ≥ level}. The squares are a binary search: climb
  // until the level is crossed, and on the way down take every square that does not cross it.
  void search() {
    const Number zero{}, one = filled<Number>(1);
    Number level = point[shape_.at_times], busiest{}, earliest;
    find_exits(one);
    // P(more than c marks by t) ≤ (busiest·t)^(c+1) / (c+1)!, which gives a time before the
    // crossing.
    for (Index i = 0; i < n_; i++) busiest = greater(busiest, marks_[i]);
    int sign;
    const double log_factorial = lgamma_r(terms_ + 1.0, &sign);
    for (int i = 0; i < kProblems; i++) {
      const double allowed = log(greater(1 - lane(level, i), kEpsilon / 2)) + log_factorial;
      lane(earliest, i) = exp(allowed / terms_);
    }
    earliest /= busiest > 0 ? busiest : one;
    // The step suits the Taylor series, and a parabola across it is exact to rounding.
    const Number step = lesser(kTheta / (fastest_ + shape_.detour() / earliest), earliest * 6e-6);
    uniformize(one, step);
    first_step();
    load_start();
    squarings_ = filled<Number>(kInfinity);

    // P(fewer marks) − level, from whichever of the two tails is smaller.
    auto slack = [&](M row) {
      const Number within = mass(row.data, terms_), beyond = tail(row.data), sum = within + beyond;
      return level > 0.5 ? (1 - level) - beyond / sum : within / sum - level;
    };
    // Whether more marks may come. Then some state's chance of a mark still grows or, where that
    // rounds to 1, its chance of few marks still falls.
    auto still_moves = [&](M before, M after) {
      constexpr double kMargin = 1 + 256 * kEpsilon;
      Number found{};
      for (Index i = 0; i < n_; i++) {
        for (Index c = 0; c < terms_; c++)
          found = after(i, c, n_) > before(i, c, n_) * kMargin ? one : found;
        found = mass(after.row(i), terms_) * kMargin < mass(before.row(i), terms_) ? one : found;
      }
      return found;
    };
    Number climbing = step > 0 ? one : zero, heights{}, never{}, span = step;
    Index height = 0;
    for (; any(climbing != 0) && !call_.error(); height++, span *= 2) {
      const M matrix = at_level(height);
      const Number looking = span < earliest ? zero : climbing;
      if (any(looking != 0)) {
        move(row(1), row(0), matrix);
        const Number is_short = slack(row(1)) >= 0 ? looking : zero;
        Number goes_on = span < kHuge / 4 ? is_short : zero;
        if (any(goes_on != 0)) goes_on *= still_moves(matrix, at_level(height + 1));
        never += is_short - goes_on;
        climbing -= looking - goes_on;
      }
      heights += climbing;
    }

    Number steps{}, *const reached = row(0).data;
    for (height -= 2; height >= 0; height--) {
      move(row(1), row(0), at_level(height));
      const Number taken = slack(row(1)) >= 0 ? (heights > double(height) ? one : zero) : zero;
      for (Index x = 0; x < rows_.width(); x++)
        reached[x] = taken != 0 ? row(1).data[x] : reached[x];
      steps = 2 * steps + taken;
    }
    move(row(1), row(0), at_level(0));
    Number early{}, late{};
    for (Index j = 0; j < n_; j++) {
      early += row(0)(0, terms_ - 1, j) * (step * marks_[j]);
      late += row(1)(0, terms_ - 1, j) * (step * marks_[j]);
    }
    const Number left = slack(row(0));
    Number root = greater(early * early + 2 * (late - early) * left, zero);
    for (int i = 0; i < kProblems; i++) lane(root, i) = sqrt(lane(root, i));
    const Number fraction =
        lesser(greater(2 * left / greater(early + root, one * kTiny), zero), one);
    Number time = level == 1 ? zero : (steps + fraction) * step;
    time = never != 0 ? one * kInfinity : level == 0 ? one * kInfinity : time;
    result[shape_.inputs] = step > 0 ? time + 0 * (left + late) : one * kNaN;
  }
};

template <class Number>
void solve_dense(Call& call, const DenseShape& shape, Index count) {
  constexpr int kProblems = kLanesOf<Number>;
  const Index width = shape.inputs + shape.gradient * shape.outputs;
  const Index first = shape.gradient ? 0 : shape.inputs,
              kept = shape.inputs + shape.outputs - first;
  const Index items = ceil_div(count, kProblems), entries = (shape.states + 1) * shape.terms;
  const double operations = 2.0 * items * entries * entries * (shape.states + shape.times);
  share_work(call, items, operations, [&](Queue& queue) {
    DenseSolver<Number> solver(call, shape);
    for (Index item; queue.next(item);) {
      // Spare lanes repeat the last problem.
      const Index used = lesser<Index>(kProblems, count - item * kProblems);
      const double* points = call.arguments[1].reals() + item * kProblems * width;
      int32_t starts[kLanes];
      for (int i = 0; i < kProblems; i++) starts[i] = lesser<Index>(i, used - 1) * width;
      for (Index x = 0; x < width; x++) {
        if constexpr (kProblems == 1)
          solver.point[x] = points[x];
        else
          solver.point[x] = gather(points + x, starts);
      }
      solver.solve();
      for (int i = 0; i < used; i++) {
        double* to = call.results[0].reals() + (item * kProblems + i) * kept;
        for (Index x = 0; x < kept; x++) to[x] = lane(solver.result[first + x], i);
      }
    }
  });
}

// Arguments: the options, and a row for each problem, of its inputs and then any cotangent.
// Result: a row for each problem, of the gradients if they were asked for, and then the values.
inline void exponential(Call& call) {
  const DenseShape shape(call);
  if (!call.require(call.argument_count == 2 && call.result_count == 1)) return;
  const Index width = shape.inputs + shape.gradient * shape.outputs;
  const Index count = call.arguments[1].size / width;
  call.require(call.arguments[1].is_table(count, width));
  if (!call.require(call.results[0].is_table(count, shape.gradient ? width : shape.outputs)))
    return;
  const bool in_lanes = shape.is_small() && shape.task != DenseShape::kOnGrid && 2 * count > kLanes;
  in_lanes ? solve_dense<Vec>(call, shape, count) : solve_dense<double>(call, shape, count);
}
