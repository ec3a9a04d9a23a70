// A circuit of sums of products, on many cases side by side. _numerics/circuit/ builds it.
//
// Each row of the table is one sum: its register, its number of products, how many rows from it on
// have the same weights, and the weight and operand of each product. A row with no product ends
// the table. The first registers hold 0, 1, −1 and the inputs. Each is a few vectors of cases wide.
#pragma once

#include "threads.h"

struct CircuitShape {
  // What the rows of inputs hold. The first two load the chances of working, then of failing.
  // Scaled numbers are mantissa × 2^exponent: all the mantissas come first, then the exponents.
  enum Arithmetic { kWorking, kFailed, kPlain, kScaled };
  static constexpr Index kConstants = 3, kFanIn = 4, kTableWidth = 3 + 2 * kFanIn;

  const Index arithmetic, importances, registers, rows;
  // The inputs are one array of rows, or one of cases, or else an array for each row.
  const Index by_case;
  Index length = 0, cases = 0, outputs = 0;

  explicit CircuitShape(Call& call)
      : arithmetic(call.option(kWorking, kScaled)),
        importances(call.option(0, arithmetic == kFailed)),
        registers(call.option(kConstants, INT32_MAX)),
        rows(call.option(1, INT32_MAX)),
        by_case(call.option(0, 1)) {}

  Index loaded() const {
    return arithmetic == kScaled ? rows / 2 : arithmetic == kPlain ? rows : 2 * rows;
  }
};

template <int kVectors>
class CircuitSolver {
  struct Register {
    Vec part[kVectors];
  };

  Call& call_;
  const CircuitShape& shape_;
  const bool scaled_ = shape_.arithmetic == CircuitShape::kScaled;
  Memory memory_{call_};
  Register* const registers_ = memory_.take<Register>(shape_.registers);
  Register* const exponents_ = memory_.take<Register>(scaled_ ? shape_.registers : 0);
  Register validity_;  // 1, or NaN for a case with a bad input
  Index first_ = 0, used_ = 0;

  Register read(Index row) const {
    const bool apart = call_.argument_count > 4;
    const Array& given = call_.arguments[3 + apart * row];
    const Index stride = apart ? given.size == shape_.cases : shape_.by_case ? shape_.rows : 1;
    const double* from = given.reals() + first_ * stride +
                         (apart            ? 0
                          : shape_.by_case ? row
                                           : row * shape_.cases);
    Register x;
    if (stride == 1 && used_ == kCases) {
      for (int v = 0; v < kVectors; v++) x.part[v] = load(from + v * kLanes);
      // There are more rows than the processor can follow by itself.
      for (Index i = 0; i < kCases; i += 8) __builtin_prefetch(from + kCases + i, 0, 2);
    } else {
      // Spare lanes repeat the last case.
      for (int v = 0; v < kVectors; v++) {
#pragma GCC unroll 8
        for (int i = 0; i < kLanes; i++)
          x.part[v][i] = from[lesser<Index>(v * kLanes + i, used_ - 1) * stride];
      }
    }
    return x;
  }

  void write(double* to, Index stride, Register x) const {
    for (int v = 0; v < kVectors; v++) x.part[v] *= validity_.part[v];
    if (stride == 1 && used_ == kCases) return (void)memcpy(to + first_, &x, sizeof x);
    for (Index i = 0; i < used_; i++) to[(first_ + i) * stride] = lane(x.part[0], i);
  }

  void load_inputs() {
    Register* const inputs = registers_ + CircuitShape::kConstants;
    const Index rows = shape_.rows, arithmetic = shape_.arithmetic;
    const Vec nan = filled(kNaN);
    for (int v = 0; v < kVectors; v++) {
      validity_.part[v] = filled(1);
      for (int k = 0; k < CircuitShape::kConstants; k++)
        registers_[k].part[v] = filled(k == 2 ? -1 : k);
      if (scaled_) exponents_[0].part[v] = filled(-1e30);
    }
    Register validity = validity_;
    for (Index row = 0; row < rows; row++) {
      const Register given = read(row);
      for (int v = 0; v < kVectors; v++) {
        // Adding 0 turns −0 to 0, so that no ratio of probabilities is −∞.
        const Vec x = given.part[v] + 0;
        if (arithmetic <= CircuitShape::kFailed) {
          validity.part[v] = x >= 0 ? validity.part[v] : nan;
          validity.part[v] = x <= 1 ? validity.part[v] : nan;
          inputs[row + rows * (arithmetic == CircuitShape::kFailed)].part[v] = x;
          inputs[row + rows * (arithmetic == CircuitShape::kWorking)].part[v] = 1 - x;
        } else {
          validity.part[v] = x == x ? validity.part[v] : nan;
          const bool is_exponent = scaled_ && 2 * row >= rows;
          (is_exponent ? exponents_[CircuitShape::kConstants + row - rows / 2] : inputs[row])
              .part[v] = x;
        }
      }
    }
    validity_ = validity;
  }

  // Loads set the pace, so weights stay in the processor's registers for as long as they serve.
  template <int kProducts>
  static const int32_t* sums_of(const int32_t* sum, const int32_t* end, Register* registers) {
    do {
      Vec weights[kProducts][kVectors];
#pragma GCC unroll 16
      for (int x = 0; x < kProducts * kVectors; x++) {
        weights[x / kVectors][x % kVectors] =
            registers[sum[3 + x / kVectors * 2]].part[x % kVectors];
      }
      for (int left = sum[2]; left > 0; left--, sum += CircuitShape::kTableWidth) {
        Vec total[kVectors];
#pragma GCC unroll 4
        for (int k = 0; k < kProducts; k++) {
          const Register& x = registers[sum[4 + 2 * k]];
#pragma GCC unroll 4
          for (int v = 0; v < kVectors; v++) {
            total[v] = k ? mul_add(weights[k][v], x.part[v], total[v]) : weights[k][v] * x.part[v];
          }
        }
        Register& out = registers[sum[0]];
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; v++) out.part[v] = total[v];
      }
    } while (sum < end && sum[1] == kProducts);
    return sum;
  }

  // The products are brought to their greatest exponent, and the sum to a size between 1 and 2.
  void scaled_sum(const int32_t* sum) {
    for (int v = 0; v < kVectors; v++) {
      Vec exponents[CircuitShape::kFanIn], common = filled(-kInfinity), total{};
      for (int k = 0; k < sum[1]; k++) {
        exponents[k] = exponents_[sum[3 + 2 * k]].part[v] + exponents_[sum[4 + 2 * k]].part[v];
        common = greater(common, exponents[k]);
      }
      for (int k = 0; k < sum[1]; k++) {
        const Vec product = registers_[sum[3 + 2 * k]].part[v] * registers_[sum[4 + 2 * k]].part[v];
        total += product * power_of_two(exponents[k] - common);
      }
      const Vec biased = Vec((Mask(total) >> 52 & 2047) | Mask(filled(0x1p52))) - 0x1p52;
      const Vec shift = biased == 0 ? biased : biased - 1023;
      registers_[sum[0]].part[v] = total * power_of_two(-shift);
      exponents_[sum[0]].part[v] = common + shift;
    }
  }

  // The outputs are Q₁ − Q₀, Q₁ and Q₀ for each component, and then Q. See blocks/_importance.py.
  void write_importances(const int32_t* outputs) const {
    const Index rows = shape_.rows;
    const Register risk = registers_[outputs[3 * rows]];
    write(call_.results[0].reals(), 1, risk);
    for (Index row = 0; row < rows; row++) {
      const Register &slope = registers_[outputs[row]],
                     &failed = registers_[CircuitShape::kConstants + rows + row];
      Register measures[4] = {slope};
      for (int v = 0; v < kVectors; v++) {
        const Vec q = risk.part[v];
        measures[1].part[v] = failed.part[v] * slope.part[v] / q;
        measures[2].part[v] = registers_[outputs[rows + row]].part[v] / q;
        measures[3].part[v] = q / registers_[outputs[2 * rows + row]].part[v];
      }
      for (int k = 0; k < 4; k++) write(call_.results[1 + k].reals() + row, rows, measures[k]);
    }
  }

 public:
  static constexpr Index kCases = kVectors * kLanes;

  CircuitSolver(Call& call, const CircuitShape& shape) : call_(call), shape_(shape) {}

  void solve(Index first) {
    first_ = first, used_ = lesser(kCases, shape_.cases - first);
    load_inputs();
    const int32_t *sum = call_.arguments[1].integers(), *outputs = call_.arguments[2].integers();
    const int32_t* const end = sum + shape_.length * CircuitShape::kTableWidth;
    for (; scaled_ && sum < end; sum += CircuitShape::kTableWidth) scaled_sum(sum);
    while (sum < end) {
      switch (sum[1]) {
        case 1:
          sum = sums_of<1>(sum, end, registers_);
          break;
        case 2:
          sum = sums_of<2>(sum, end, registers_);
          break;
        case 3:
          sum = sums_of<3>(sum, end, registers_);
          break;
        default:
          sum = sums_of<4>(sum, end, registers_);
      }
    }
    if (shape_.importances) return write_importances(outputs);
    for (Index k = 0; k < shape_.outputs; k++) {
      write(call_.results[0].reals() + k * shape_.cases, 1, registers_[outputs[k]]);
      if (scaled_) write(call_.results[1].reals() + k * shape_.cases, 1, exponents_[outputs[k]]);
    }
  }
};

template <int kVectors>
void solve_circuit(Call& call, const CircuitShape& shape) {
  const Index items = ceil_div(shape.cases, CircuitSolver<kVectors>::kCases);
  share_work(call, items, 2.0 * items * kVectors * (shape.length + shape.rows), [&](Queue& queue) {
    CircuitSolver<kVectors> solver(call, shape);
    for (Index item; queue.next(item);) solver.solve(item * solver.kCases);
  });
}

// Arguments: the options, the table, the registers of the outputs, and the inputs. A row that is
// an array of its own may be a single number. Results: a row of cases for each output, and if
// scaled, the same for the exponents; or for importances, Q and then four arrays (cases,
// components).
inline void circuit(Call& call) {
  CircuitShape shape(call);
  call.require(call.argument_count == 4 || call.argument_count == 3 + shape.rows);
  const bool scaled = shape.arithmetic == CircuitShape::kScaled;
  if (!call.require(call.result_count == (shape.importances ? 5 : 1 + scaled))) return;
  const Array table = call.arguments[1], outputs = call.arguments[2];
  shape.outputs = outputs.size;
  call.require(shape.importances ? outputs.size == 3 * shape.rows + 1 : outputs.size > 0);
  call.require(table.type == kInt32 && table.size % CircuitShape::kTableWidth == 0);
  call.require(CircuitShape::kConstants + shape.loaded() <= shape.registers &&
               !(scaled && shape.rows % 2));
  if (call.error()) return;
  const Index written = shape.importances ? 1 : outputs.size;
  shape.cases = call.results[0].size / written;
  for (Index k = 0; k < call.result_count; k++)
    call.require(call.results[k].is_table(shape.cases, k && !scaled ? shape.rows : written));
  for (const Array* given = call.arguments + 3; given < call.results; given++) {
    const bool is_row = given->is_table(shape.cases, 1) || given->is_table(1, 1);
    call.require(call.argument_count > 4 ? is_row : given->is_table(shape.cases, shape.rows));
  }
  bool is_valid = outputs.is_indices_below(shape.registers);
  Index reach = 0;
  for (Index at = 0; at < table.size && table.integers()[at + 1]; at += CircuitShape::kTableWidth) {
    const int32_t* sum = table.integers() + at;
    uint32_t most = sum[0];
    for (int k = 3; k < CircuitShape::kTableWidth; k++) most = greater<uint32_t>(most, sum[k]);
    is_valid &= most < shape.registers && uint32_t(sum[1]) <= CircuitShape::kFanIn && sum[2] > 0;
    reach = greater(reach, shape.length++ + sum[2]);
  }
  is_valid &= reach <= shape.length;
  if (!call.require(is_valid, kBadIndex)) return;

  // Wide registers spare instructions, as long as they fit the second-level cache.
  if (shape.cases <= kLanes) return solve_circuit<1>(call, shape);
  shape.registers * sizeof(Vec) > (1 << 19) ? solve_circuit<2>(call, shape)
                                            : solve_circuit<4>(call, shape);
}
