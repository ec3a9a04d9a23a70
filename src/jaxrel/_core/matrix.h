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
  static constexpr Index kPerVector = kLanes / kLanesOf<Number>;
  static constexpr Index kTileWidth = kTileVectors * kPerVector;

  // One above the other, `copies` of that shape; `part` picks one.
  static Matrix zeros(Memory& memory, Index rows, Index terms, Index columns, Index copies = 1) {
    const Index margin = round_up(lesser(kTileWidth - 1, (terms - 1) * columns), kPerVector);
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
  const Number* scale = nullptr;  // for each row

  using M = Matrix<Number>;

  template <int kRows, int kVectors>
  void tile(Index row, Index column) const {
    Vec sum[kRows][kVectors];
    Number* const to = out.row(row) + column;
    const Index out_stride = out.stride, left_stride = left.stride, right_stride = right.stride;
#pragma GCC unroll 6
    for (int i = 0; i < kRows; i++) {
#pragma GCC unroll 4
      for (int j = 0; j < kVectors; j++) {
        sum[i][j] = add ? load(to + i * out_stride + j * M::kPerVector) : Vec{};
      }
    }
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
#pragma GCC unroll 6
    for (int i = 0; i < kRows; i++) {
      const Vec factor = factors ? widened(factors[row + i]) : filled(1);
#pragma GCC unroll 4
      for (int j = 0; j < kVectors; j++) {
        store(to + i * out_stride + j * M::kPerVector, sum[i][j] * factor);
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
