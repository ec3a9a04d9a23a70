// start · exp(t·G) for a dense generator, by scaling and squaring; and first-passage quantiles.
// In _numerics/expm/, toeplitz.py defines the block Toeplitz problem, and squaring.py the inputs.
//
// G(z) = G₀ + G₁z + … has n states and one more column, for a tail or an integral; the last row
// is zero. With u the uniformization rate, J = h·(G + u·I) has no negative probability, so neither
// has the Taylor series of exp(h·G) = e^(−uh)·exp(J). Each squaring then puts the rows back to a
// total of 1. So every entry keeps its relative accuracy, however stiff the generator.
//
// The adjoint X̄ of a matrix X is kept transposed and with its terms reversed. Then the pullback
// of Y = A·B is two more such products: Ā += B·Ȳ and B̄ += Ȳ·A.
#pragma once

#include "matrix.h"
#include "readout.h"

// The step has u·h ≤ θ, where θ^degree / degree!, the relative error in time, is 5 roundings.
constexpr int kDegree = 18;  // even
constexpr double kTheta = 1.115;

struct DenseShape {
  enum Task { kAtOneTime, kOnGrid, kSearch, kConditional };

  const Index gradient, task, states, terms, counts, degree, times, start_size;
  const Readout readout;
  // Where each input starts in a point. A search has its target probability in place of the time.
  Index at_column, at_start, at_weights, at_times, inputs, outputs;

  explicit DenseShape(Call& call)
      : gradient(call.option(0, 1)),
        task(call.option(kAtOneTime, gradient ? kOnGrid : kConditional)),
        states(call.option(1, 1 << 15)),
        terms(call.option(1, task == kConditional ? 1 : (1 << 24) / states)),
        counts(call.option(task >= kSearch, 1)),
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
  double extra_jumps() const { return states * terms + 2; }
  // Whether several problems are best solved in lanes. Their Taylor steps are always sparse.
  bool is_small() const { return states < 20 && (states + 1) * terms <= 128; }
};

// Solves one problem for each lane of a `Number`. No lane has any effect on another.
template <class Number>
class DenseSolver {
  using M = Matrix<Number>;
  static constexpr int kProblems = kLanesOf<Number>;
  static constexpr Index kStoreBytes = 1 << 28;

  Call& call_;
  const DenseShape& shape_;
  const Index n_, m_, terms_, grid_;
  Memory memory_;

  Number *outflows_, *counted_, *factors_, *scratch_, *by_row_, *steps_;
  Number rate_{}, corner_{}, taylor_[kDegree + 1];  // u, u·h, and the coefficients

  SparseMatrix<Number> jump_;  // J

  // Level 0 holds the first step, and each further level its square. Under each are the rows of a
  // grid. Level 0 and the latest levels are kept; one that has been dropped is computed again.
  M levels_;
  Index slots_, top_ = 0;
  Number squarings_{};  // after which each lane stays as it is

  // The last squarings cost more than moving the start 2^this times.
  const int spared_ = lesser(ilogb(n_ + 1.0), 5);
  M rows_, adjoints_, row_adjoint_, row_adjoints_;

 public:
  Number *point, *result;  // the inputs and a cotangent; their gradients and the values

  DenseSolver(Call& call, const DenseShape& shape)
      : call_(call),
        shape_(shape),
        n_(shape.states),
        m_(n_ + 1),
        terms_(shape.terms),
        grid_(shape.task == DenseShape::kOnGrid ? shape.times : 0),
        memory_(call),
        jump_(call, memory_, m_, terms_, shape.given_terms(), !shape.is_small()) {
    auto numbers = [&](Index count) { return memory_.take<Number>(count); };
    point = numbers(shape.inputs + shape.outputs), result = numbers(shape.inputs + shape.outputs);
    outflows_ = numbers(n_), counted_ = numbers(n_), factors_ = numbers(m_);
    steps_ = numbers(grid_);
    scratch_ = numbers(shape.readout.scratch_size()), by_row_ = numbers(terms_ * m_);
    const Index level_bytes = (m_ + grid_) * jump_.dense.stride * sizeof(Number);
    const bool reverses = shape.gradient || shape.task == DenseShape::kSearch;
    slots_ = reverses ? lesser<Index>(greater<Index>(kStoreBytes / level_bytes, 6), 33) : 3;
    levels_ = M::zeros(memory_, m_ + grid_, terms_, m_, slots_);
    rows_ = M::zeros(memory_, greater(kDegree, 1 << spared_) + 1, terms_, m_);
    if (!shape.gradient) return;
    adjoints_ = M::zeros(memory_, m_, terms_, m_, 5);
    row_adjoint_ = M::zeros(memory_, m_, terms_, 1, 2);
    row_adjoints_ = M::zeros(memory_, m_, terms_, grid_ ? grid_ : 1 << spared_, grid_ ? 3 : 1);
  }

  void solve() {
    if (shape_.gradient) memset(result, 0, shape_.inputs * sizeof(Number));
    if (shape_.task == DenseShape::kSearch) return search();
    if (shape_.task == DenseShape::kConditional) return conditional();
    if (shape_.task == DenseShape::kAtOneTime) return at_one_time();
    if constexpr (kProblems == 1) on_grid();
  }

 private:
  // ---- The first step ----

  Number given(Index term, Index i, Index j) const { return point[(term * n_ + i) * n_ + j]; }

  // The total and the counted rate out of each state, and u, of `time` × G.
  void find_outflows(Number time) {
    rate_ = Number{};
    for (Index i = 0; i < n_; i++) {
      Number uncounted{},
          counted = shape_.has_column() ? time * point[shape_.at_column + i] : Number{};
      for (Index j = 0; j < n_; j++) uncounted += time * given(0, i, j);
      for (Index j = 0; !shape_.has_column() && j < n_; j++) counted += time * given(1, i, j);
      counted_[i] = counted;
      outflows_[i] = shape_.counts ? uncounted + counted : uncounted;
      rate_ = greater_or_nan(rate_, outflows_[i]);
    }
  }

  // J = length · (time × G + u·I), and the Taylor coefficients times e^(−u·length).
  void uniformize(Number time, Number length) {
    corner_ = rate_ * length;
    const M jump = jump_.dense;
    const Number* rate = point;
    for (Index term = 0, n = n_; term < shape_.given_terms(); term++) {
      for (Index i = 0; i < n; i++) {
        for (Index j = 0; j < n; j++) jump(i, term, j) = time * *rate++ * length;
      }
    }
    for (Index i = 0; i < n_; i++) {
      jump(i, 0, i) = (time * given(0, i, i) + (rate_ - outflows_[i])) * length;
      jump(i, 0, n_) = counted_[i] * length;
    }
    jump(n_, 0, n_) = corner_;
    jump_.list_entries(false);
    if (shape_.gradient || grid_ || shape_.task == DenseShape::kSearch) jump_.list_entries(true);

    double inverse_factorials[kDegree + 1] = {1}, factorial = 1;
    for (int k = 1; k <= kDegree; k++) inverse_factorials[k] = 1 / (factorial *= k);
    Number total{};
    for (int k = kDegree; k >= 0; k--) total = total * corner_ + inverse_factorials[k];
    const Number stay = 1 / total;
    for (int k = 0; k <= kDegree; k++) taylor_[k] = stay * inverse_factorials[k];
  }

  // Level 0 = Σ cₖ·Jᵏ, by Horner's rule. It is scaled up meanwhile, since a tiny rate times a late
  // coefficient would underflow.
  void first_step() {
    constexpr double kScale = 0x1p60;
    auto partial = [&](int k) { return levels_.copy_number(k % 2).part(0, m_); };
    partial(kDegree).clear();
    Number last{};
    for (int k = kDegree; k >= 0; k--) {
      const M sum = partial(k);
      if (k < kDegree) jump_.times(sum.part(0, n_), partial(k + 1));
      for (Index i = 0; i < n_; i++) sum(i, 0, i) += kScale * taylor_[k];
      sum(n_, 0, n_) = last = last * corner_ + kScale * taylor_[k];
    }
    for (Index i = 0; i < n_; i++) {
      Number* const row = partial(0).row(i);
      for (Index x = 0, width = terms_ * m_; x < width; x++) row[x] *= 1 / kScale;
    }
    partial(0)(n_, 0, n_) = filled<Number>(1);
    top_ = 0;
  }

  // J̄ = Σ c_{i+j+1}·Jʲ·X̄·Jⁱ, by Horner's rule in both powers. Every product is with J.
  M pull_first_step(M adjoint) {
    M total = adjoints_.copy_number(adjoint.data == adjoints_.data),
      spare = adjoints_.copy_number(2);
    M left = adjoints_.copy_number(3), next = adjoints_.copy_number(4);
    left.clear(), total.clear();
    for (int k = kDegree; k >= 1; k--) {
      jump_.times(next, left, adjoint, taylor_[k]);
      jump_.after(spare, total, next);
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
      const Number stays = by(i, 0, i),
                   by_counted = shape_.counts ? by(i, 0, n_) - stays : Number{};
      for (Index term = 0; term < shape_.given_terms(); term++) {
        for (Index j = 0; j < n_; j++) {
          set((term * n_ + i) * n_ + j, by(i, term, j) + (term ? by_counted : -stays));
        }
      }
      if (shape_.has_column()) set(shape_.at_column + i, shape_.counts ? by_counted : by(i, 0, n_));
    }
    return by_time;
  }

  // ---- Squaring ----

  static void swap(M& a, M& b) {
    const M first = a;
    a = b, b = first;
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
    if (!any(finished ? filled<Number>(1) : Number{})) return;
    for (Index i = 0; i < next.rows; i++) {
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
    Product<Number>{out.part(0, n_), x, adjoint, m_}.run(call_);
    memcpy(out.row(n_), adjoint.row(n_), out.width() * sizeof(Number));
    for (Index i = 0; i < n_; i++) centre(out, x, i);
    Product<Number>{out, adjoint, x, n_, true}.run(call_);
    // The last column is the adjoint of a constant. Left alone, it could overflow.
    for (Index j = 0; j < m_; j++) {
      for (Index c = 0; c < terms_; c++) out(j, c, n_) = Number{};
    }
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

  // Row k = row 0 · Jᵏ / k!. Times xᵏ, they sum to row 0 after a part x of a step, but for a
  // factor.
  void expand() {
    for (int k = 1; k <= kDegree; k++) {
      jump_.after(row(k), row(k - 1));
      Number* const next = row(k).data;
      for (Index x = 0, width = rows_.width(); x < width; x++) next[x] *= 1.0 / k;
    }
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

  // ---- The tasks ----

  // The first step towards `time`, all but the `spared` squarings of which are to be done. Returns
  // the most of any lane.
  Index scaling(Number time, int spared, Number& length) {
    find_outflows(time);
    Number steps = (rate_ + shape_.extra_jumps()) / kTheta;
    Index levels = 0;
    for (int i = 0; i < kProblems; i++) {
      const bool valid = lane(steps, i) > 1 && lane(steps, i) < 0x1p1022;
      const int depth = valid ? greater(ilogb(lane(steps, i)) + 1, spared) : spared;
      lane(length, i) = valid ? power_of_two(-depth) : kNaN;
      lane(squarings_, i) = depth - spared;
      levels = greater<Index>(levels, depth - spared);
    }
    uniformize(time, length);
    first_step();
    return levels;
  }

  void at_one_time() {
    Number time = point[shape_.at_times], length;
    const Index levels = scaling(time, spared_, length);
    const M top = at_level(levels);
    for (Index i = 0; i < n_; i++) normalise(top.row(i));
    const int moves = 1 << spared_;
    load_start();
    for (int k = 0; k < moves; k++) move(row(k + 1), row(k), top);
    read(row(moves), row_adjoint_);
    if (!shape_.gradient) return;

    M adjoint = adjoints_, by_row = row_adjoint_, next = row_adjoint_.copy_number(1);
    for (int k = moves - 1; k >= 0; k--) {
      for (Index j = 0; j < m_; j++) {
        for (Index c = 0; c < terms_; c++) row_adjoints_(j, c, k) = by_row(j, c, 0);
      }
      move(next, top, by_row);
      swap(by_row, next);
    }
    Product<Number>{adjoint, row_adjoints_, rows_, moves}.run(call_);
    store_start_gradient(by_row);
    for (Index i = 0; i < n_; i++) centre(adjoint, top, i);
    for (Index level = levels - 1; level >= 0; level--) adjoint = pull_square(level, adjoint);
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
    find_outflows(1);
    double latest = 0;
    for (Index i = 0; i < grid_; i++) latest = greater_or_nan(latest, times[i]);
    // A time so short that the slowest rate underflows in it needs no finer step.
    double finest = kTiny / kEpsilon / least_positive(point, shape_.at_start);
    finest = lesser(greater(finest, latest * (kTiny * 0x1p16)), latest * 0x1p-511);
    double earliest = greater(least_positive(times, grid_), finest * shape_.extra_jumps());
    if (earliest == kInfinity) earliest = 1;
    double length = kTheta / (rate_ + shape_.extra_jumps() / earliest);
    const bool valid = length > 0 && length < kInfinity && latest / length < 0x1p1021;
    length = valid ? power_of_two(ilogb(length)) : kNaN;
    const Index levels = latest >= length ? ilogb(latest / length) + 1 : 0;
    squarings_ = levels;
    uniformize(1, length);
    first_step();

    load_start();
    expand();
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
    read(at_level(levels).part(m_, grid_), row_adjoints_);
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
    for (Index level = levels - 1; level >= 0 && !call_.stopped(); level--) {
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
    M by_row = row_adjoint_, before = row_adjoint_.copy_number(1);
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
      move(before, jump_.dense, by_row);
      swap(by_row, before);
    }
    store_start_gradient(by_row);
    pull_uniformize(by_jump, 1, length);
  }

  // The state given survival, as in _numerics/expm/survival.py. The first n columns are divided by
  // `scale`, the survival probability, so they stay right long after that has underflowed.
  void conditional() {
    const Number zero{}, one = filled<Number>(1), *const start = point + shape_.at_start;
    Number length, scale = one;
    const Index levels = scaling(point[shape_.at_times], 0, length);
    load_start();
    for (Index level = 0; level < levels && !call_.error(); level++) {
      const M x = slot(level), next = slot(level + 1).part(0, n_);
      Product<Number>{next, x, x, n_}.run(call_);
      for (Index i = 0; i < n_; i++) {
        next(i, 0, n_) = x(i, 0, n_) + scale * next(i, 0, n_);
        const Number factor = 1 / (scale * scale * mass(next.row(i), 1) + next(i, 0, n_));
        for (Index j = 0; j < m_; j++) next(i, 0, j) *= factor;
      }
      Product<Number>{row(1), row(0), next, n_}.run(call_);
      // Only a long line of equally slow classes can shrink this far; its terms then underflow.
      Number survival = mass(row(1).data, 1);
      survival = survival > kTiny / kEpsilon ? survival : one * kNaN;
      const Number factor = 1 / survival;
      for (Index i = 0; i < n_; i++) {
        // A slower class that the start never reaches would overflow.
        const Number unreached = row(1).data[i] == 0 ? (start[i] == 0 ? factor : zero) : zero;
        const auto dropped = unreached * mass(next.row(i), 1) > 0x1p341;
        for (Index j = 0; j < n_; j++) next(i, 0, j) = dropped ? zero : next(i, 0, j) * factor;
        next(i, 0, n_) = dropped ? one : next(i, 0, n_);
      }
      scale *= scale * survival;
      keep_finished(level, next, x);
    }
    Product<Number>{row(1), row(0), slot(levels), n_}.run(call_);
    row(1).data[n_] = zero;
    read(row(1), row_adjoint_);
  }

  // sup {t : P(count by t < terms) ≥ target}, as in _numerics/expm/first_passage.py. The forward
  // pass squares until past it, and the reverse pass takes every square that stays short of it.
  void search() {
    const Number zero{}, one = filled<Number>(1);
    Number target = point[shape_.at_times], peak{}, earliest;
    find_outflows(one);
    // P(count by t > c) ≤ (peak·t)^(c+1) / (c+1)!, which gives a time before the quantile.
    for (Index i = 0; i < n_; i++) peak = greater(peak, counted_[i]);
    double log_factorial = 0;
    for (Index c = 2; c <= terms_; c++) log_factorial += log(c);
    for (int i = 0; i < kProblems; i++) {
      const double allowed = log(greater(1 - lane(target, i), kEpsilon / 2)) + log_factorial;
      lane(earliest, i) = exp(allowed / terms_);
    }
    earliest /= peak > 0 ? peak : one;
    const Number step = kTheta / (rate_ + shape_.extra_jumps() / earliest);
    uniformize(one, step);
    first_step();
    load_start();
    squarings_ = filled<Number>(kInfinity);

    // P(count < terms) − target, times the total of the row, from whichever tail is smaller.
    auto slack = [&](M row) {
      const Number within = mass(row.data, terms_), beyond = tail(row.data), sum = within + beyond;
      return target > 0.5 ? (1 - target) * sum - beyond : within - target * sum;
    };
    // Whether the count may still grow. Then some state's upper tail still rises or, where that
    // rounds to 1, its lower tail still falls.
    auto still_counts = [&](M before, M after) {
      constexpr double kMargin = 1 + 256 * kEpsilon;
      Number found{};
      for (Index i = 0; i < n_; i++) {
        for (Index c = 0; c < terms_; c++)
          found = after(i, c, n_) > before(i, c, n_) * kMargin ? one : found;
        found = mass(after.row(i), terms_) * kMargin < mass(before.row(i), terms_) ? one : found;
      }
      return found;
    };
    Number doubling = step > 0 ? one : zero, levels{}, never{}, span = step;
    Index level = 0;
    for (; any(doubling) && !call_.error(); level++, span *= 2) {
      const M matrix = at_level(level);
      const Number looking = span < earliest ? zero : doubling;
      if (any(looking)) {
        move(row(1), row(0), matrix);
        const Number is_short = slack(row(1)) >= 0 ? looking : zero;
        Number goes_on = span < kHuge / 4 ? is_short : zero;
        if (any(goes_on)) goes_on *= still_counts(matrix, at_level(level + 1));
        never += is_short - goes_on;
        doubling -= looking - goes_on;
      }
      levels += doubling;
    }

    Number steps{}, *const reached = row(0).data;
    for (level -= 2; level >= 0; level--) {
      move(row(1), row(0), at_level(level));
      const Number taken = slack(row(1)) >= 0 ? (levels > double(level) ? one : zero) : zero;
      for (Index x = 0; x < rows_.width(); x++)
        reached[x] = taken != 0 ? row(1).data[x] : reached[x];
      steps = 2 * steps + taken;
    }
    // Within the last step the slack is a polynomial, and the search goes on in that.
    expand();
    Number slacks[kDegree + 1], fraction{};
    for (int k = 0; k <= kDegree; k++) slacks[k] = slack(row(k));
    for (double digit = 0.5; digit > kEpsilon; digit /= 2) {
      const Number further = fraction + digit, square = further * further;
      Number even = slacks[kDegree], odd{};
      for (int k = kDegree - 2; k >= 0; k -= 2) {
        even = mul_add(even, square, slacks[k]), odd = mul_add(odd, square, slacks[k + 1]);
      }
      fraction = mul_add(odd, further, even) >= 0 ? further : fraction;
    }
    Number time = target == 1 ? zero : (steps + fraction) * step;
    time = never != 0 ? one * kInfinity : target == 0 ? one * kInfinity : time;
    result[shape_.inputs] = step > 0 ? time + 0 * slacks[1] : one * kNaN;
  }
};

template <class Number>
void solve_dense(Call& call, const DenseShape& shape, Index count) {
  constexpr int kProblems = kLanesOf<Number>;
  const Index width = shape.inputs + shape.gradient * shape.outputs;
  const Index first = shape.gradient ? 0 : shape.inputs,
              written = shape.inputs + shape.outputs - first;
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
        double* to = call.results[0].reals() + (item * kProblems + i) * written;
        for (Index x = 0; x < written; x++) to[x] = lane(solver.result[first + x], i);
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
