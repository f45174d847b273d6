// Moves a tile of a loop's entries between a buffer and a slot. All of a program's indexing happens here.
#pragma once

#include "cpu/pack.h"
#include "replay/program.h"

namespace gvassm::GVASSM_TARGET {

using replay::Access;
using replay::Instruction;
using replay::Op;
using replay::Step;

constexpr Index kWidth = kLanes<double>;
constexpr Index kUnrolled = 4 * kWidth;

// A tile's values, row after row. If they are all equal, `mask` is zero and only kUnrolled are held.
struct Slot {
  const double* data;
  Index mask;
  GVASSM_INLINE const double* at(Index entry) const { return data + (entry & mask); }
};

struct LoopTile {
  Index part, row, rows, column, columns;
};

// A tile's place in a buffer. Rows that follow on from each other, or all repeat one entry, count as one.
struct Rows {
  enum Form { kRepeating, kContiguous, kScattered } form;
  double* buffer;
  const Index *rows, *columns;
  Index start, count, length;

  GVASSM_INLINE Rows(const Access& access, double* const* buffers, const LoopTile& tile)
      : buffer(buffers[access.buffer]),
        rows(access.rows.data() + tile.row),
        columns(access.columns.data() + tile.column),
        start(access.batch[tile.part] + columns[0]),
        count(tile.rows),
        length(tile.columns) {
    const Access::Pattern pattern = access.pattern;
    form = pattern == Access::kUniform || pattern == Access::kRepeatingRows ? kRepeating
           : pattern == Access::kScattered                                  ? kScattered
                                                                            : kContiguous;
    if (pattern == Access::kUniform || (pattern == Access::kDense && length == Index(access.columns.size())))
      length *= count, count = 1;
  }

  // Calls body(a row's first entry in the buffer, its place in a slot).
  template <class Body>
  GVASSM_INLINE void each(const Body& body) const {
    for (Index row = 0; row < count; ++row) body(buffer + (start + rows[row]), row * length);
  }

  template <class Body>
  GVASSM_INLINE void each_entry(const Body& body) const {
    each([&](double* first, Index place) GVASSM_LAMBDA {
      for (Index at = 0; at < length; ++at) body(first[columns[at] - columns[0]], place + at);
    });
  }
};

// `Count` neighbouring entries, from `at` on.
template <int Count>
struct Piece {
  typedef double Type __attribute__((vector_size(Count * sizeof(double)), aligned(alignof(double))));
  Index at;
  GVASSM_INLINE Type get(const double* array) const { return *reinterpret_cast<const Type*>(array + at); }
  GVASSM_INLINE void set(double* array, Type values) const { *reinterpret_cast<Type*>(array + at) = values; }
};

template <>
struct Piece<1> {
  using Type = double;
  Index at;
  GVASSM_INLINE double get(const double* array) const { return array[at]; }
  GVASSM_INLINE void set(double* array, double value) const { array[at] = value; }
};

// Calls body(first, place, piece) over every row. A row ends in ever smaller pieces, and not in a masked
// pack, since a load must wait for a masked store to anything near it. Each size has its own pass over the
// rows, so that the passes have no branches.
template <int Count = kWidth, class Body>
GVASSM_INLINE void for_each_piece(const Rows& rows, const Body& body) {
  if constexpr (Count == kWidth) {
    const Index whole = rows.length - rows.length % kWidth;
    if (rows.count == 1 || whole > kUnrolled) {
      rows.each([&](double* first, Index place) GVASSM_LAMBDA {
        _Pragma("GCC unroll 4") for (Index at = 0; at < whole; at += kWidth)
            body(first, place, Piece<Count>{at});
      });
    } else {
      for (Index at = 0; at < whole; at += kWidth)
        rows.each([&](double* first, Index place) GVASSM_LAMBDA { body(first, place, Piece<Count>{at}); });
    }
  } else if (rows.length & Count) {
    const Piece<Count> piece{rows.length - rows.length % (2 * Count)};
    rows.each([&](double* first, Index place) GVASSM_LAMBDA { body(first, place, piece); });
  }
  if constexpr (Count > 1) for_each_piece<Count / 2>(rows, body);
}

// Points at the buffer itself where it can.
GVASSM_INLINE Slot load_tile(const Access& access, double* const* buffers, const LoopTile& tile,
                             double* own) {
  const Rows rows(access, buffers, tile);
  const Index first = rows.start + rows.rows[0];
  if (rows.count == 1 && rows.form == Rows::kRepeating) {
    const Pack<double> value = splat(rows.buffer[first]);
    for (Index at = 0; at < kUnrolled; at += kWidth) store(own + at, value);
    return {own, 0};
  }
  if (rows.count == 1 && rows.form == Rows::kContiguous && first + rows.length + kWidth <= access.readable)
    return {rows.buffer + first, -1};
  if (rows.form == Rows::kScattered) {
    rows.each_entry([&](double entry, Index place) GVASSM_LAMBDA { own[place] = entry; });
  } else if (rows.form == Rows::kRepeating) {
    for_each_piece(rows, [&](const double* from, Index place, auto piece) GVASSM_LAMBDA {
      piece.set(own + place, *from - typename decltype(piece)::Type{});
    });
  } else {
    for_each_piece(rows, [&](const double* from, Index place, auto piece)
                             GVASSM_LAMBDA { piece.set(own + place, piece.get(from)); });
  }
  return {own, -1};
}

// The piece of a slot that goes with a piece of the row at `place`.
template <int Count>
GVASSM_INLINE auto piece_of(Slot slot, Index place, Piece<Count> piece) {
  return Piece<Count>{0}.get(slot.at(place + piece.at));
}

GVASSM_INLINE void store_tile(const Access& access, double* const* buffers, const LoopTile& tile,
                              Slot values) {
  Rows rows(access, buffers, tile);
  if (rows.form == Rows::kContiguous)
    return for_each_piece(rows, [&](double* to, Index place, auto piece)
                                    GVASSM_LAMBDA { piece.set(to, piece_of(values, place, piece)); });
  rows.count = tile.rows, rows.length = tile.columns;
  rows.each_entry([&](double& entry, Index place) GVASSM_LAMBDA { entry = *values.at(place); });
}

GVASSM_INLINE double dot(Slot a, Slot b, Index size) {
  Pack<double> sum{};
  Index at = 0;
  if (size >= kUnrolled) {
    Pack<double> sums[4] = {};
    for (; at + kUnrolled <= size; at += kUnrolled) {
      GVASSM_UNROLL for (int n = 0; n < 4; ++n) sums[n] +=
          load(a.at(at) + n * kWidth) * load(b.at(at) + n * kWidth);
    }
    sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
  for (; at + kWidth <= size; at += kWidth) sum += load(a.at(at)) * load(b.at(at));
  if (at < size) {
    const Partial<double> last{0, size - at};
    sum += last.get(a.at(at)) * last.get(b.at(at));
  }
  return sum_lanes<double>(sum);
}

GVASSM_INLINE void accumulate_tile(const Access& access, double* const* buffers, const LoopTile& tile,
                                   double scale, Slot a, Slot b) {
  const Rows rows(access, buffers, tile);
  if (rows.form == Rows::kRepeating) {
    rows.each([&](double* total, Index place) GVASSM_LAMBDA {
      *total += scale * dot({a.at(place), a.mask}, {b.at(place), b.mask}, rows.length);
    });
  } else if (rows.form == Rows::kScattered) {
    rows.each_entry([&](double& entry, Index place)
                        GVASSM_LAMBDA { entry += scale * (*a.at(place) * *b.at(place)); });
  } else {
    for_each_piece(rows, [&](double* to, Index place, auto piece) GVASSM_LAMBDA {
      piece.set(to, piece.get(to) + scale * (piece_of(a, place, piece) * piece_of(b, place, piece)));
    });
  }
}

}  // namespace gvassm::GVASSM_TARGET
