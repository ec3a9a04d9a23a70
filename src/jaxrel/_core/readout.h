// What to read from a row of the exponential. _numerics/expm/readouts.py defines each kind.
//
// The row has `terms` blocks: the mass in each state, and then one entry for the tail or integral.
#pragma once

#include "call.h"

struct Readout {
  enum Kind { kCounts, kMean, kIndicator, kEntries, kVariance };
  enum Relation { kAtMost, kMore, kExactly };

  const Index states, terms, kind;
  Index size = 1, weights = 0;  // the numbers of results, and of inputs of its own
  Index first = 0, relation_count = 0, count_count = 0;
  const int32_t *relations = nullptr, *counts = nullptr;

  Readout(Call& call, Index states, Index terms)
      : states(states), terms(terms), kind(call.option(kCounts, kVariance)) {
    if (kind == kCounts) {
      relations = call.options(relation_count = call.option(1, 3), kExactly);
      counts = call.options(count_count = call.option(1, terms), terms - 1);
      size = relation_count * count_count;
    } else if (kind == kEntries) {
      first = call.option(0, terms * (states + 1) - 1);
      size = call.option(1, terms * (states + 1) - first);
    } else if (kind == kVariance) {
      call.require(terms >= 3);
    } else {
      weights = states;
    }
  }

  Index scratch_size() const { return 4 * terms; }

  // part / (part + rest). Near 1 it is taken from `rest`.
  template <class Number>
  static Number share(Number part, Number rest) {
    const Number smaller = lesser(part, rest) / (part + rest);
    return part > rest ? 1 - smaller : smaller;
  }

  // Write `values`. With a `cotangent`, also add its pullback to `by_row` and `by_weights`.
  template <class Number>
  void read(const Number* row, const Number* own, Number* scratch, Number* values,
            const Number* cotangent, Number* by_row, Number* by_weights) const {
    const Index columns = states + 1;
    if (kind == kEntries) {
      for (Index i = 0; i < size; i++) values[i] = row[first + i];
      for (Index i = 0; cotangent && i < size; i++) by_row[first + i] += cotangent[i];
      return;
    }
    if (kind == kMean || kind == kIndicator) {
      Number part{}, rest{};
      for (Index j = 0; j < states; j++) part += row[j] * own[j], rest += row[j] * (1 - own[j]);
      values[0] = kind == kMean ? part : share(part, rest);
      if (!cotangent) return;
      const Number scale = cotangent[0] / ((part + rest) * (part + rest));
      const Number by_part = kind == kMean ? cotangent[0] : scale * rest;
      const Number by_rest = kind == kMean ? Number{} : -scale * part;
      for (Index j = 0; j < states; j++) {
        by_row[j] += by_part * own[j] + by_rest * (1 - own[j]);
        by_weights[j] += (by_part - by_rest) * row[j];
      }
      return;
    }

    // The mass of each term, that of the terms before it, and the cotangents of both.
    Number *mass = scratch, *fewer = mass + terms, *by_mass = fewer + terms,
           *by_fewer = by_mass + terms;
    for (Index c = 0; c < terms; c++) {
      mass[c] = by_mass[c] = by_fewer[c] = Number{};
      for (Index j = 0; j < states; j++) mass[c] += row[c * columns + j];
      fewer[c] = c ? fewer[c - 1] + mass[c - 1] : Number{};
    }
    if (kind == kVariance) {
      values[0] = greater(2 * mass[2] - mass[1] * mass[1], Number{});
      if (cotangent) by_mass[2] = 2 * cotangent[0], by_mass[1] = -2 * mass[1] * cotangent[0];
    }
    for (Index i = 0; kind == kCounts && i < size; i++) {
      const Index relation = relations[i / count_count], c = counts[i % count_count];
      const Number sides[] = {fewer[c], mass[c], row[c * columns + states]};
      const bool is_part[] = {relation == kAtMost, relation != kMore, relation == kMore};
      Number part{}, rest{};
      for (int side = 0; side < 3; side++) (is_part[side] ? part : rest) += sides[side];
      values[i] = share(part, rest);
      if (!cotangent) continue;
      const Number scale = cotangent[i] / ((part + rest) * (part + rest));
      Number* const by_sides[] = {by_fewer + c, by_mass + c, by_row + c * columns + states};
      for (int side = 0; side < 3; side++)
        *by_sides[side] += scale * (is_part[side] ? rest : -part);
    }
    Number by_later{};
    for (Index c = terms - 1; cotangent && c >= 0; c--) {
      for (Index j = 0; j < states; j++) by_row[c * columns + j] += by_mass[c] + by_later;
      by_later += by_fewer[c];
    }
  }
};
