// Where the entries of a sparse matrix are kept, in sliced ELLPACK.
//
// A slice is `kLanes` rows. Each of its slots is a vector with at most one entry of each row. What
// would leave slots nearly empty is listed after them all, as extra entries. Self-loops are
// dropped.
//
// Neighbouring states of a model mostly move to neighbouring states. AVX-512 can then keep the
// columns of a slot within a window of two vectors, and fetch them with two loads, not eight.
#pragma once

#include "call.h"

class SlicedPattern {
  static constexpr int32_t kWindow = 2 * kLanes, kMostWindows = 48, kExtra = INT32_MAX;

  // For each slice its number of slots, and for each entry its slot in that.
  struct Slots {
    int32_t *widths, *ranks;
    int32_t *windows = nullptr, *first_windows = nullptr;
    Index cost = 0;
  };

  Slots in_order(Call& call, Memory& memory, Array rows, const int32_t* column) const {
    Slots slots{memory.take<int32_t>(slices), memory.take<int32_t>(rows.size)};
    int32_t *const counts = memory.take<int32_t>(slices * kLanes), *const row = rows.integers();
    if (call.error()) return slots;
    for (Index e = 0; e < rows.size; e++)
      slots.ranks[e] = row[e] == column[e] ? -1 : counts[row[e]]++;
    for (Index slice = 0; slice < slices; slice++) {
      Index most = 0, total = 0;
      for (Index i = slice * kLanes; i < (slice + 1) * kLanes; i++) {
        most = greater<Index>(most, counts[i]), total += counts[i];
      }
      slots.widths[slice] = lesser(most, 2 * total / kLanes + 4);
      slots.cost += 3 * slots.widths[slice];
    }
    return slots;
  }

  // Each entry takes the first window that holds its column and has its row free.
  Slots in_windows(Call& call, Memory& memory, Array rows, const int32_t* column,
                   Slots plain) const {
    Slots slots{memory.take<int32_t>(slices), memory.take<int32_t>(rows.size)};
    int32_t* const first = slots.first_windows = memory.take<int32_t>(slices + 1);
    if (call.error()) return plain;
    for (Index slice = 0; slice < slices; slice++) {
      first[slice + 1] = first[slice] + lesser(3 * plain.widths[slice], kMostWindows);
    }
    slots.windows = memory.take<int32_t>(first[slices]);
    uint8_t* const taken = memory.take<uint8_t>(first[slices]);
    for (Index e = 0; e < rows.size && !call.error() && slots.cost < plain.cost; e++) {
      const int32_t slice = rows.integers()[e] / kLanes, lane = rows.integers()[e] % kLanes;
      if ((slots.ranks[e] = plain.ranks[e]) < 0) continue;
      int32_t at = first[slice];
      const int32_t end = at + slots.widths[slice];
      while (at < end &&
             (uint32_t(column[e] - slots.windows[at]) >= kWindow || taken[at] >> lane & 1))
        at++;
      if (at == first[slice + 1]) {
        slots.ranks[e] = kExtra, slots.cost++;
        continue;
      }
      if (at == end) {
        slots.windows[at] =
            lesser<Index>(greater(column[e] - lane - kLanes / 2, 0), slices * kLanes - kWindow);
        slots.widths[slice]++, slots.cost += 2;
      }
      taken[at] |= 1 << lane;
      slots.ranks[e] = at - first[slice];
    }
    return slots.cost < plain.cost ? slots : plain;
  }

 public:
  Index slices = 0, padded = 0, size = 0;  // the entries in slots; and with the extra ones
  int32_t *starts, *extra_starts;          // of each slice
  int32_t *columns, *extra_rows;
  int32_t* places;             // of each given entry; for a self-loop, `size`
  int32_t* windows = nullptr;  // the first column of each slot
  uint8_t* offsets;            // of each entry, in its window

  void build(Call& call, Memory& memory, Index states, Array rows, Array given_columns) {
    slices = ceil_div(states, kLanes);
    const int32_t *row = rows.integers(), *column = given_columns.integers();
    Memory scratch(call);
    Slots slots = in_order(call, scratch, rows, column);
    if (kLanes == 8 && slices > 64) slots = in_windows(call, scratch, rows, column, slots);
    starts = memory.take<int32_t>(slices + 1), extra_starts = memory.take<int32_t>(slices + 1);
    if (call.error()) return;
    for (Index e = 0; e < rows.size; e++) {
      if (slots.ranks[e] >= slots.widths[row[e] / kLanes]) extra_starts[row[e] / kLanes + 1]++;
    }
    for (Index slice = 0; slice < slices; slice++) {
      starts[slice + 1] = padded += Index{slots.widths[slice]} * kLanes;
      extra_starts[slice + 1] += extra_starts[slice];
    }
    size = padded + extra_starts[slices];
    if (!call.require(size < INT32_MAX, kNoMemory)) return;
    columns = memory.take<int32_t>(size), extra_rows = memory.take<int32_t>(size - padded);
    places = memory.take<int32_t>(rows.size);
    if (slots.windows)
      windows = memory.take<int32_t>(padded / kLanes), offsets = memory.take<uint8_t>(padded);
    int32_t* const listed = scratch.take<int32_t>(slices);
    if (call.error()) return;
    for (Index e = 0; e < rows.size; e++) {
      const Index slice = row[e] / kLanes, rank = slots.ranks[e];
      Index at = starts[slice] + rank * kLanes + row[e] % kLanes;
      if (rank < 0) {
        places[e] = size;
        continue;
      }
      if (rank >= slots.widths[slice]) {
        at = padded + extra_starts[slice] + listed[slice]++;
        extra_rows[at - padded] = row[e];
      } else if (windows) {
        windows[at / kLanes] = slots.windows[slots.first_windows[slice] + rank];
        offsets[at] = column[e] - windows[at / kLanes];
      }
      columns[places[e] = at] = column[e];
    }
  }

  // Call `work(fetch)`, where `fetch(at)` is x at the columns of the slot that starts at `at`.
  template <class Work>
  void with_columns_of(const double* x, Work work) const {
#if defined(__AVX512F__)
    if (windows) {
      return work([x, windows = windows, offsets = offsets](uint64_t at) -> Vec {
        const double* window = x + windows[at / kLanes];
        const __m512i lanes =
            _mm512_maskz_cvtepu8_epi64(255, _mm_loadl_epi64((const __m128i*)(offsets + at)));
        return _mm512_permutex2var_pd(load(window), lanes, load(window + kLanes));
      });
    }
#endif
    work([x, columns = columns](Index at) { return gather(x, columns + at); });
  }

  // Call `visit(place, row, column)` for the extra entries of some slices.
  template <class Visit>
  void each_extra(Index first, Index end, Visit visit) const {
    for (Index k = extra_starts[first]; k < extra_starts[end]; k++)
      visit(padded + k, extra_rows[k], columns[padded + k]);
  }
};
