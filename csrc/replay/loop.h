// Runs a loop's instructions on one tile after another. A tile is small enough that all its slots stay in the
// first-level cache, and large enough that choosing an instruction costs little beside running it.
#pragma once

#include <algorithm>

#include "cpu/parallel.h"
#include "replay/functions.h"
#include "replay/program.h"

namespace gvassm::GVASSM_TARGET {

using replay::Access;
using replay::Instruction;
using replay::Op;
using replay::Step;

constexpr Index kWidth = kLanes<double>;
constexpr Index kUnrolled = 4 * kWidth;
// Entries in all of a tile's slots together, which is 24 KB, and the bounds on one slot.
constexpr Index kTileBudget = 3072, kShortestTile = 64, kLongestTile = 512;

// A tile's values, row after row. If they are all equal, `mask` is zero and only kUnrolled are held.
struct Slot {
  const double* data;
  Index mask;
  GVASSM_INLINE const double* at(Index entry) const { return data + (entry & mask); }
};

struct Tile {
  Index part, row, rows, column, columns;
  GVASSM_INLINE Index size() const { return rows * columns; }
  GVASSM_INLINE Index row_start(const Access& access, Index number) const {
    return access.batch[part] + access.rows[row + number];
  }
  GVASSM_INLINE Index start(const Access& access, Index number = 0) const {
    return row_start(access, number) + access.columns[column];
  }
  GVASSM_INLINE bool is_uniform(const Access& access) const {
    return access.pattern == Access::kUniform || (rows == 1 && access.pattern == Access::kRepeatingRows);
  }
  GVASSM_INLINE bool is_contiguous(const Access& access) const {
    return rows == 1 ? access.pattern == Access::kDense || access.pattern == Access::kContiguousRows
                     : access.pattern == Access::kDense && columns == Index(access.columns.size());
  }
};

template <class Function>
void apply(double* out, Slot a, Slot b, Slot c, Index size) {
  if constexpr (std::is_base_of_v<functions::Cheap, Function>) {
    const auto pack = [&](Index at, Index ahead) GVASSM_LAMBDA {
      store(out + at + ahead,
            Function::many(load(a.at(at) + ahead), load(b.at(at) + ahead), load(c.at(at) + ahead)));
    };
    Index at = 0;
    for (; at + kUnrolled <= size; at += kUnrolled)
      pack(at, 0), pack(at, kWidth), pack(at, 2 * kWidth), pack(at, 3 * kWidth);
    for (; at < size; at += kWidth) pack(at, 0);
  } else if constexpr (std::is_base_of_v<functions::Guarded, Function>) {
    Pack<double> missed{};
    for (Index at = 0; at < size; at += kWidth) {
      const Pack<double> x = load(a.at(at)), y = load(b.at(at));
      missed = Function::covers(x, y) ? missed : splat(1.0);
      store(out + at, Function::many(x, y));
    }
    if (sum_lanes<double>(missed) == 0) return;
    for (Index at = 0; at < size; ++at)
      if (!Function::covers(*a.at(at), *b.at(at))) out[at] = Function::one(*a.at(at), *b.at(at), 0);
  } else {
    for (Index at = 0; at < size; ++at) out[at] = Function::one(*a.at(at), *b.at(at), 0);
  }
}

// Points at the buffer itself where it can. A row may spill up to a pack into the next one's place in `own`.
GVASSM_INLINE Slot load_tile(const Access& access, const double* buffer, Tile tile, double* own) {
  if (tile.is_uniform(access)) {
    const Pack<double> value = splat(buffer[tile.start(access)]);
    for (Index at = 0; at < kUnrolled; at += kWidth) store(own + at, value);
    return {own, 0};
  }
  if (tile.is_contiguous(access) && tile.start(access) + tile.size() + kWidth <= access.readable)
    return {buffer + tile.start(access), -1};
  if (tile.is_contiguous(access)) tile.columns = tile.size(), tile.rows = 1;
  for (Index row = 0; row < tile.rows; ++row) {
    double* to = own + row * tile.columns;
    const double* from = buffer + tile.start(access, row);
    if (access.pattern == Access::kRepeatingRows) {
      const Pack<double> value = splat(*from);
      for (Index at = 0; at < tile.columns; at += kWidth) store(to + at, value);
    } else if (access.pattern == Access::kScattered) {
      const Index start = tile.row_start(access, row), *columns = &access.columns[tile.column];
      for (Index at = 0; at < tile.columns; ++at) to[at] = buffer[start + columns[at]];
    } else {
      for_each_pack<double>(0, tile.columns,
                            [&](auto lanes) GVASSM_LAMBDA { store(to + lanes.at, lanes.get(from)); });
    }
  }
  return {own, -1};
}

GVASSM_INLINE void store_tile(const Access& access, double* buffer, Tile tile, Slot values) {
  const bool contiguous = access.pattern == Access::kDense || access.pattern == Access::kContiguousRows;
  if (tile.is_contiguous(access)) tile.columns = tile.size(), tile.rows = 1;
  for (Index row = 0, first = 0; row < tile.rows; ++row, first += tile.columns) {
    if (contiguous) {
      double* to = buffer + tile.start(access, row);
      for_each_pack<double>(0, tile.columns, [&](auto lanes) GVASSM_LAMBDA {
        lanes.set(to, load(values.at(first + lanes.at)));
      });
    } else {
      const Index start = tile.row_start(access, row), *columns = &access.columns[tile.column];
      for (Index at = 0; at < tile.columns; ++at) buffer[start + columns[at]] = *values.at(first + at);
    }
  }
}

GVASSM_INLINE double dot(Slot a, Slot b, Index size) {
  Pack<double> sums[4] = {};
  Index at = 0;
  for (; at + kUnrolled <= size; at += kUnrolled) {
    GVASSM_UNROLL
    for (int n = 0; n < 4; ++n) sums[n] += load(a.at(at) + n * kWidth) * load(b.at(at) + n * kWidth);
  }
  for (; at + kWidth <= size; at += kWidth) sums[0] += load(a.at(at)) * load(b.at(at));
  if (at < size) {
    const Partial<double> last{0, size - at};
    sums[1] += last.get(a.at(at)) * last.get(b.at(at));
  }
  return sum_lanes<double>((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

GVASSM_INLINE void add_products(double* to, double scale, Slot a, Slot b, Index size) {
  const auto product = [&](Index at, Index ahead)
                           GVASSM_LAMBDA { return load(a.at(at) + ahead) * load(b.at(at) + ahead); };
  Index at = 0;
  for (; at + kUnrolled <= size; at += kUnrolled) {
    GVASSM_UNROLL
    for (Index ahead = 0; ahead < kUnrolled; ahead += kWidth)
      store(to + at + ahead, load(to + at + ahead) + scale * product(at, ahead));
  }
  for_each_pack<double>(at, size, [&](auto lanes) GVASSM_LAMBDA {
    lanes.set(to, lanes.get(to) + scale * product(lanes.at, 0));
  });
}

GVASSM_INLINE void accumulate_tile(const Access& access, double* buffer, Tile tile, double scale, Slot a,
                                   Slot b) {
  const bool sums = access.pattern == Access::kUniform || access.pattern == Access::kRepeatingRows;
  if (tile.is_uniform(access) || tile.is_contiguous(access)) tile.columns = tile.size(), tile.rows = 1;
  for (Index row = 0; row < tile.rows; ++row) {
    if (sums) {
      buffer[tile.start(access, row)] += scale * dot(a, b, tile.columns);
    } else if (access.pattern == Access::kScattered) {
      const Index start = tile.row_start(access, row), *columns = &access.columns[tile.column];
      for (Index at = 0; at < tile.columns; ++at)
        buffer[start + columns[at]] += scale * (*a.at(at) * *b.at(at));
    } else {
      add_products(buffer + tile.start(access, row), scale, a, b, tile.columns);
    }
    a.data = a.at(tile.columns), b.data = b.at(tile.columns);
  }
}

inline void run_tile(const Step& step, double* const* buffers, const Tile& tile, Slot* slots, double* memory,
                     Index spacing) {
  const Access* accesses = step.accesses.data();
  const Index size = tile.size();
  for (const auto& [op, out, a, b, c, scale] : step.code) {
    double* own = memory + (op == Op::store || op == Op::accumulate ? 0 : out * spacing);
    switch (op) {
      case Op::load:
        slots[out] = load_tile(accesses[a], buffers[accesses[a].buffer], tile, own);
        break;
      case Op::store:
        store_tile(accesses[out], buffers[accesses[out].buffer], tile, slots[a]);
        break;
      case Op::accumulate:
        accumulate_tile(accesses[out], buffers[accesses[out].buffer], tile, scale, slots[a], slots[b]);
        break;
#define GVASSM_CASE(name)                                            \
  case Op::name:                                                     \
    apply<functions::name>(own, slots[a], slots[b], slots[c], size); \
    slots[out] = {own, -1};                                          \
    break;
        GVASSM_OPS(GVASSM_CASE)
#undef GVASSM_CASE
    }
  }
}

inline void run_part(const Step& step, double* const* buffers, Index part) {
  Index rows[2] = {0, Index(step.accesses[0].rows.size())},
        columns[2] = {0, Index(step.accesses[0].columns.size())};
  std::copy_n(&step.bounds[part], 2, step.splits_rows ? rows : columns);
  const Index capacity =
      std::clamp(kTileBudget / (step.slots + 1) / kRowAlignment * kRowAlignment, kShortestTile, kLongestTile);
  const Index spacing = capacity + replay::kSlack, length = columns[1] - columns[0];
  const Index pieces = (length + capacity - 1) / capacity;
  const Index width = pieces == 1 ? length : padded((length + pieces - 1) / pieces);
  Index height = capacity / width;
  if (height > 2 * replay::kSlack) height -= height % replay::kSlack;  // so that dense tiles stay aligned
  double* memory = replay::thread_workspace(step.slots * (spacing + Index(sizeof(Slot) / sizeof(double))));
  Slot* slots = reinterpret_cast<Slot*>(memory + step.slots * spacing);
  for (Index column = columns[0]; column < columns[1]; column += width)
    for (Index row = rows[0]; row < rows[1]; row += height)
      run_tile(step, buffers,
               {part, row, std::min(height, rows[1] - row), column, std::min(width, columns[1] - column)},
               slots, memory, spacing);
}

// Priors and their transforms make long lists of instructions on single numbers.
inline void run_scalars(const Step& step, double* const* buffers) {
  double* slots = replay::thread_workspace(step.slots);
  const Access* accesses = step.accesses.data();
  const auto entry = [&](int number) -> double& {
    return buffers[accesses[number].buffer][accesses[number].first];
  };
  for (const auto& [op, out, a, b, c, scale] : step.code) {
    switch (op) {
      case Op::load:
        slots[out] = entry(a);
        break;
      case Op::store:
        entry(out) = slots[a];
        break;
      case Op::accumulate:
        entry(out) += scale * (slots[a] * slots[b]);
        break;
#define GVASSM_CASE(name)                                            \
  case Op::name:                                                     \
    slots[out] = functions::name::one(slots[a], slots[b], slots[c]); \
    break;
        GVASSM_OPS(GVASSM_CASE)
#undef GVASSM_CASE
    }
  }
}

inline void run_loop(const Step& step, double* const* buffers, const Launch& launch) {
  const Index size = step.accesses[0].rows.size() * step.accesses[0].columns.size();
  const Index parts = step.bounds.size() - 1;
  if (size == 1) return run_scalars(step, buffers);
  if (parts == 1) return run_part(step, buffers, 0);
  for (const Index parity : {0, 1})
    parallel_for((parts + 1 - parity) / 2, size * step.code.size() / 2, launch, [&](Index begin, Index end) {
      for (Index number = begin; number < end; ++number) run_part(step, buffers, 2 * number + parity);
    });
}

}  // namespace gvassm::GVASSM_TARGET
