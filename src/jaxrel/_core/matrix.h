// Matrix polynomials X(z) = X₀ + X₁z + …, cut off after some terms, and their products.
//
// They are block Toeplitz matrices, stored as the first block row [X₀ X₁ …]. Term c of a product
// is Σₐ Aₐ·B_{c−a}, so a row of it adds up rows of B that are shifted right by a blocks. Zeros to
// the left of each row stand for the negative terms. A plain matrix is the case of one term.
#pragma once

#include "threads.h"

template <class Number>
struct Matrix {
  Number* data;
  Index rows, terms, columns, stride;

  // A tile of a product is summed in registers. It is this many vectors wide.
  static constexpr int kTileRows = 6, kTileVectors = kLanes == 8 ? 4 : 2;
  static constexpr int kWidestVectors = 8;  // of any shifted read
  static constexpr Index kPerVector = kLanes / kLanesOf<Number>;

  // One above the other, `copies` of that shape; `part` picks one.
  static Matrix zeros(Memory& memory, Index rows, Index terms, Index columns, Index copies = 1) {
    const Index margin =
        round_up(lesser(kWidestVectors * kPerVector - 1, (terms - 1) * columns), kPerVector);
    // An odd number of vectors: rows of a power of two would collide in the cache.
    const Index stride = (ceil_div(margin + terms * columns, kPerVector) | 1) * kPerVector;
    Number* data = memory.take<Number>(copies * rows * stride);
    return {data ? data + margin : data, rows, terms, columns, stride};
  }

  Matrix part(Index first, Index count) const {
    return {row(first), count, terms, columns, stride};
  }
  Matrix copy_number(Index index) const { return part(index * rows, rows); }
  Index width() const { return terms * columns; }
  Number* row(Index i) const { return data + i * stride; }
  Number& operator()(Index i, Index term, Index j) const { return row(i)[term * columns + j]; }

  void clear() const {
    for (Index i = 0; i < rows; i++) memset(row(i), 0, width() * sizeof(Number));
  }
};

template <class Number>
struct Product {
  // out = left · right, over the first `inner` rows of `right`. `left` may have fewer terms.
  Matrix<Number> out, left, right;
  Index inner;
  bool add = false;               // to what `out` holds
  const Number* scale = nullptr;  // or else, a factor for each row

  using M = Matrix<Number>;

  template <int kRows, int kVectors>
  void tile(Index row, Index column) const {
    Vec sum[kRows][kVectors];
#pragma GCC unroll 24
    for (int k = 0; k < kRows * kVectors; k++) sum[k / kVectors][k % kVectors] = Vec{};
    const Index left_stride = left.stride, right_stride = right.stride;
    const Index end = lesser(column + kVectors * M::kPerVector, out.width());
    for (Index a = 0, shift = 0; a < left.terms && shift < end; a++, shift += out.columns) {
      const Number *x = &left(row, a, 0), *y = right.data + column - shift;
      for (const Number* last = x + inner; x < last; x++, y += right_stride) {
        Vec below[kVectors];
#pragma GCC unroll 4
        for (int j = 0; j < kVectors; j++) below[j] = load(y + j * M::kPerVector);
#pragma GCC unroll 6
        for (int i = 0; i < kRows; i++) {
          const Vec factor = widened(x[i * left_stride]);
#pragma GCC unroll 4
          for (int j = 0; j < kVectors; j++) sum[i][j] = mul_add(factor, below[j], sum[i][j]);
        }
      }
    }
    const Number* const factors = scale;
    const Index stride = out.stride;
    const bool adds = add;
    Number* to = out.row(row) + column;
#pragma GCC unroll 6
    for (int i = 0; i < kRows; i++, to += stride) {
      const Vec factor = factors ? widened(factors[row + i]) : filled(1);
#pragma GCC unroll 4
      for (int j = 0; j < kVectors; j++) {
        Number* const at = to + j * M::kPerVector;
        store(at, adds ? sum[i][j] + load(at) : sum[i][j] * factor);
      }
    }
  }

  template <int kRows = M::kTileRows, int kVectors = M::kTileVectors>
  void fitted_tile(Index row, Index rows, Index column, Index vectors) const {
    if constexpr (kVectors > 1) {
      if (vectors < kVectors) return fitted_tile<kRows, kVectors - 1>(row, rows, column, vectors);
    }
    if constexpr (kRows > 1) {
      if (rows < kRows) return fitted_tile<kRows - 1, kVectors>(row, rows, column, vectors);
    }
    tile<kRows, kVectors>(row, column);
  }

  void run(Call& call) const {
    const Index vectors = ceil_div(out.width(), M::kPerVector), rows = out.rows;
    const Index strips = ceil_div(vectors, M::kTileVectors);
    const double operations = 0.5 * rows * vectors * inner * (left.terms + 1);
    for_each(call, strips, operations, [&](Index strip) {
      const Index first = strip * M::kTileVectors;
      for (Index row = 0, count; row < rows; row += count) {
        // The last two tiles are even, since a thin one makes poor use of its loads.
        count = rows - row;
        if (count > M::kTileRows) count = lesser<Index>((count + 1) / 2, M::kTileRows);
        fitted_tile(row, count, first * M::kPerVector, vectors - first);
      }
    });
  }
};

// A square matrix polynomial J that also lists its entries that are not 0, by row and by column.
template <class Number>
class SparseMatrix {
  using M = Matrix<Number>;
  static constexpr int kMost = M::kWidestVectors;

  struct Entry {
    Number value;
    Index shift, from;  // its term × the block size; and where it reads, from where it writes
  };

  struct Lines {
    Entry* entries;
    Index* ends;
  };

  Call& call_;
  const Index size_, terms_;
  const bool may_be_dense_;
  Lines rows_, columns_;

  Index count() const { return rows_.ends[size_ - 1]; }
  bool is_dense() const { return may_be_dense_ && 6 * count() > size_ * size_; }

  // For each line of J, `kCount` sums side by side: along a row of x, or down a column of it.
  template <bool kDown, class Sum, int kCount = kMost>
  void strip(M out, M x, M base, Number factor, Index first, Index column, Index count) const {
    if constexpr (kCount > 1) {
      if (count < kCount)
        return strip<kDown, Sum, kCount - 1>(out, x, base, factor, first, column, count);
    }
    const Lines lines = kDown ? columns_ : rows_;
    const Index step = kDown ? x.stride : M::kPerVector, line_step = kDown ? 1 : x.stride;
    const Index start = first * x.stride + column, end = column + (kDown ? 1 : kCount * step);
    const Entry* entry = lines.entries;
    for (Index line = 0, at = start, last = kDown ? size_ : out.rows; line < last;
         line++, at += line_step) {
      Sum sum[kCount];
#pragma GCC unroll 8
      for (int j = 0; j < kCount; j++) {
        sum[j] = base.data ? widened<Sum>(factor) * load<Sum>(base.data + at + j * step) : Sum{};
      }
      for (const Entry* stop = lines.entries + lines.ends[line]; entry < stop; entry++) {
        if (entry->shift >= end) continue;
        const Sum value = widened<Sum>(entry->value);
        const Number* from = x.data + start + entry->from;
#pragma GCC unroll 8
        for (int j = 0; j < kCount; j++)
          sum[j] = mul_add(value, load<Sum>(from + j * step), sum[j]);
      }
#pragma GCC unroll 8
      for (int j = 0; j < kCount; j++) store(out.data + at + j * step, sum[j]);
    }
  }

  void dense_product(M out, M left, M right, M base, Number factor) const {
    for (Index i = 0; base.data && i < out.rows; i++) {
      for (Index x = 0; x < out.width(); x++) out.row(i)[x] = factor * base.row(i)[x];
    }
    Product<Number>{out, left, right, size_, base.data != nullptr}.run(call_);
  }

 public:
  const M dense;  // Fill its first `terms`, and then call `list_entries`.

  SparseMatrix(Call& call, Memory& memory, Index size, Index all_terms, Index terms,
               bool may_be_dense)
      : call_(call),
        size_(size),
        terms_(terms),
        may_be_dense_(may_be_dense),
        rows_{memory.take<Entry>(terms * size * size), memory.take<Index>(size)},
        columns_{memory.take<Entry>(terms * size * size), memory.take<Index>(size)},
        dense(M::zeros(memory, size, all_terms, size)) {}

  void list_entries(bool by_column) {
    const Lines lines = by_column ? columns_ : rows_;
    const M x = dense;
    Entry* entry = lines.entries;
    for (Index line = 0, size = size_; line < size; line++) {
      for (Index shift = 0, end = terms_ * size; shift < end; shift += size) {
        for (Index k = 0; k < size; k++) {
          const Number value = by_column ? x.row(k)[shift + line] : x.row(line)[shift + k];
          if (any(value)) *entry++ = {value, shift, (by_column ? k : k * x.stride) - shift};
        }
      }
      lines.ends[line] = entry - lines.entries;
    }
  }

  // out = J·x + factor·base, for as many rows as `out` has. All have the layout of `dense`.
  void times(M out, M x, M base = {}, Number factor = Number{}) const {
    if (is_dense())
      return dense_product(out, {dense.data, size_, terms_, size_, dense.stride}, x, base, factor);
    const Index vectors = ceil_div(x.width(), M::kPerVector);
    for_each(call_, ceil_div(vectors, kMost), count() * vectors, [&](Index item) {
      strip<false, Vec>(out, x, base, factor, 0, item * kMost * M::kPerVector,
                        vectors - item * kMost);
    });
  }

  // out = x·J + base. It needs the entries by column too.
  void after(M out, M x, M base = {}) const {
    const Number one = filled<Number>(1);
    if (is_dense()) return dense_product(out, x, dense, base, one);
    for_each(call_, ceil_div(x.rows, kMost), count() * x.terms * x.rows, [&](Index item) {
      for (Index column = 0; column < x.width(); column += size_) {
        strip<true, Number>(out, x, base, one, item * kMost, column, x.rows - item * kMost);
      }
    });
  }
};
