// Runs a loop's instructions on one tile after another. A tile is small enough that all its slots stay in the
// first-level cache, and large enough that choosing an instruction costs little beside running it.
#pragma once

#include <algorithm>

#include "cpu/parallel.h"
#include "replay/functions.h"
#include "replay/tile.h"

namespace gvassm::GVASSM_TARGET {

// Entries in all of a tile's slots together, which is 24 KB, and the bounds on one slot.
constexpr Index kTileBudget = 3072, kShortestTile = 64, kLongestTile = 512;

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

inline void run_tile(const Step& step, double* const* buffers, const LoopTile& tile, Slot* slots,
                     double* memory, Index spacing) {
  const Access* accesses = step.accesses.data();
  const Index size = tile.rows * tile.columns;
  for (const auto& [op, out, a, b, c, scale] : step.code) {
    double* own = memory + (op == Op::store || op == Op::accumulate ? 0 : out * spacing);
    switch (op) {
      case Op::load:
        slots[out] = load_tile(accesses[a], buffers, tile, own);
        break;
      case Op::store:
        store_tile(accesses[out], buffers, tile, slots[a]);
        break;
      case Op::accumulate:
        accumulate_tile(accesses[out], buffers, tile, scale, slots[a], slots[b]);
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
