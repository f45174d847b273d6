// How a pass over the panel is cut into tiles for threads to share.
//
// The sites are cut into strips. If the panel is long and its rows are short, the times are also cut into
// spans, since a core takes nearly as long to fetch half of a short row as all of it. The cuts depend on the
// shape alone and sums over tiles are added in order, so a result does not depend on the number of threads.
#pragma once

#include <algorithm>

#include "core/blocks.h"
#include "cpu/pack.h"
#include "cpu/parallel.h"

namespace gvassm::GVASSM_TARGET {

// Hands out consecutive pieces of a workspace. Without a workspace, it only measures.
template <class T>
struct Carver {
  T* workspace;
  Index used = 0;

  T* take(Index count) {
    T* piece = workspace ? workspace + used : nullptr;
    used += padded(count);
    return piece;
  }
};

// Operations at one entry in a pass over the panel, roughly.
constexpr Index kEntryWork = 32;

enum class Direction { kForwards, kBackwards };

template <class T>
struct Tile {
  Index strip, begin, end;  // its sites
  Index first, stop;        // its times
  T* scratch;
  Index pitch;

  // A row of scratch, to be indexed by site from `begin` to the padded `end`.
  GVASSM_INLINE T* row(Index which) const { return scratch + which * pitch - begin; }
  GVASSM_INLINE void add(Index which, Index at, Pack<T> x) const {
    store(row(which) + at, load(row(which) + at) + x);
  }
};

template <class T>
struct Tiles {
  Index times, sites, strips, spans = 1, scratch_size;
  T* scratch;  // (spans, strips, scratch_size)

  // A strip has up to `width` sites. Spans are only for a pass that calls carry_between_spans.
  Tiles(Index times, Index sites, Index width, bool with_spans, Index scratch_rows, Carver<T>& carver)
      : times(times), sites(sites), strips((sites + width - 1) / width) {
    constexpr Index kShortestSpan = 512, kMostSpans = 8, kLongRow = 2048;
    const bool shared = times * sites * kEntryWork >= 2 * kWorkPerThread;
    if (shared && with_spans && sites < kLongRow)
      while (spans < kMostSpans && times >= 2 * spans * kShortestSpan) spans *= 2;
    if (shared && spans == 1 && sites >= 2 * kRowAlignment) strips += strips % 2;
    // A core prefetches to the end of a page, and would keep taking the next tile's scratch from its owner.
    const Index gap = shared ? 4096 / sizeof(T) : 0;
    scratch_size = strips ? scratch_rows * padded((padded(sites) + strips - 1) / strips) + gap : 0;
    scratch = carver.take(count() * scratch_size);
  }

  GVASSM_INLINE Index count() const { return spans * strips; }

  Tile<T> at(Index span, Index strip) const {
    const Index groups = padded(sites) / kRowAlignment, begin = groups * strip / strips * kRowAlignment;
    const Index end = groups * (strip + 1) / strips * kRowAlignment;
    return {strip,
            begin,
            end < sites ? end : sites,
            times * span / spans,
            times * (span + 1) / spans,
            scratch + (span * strips + strip) * scratch_size,
            end - begin};
  }

  void clear_scratch() const { fill<T>(count() * scratch_size, scratch, 0); }

  // Calls body(t, tile) for every tile, at each of its times in turn.
  template <class Body>
  void sweep(Direction direction, const Launch& launch, const Body& body) const {
    // The tiles are worked out beforehand, since their divisions cost as much as a short row does.
    constexpr Index kAbreast = 32;
    const auto sweep_range = [&](Index begin, Index end) {
      for (Index span = begin / strips; span * strips < end; ++span) {
        const Index right = std::min(end - span * strips, strips);
        for (Index left = std::max<Index>(begin - span * strips, 0); left < right; left += kAbreast) {
          const Index abreast = std::min(kAbreast, right - left);
          Tile<T> tiles[kAbreast];
          for (Index n = 0; n < abreast; ++n) tiles[n] = at(span, left + n);
          const Index first = tiles[0].first, stop = tiles[0].stop;
          for (Index step = 0; step < stop - first; ++step)
            for (Index n = 0; n < abreast; ++n)
              body(direction == Direction::kForwards ? first + step : stop - 1 - step, tiles[n]);
        }
      }
    };
    // One range a thread, since memory is read fastest in long runs.
    if (count()) parallel_for(count(), times * sites * kEntryWork, launch, sweep_range, 1);
  }

  // Gives each tile what a linear recursion in time would bring to it from the span before.
  //
  // That is a sum over the earlier rows, weighted by the product of the links in between, which is kept in
  // the scratch row `gain`. Going away from the tile, add_row(t, tile) adds a term and updates the product,
  // until it is far below rounding. join(tile, earlier) then adds what the earlier tile was given in its
  // turn.
  template <class AddRow, class Join>
  void carry_between_spans(Direction direction, Index gain, const Launch& launch, const AddRow& add_row,
                           const Join& join) const {
    constexpr T kNegligible = std::numeric_limits<T>::epsilon() * std::numeric_limits<T>::epsilon();
    const bool forwards = direction == Direction::kForwards;
    parallel_for(strips, (spans - 1) * sites * 64 * kEntryWork, launch, [&](Index begin, Index end) {
      for (Index strip = begin; strip < end; ++strip)
        for (Index number = 1; number < spans; ++number) {
          const Tile<T> tile = at(forwards ? number : spans - 1 - number, strip);
          const Tile<T> earlier = at(forwards ? number - 1 : spans - number, strip);
          T* product = tile.row(gain) + tile.begin;
          const Index width = tile.end - tile.begin;
          fill<T>(width, product, 1);
          for (Index step = 0; step < earlier.stop - earlier.first; ++step) {
            add_row(forwards ? earlier.stop - 1 - step : earlier.first + step, tile);
            if (dot<Index>(width, product, product) < kNegligible * kNegligible) break;
          }
          join(tile, earlier);
        }
    });
  }
};

}  // namespace gvassm::GVASSM_TARGET
