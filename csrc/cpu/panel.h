// Products with the loadings, one row of a tile at a time and vectorised along the sites.
#pragma once

#include "core/entries.h"
#include "cpu/series.h"
#include "cpu/tiles.h"

namespace gvassm::GVASSM_TARGET {

// The default number of factors, which has code of its own where that pays.
constexpr int kUsualFactors = 4;

// The first of a tile's scratch rows: a row's CapacitanceWeights, and w and s of the row after it.
enum : Index { kDiag, kSub, kRhs, kWAfter, kSAfter, kWeightRows };

// Notes time t's entries, going backwards, which settles the weights of time t+1.
template <class T>
GVASSM_INLINE void push_weights(const Tile<T>& tile, Index at, Pack<T> a, Pack<T> w, Pack<T> s) {
  const auto weights =
      capacitance_weights(a, w, s, load(tile.row(kWAfter) + at), load(tile.row(kSAfter) + at));
  store(tile.row(kDiag) + at, weights.diag);
  store(tile.row(kSub) + at, weights.sub);
  store(tile.row(kRhs) + at, weights.rhs);
  store(tile.row(kWAfter) + at, w);
  store(tile.row(kSAfter) + at, s);
}

template <class T>
struct Panel {
  Index times, sites, factors, stride;
  Tiles<T> tiles;
  T* columns;  // (q, stride): the loadings transposed, zero beyond the last site
  T* sums;     // (strips, T, sums_per_time): each factor's rhs, then its row of the two lower triangles

  // Wide strips spread the cost of summing lanes, and keep the partial sums a small part of the memory.
  Panel(Index times, Index sites, Index factors, bool with_spans, Index scratch_rows, Carver<T>& carver)
      : times(times),
        sites(sites),
        factors(factors),
        stride(padded(sites)),
        tiles(times, sites, 48 * (factors > 4 ? factors : 4), with_spans, scratch_rows, carver),
        columns(carver.take(factors * stride)),
        sums(carver.take(tiles.strips * times * sums_per_time())) {}

  GVASSM_INLINE Index sums_per_time() const { return factors * (factors + 2); }
  GVASSM_INLINE T* sums_at(Index strip, Index t) const {
    return sums + (strip * times + t) * sums_per_time();
  }

  // `unit`, if given, multiplies each site's row.
  void set_loadings(const T* loadings, const T* unit) const {
    for (Index j = 0; j < factors; ++j) {
      for (Index i = 0; i < sites; ++i)
        columns[j * stride + i] = loadings[i * factors + j] * (unit ? unit[i] : T(1));
      fill<T>(stride - sites, columns + j * stride + sites, 0);
    }
  }

  // (B z) at the pack of sites from `at` on
  GVASSM_INLINE Pack<T> expand(const T* z, Index at) const {
    Pack<T> sum{};
    const auto add = [&](Index j) GVASSM_LAMBDA { sum += z[j] * load(columns + j * stride + at); };
    if (factors == kUsualFactors) {
      for_each_index(Fixed<kUsualFactors>{}, add);
    } else {
      for_each_index(factors, add);
    }
    return sum;
  }

  // Sums over a tile whatever time t's push_weights have settled.
  void sum_weights(const Tile<T>& tile, Index t) const {
    if (t + 1 < times) sum_settled(tile, t + 1);
    if (t > 0) return;
    // Time 0 has no earlier entry to settle it.
    for (Index at = tile.begin; at < tile.end; at += kLanes<T>)
      push_weights(tile, at, Pack<T>{}, Pack<T>{}, Pack<T>{});
    sum_settled(tile, 0);
  }

  // Adds up the strips: k = W' Psi^-1 W (lower triangles of the diagonal blocks), rhs (T, q) = W' A' s.
  void collect(Series<T> k, T* rhs) const {
    const Index count = times * sums_per_time();
    for (Index number = 1; number < tiles.strips; ++number)
      add_scaled<T>(count, sums, 1, sums + number * count);
    with_block_size(factors, [=, next = sums](auto q) {
      const T* from = next;
      for (Index t = 0; t < k.times; ++t) {
        T *diag = k.diag(t), *sub = k.sub(t - 1);
        for_each_index(q, [&](Index i) GVASSM_LAMBDA {
          rhs[t * q + i] = *from++;
          for (Index j = 0; j <= i; ++j, from += 2) {
            diag[i * q + j] = from[0];
            if (sub) sub[i * q + j] = sub[j * q + i] = from[1];
          }
        });
      }
    });
  }

 private:
  void sum_settled(const Tile<T>& tile, Index t) const {
    T* out = sums_at(tile.strip, t);
    if (factors == kUsualFactors) return sum_usual(tile, out);
    for (Index j = 0; j < factors; ++j) {
      T* rhs = out++;
      for (Index k = 0; k <= j; k += 4) {
        const Index left = j + 1 - k;
        if (left == 1) sum_strip<1>(tile, j, k, rhs, out);
        if (left == 2) sum_strip<2>(tile, j, k, rhs, out);
        if (left == 3) sum_strip<3>(tile, j, k, rhs, out);
        if (left >= 4) sum_strip<4>(tile, j, k, rhs, out);
      }
    }
  }

  // Adding up the lanes of several sums together takes a third of the instructions.
  GVASSM_INLINE void sum_usual(const Tile<T>& tile, T* out) const {
    constexpr int kSums = kUsualFactors * (kUsualFactors + 2);
    Pack<T> totals[kSums + kLanes<T>] = {};
    const auto add_up = [&](auto from, auto to) GVASSM_LAMBDA {
      constexpr int kFrom = decltype(from){}, kTo = decltype(to){};
      for (Index at = tile.begin; at < tile.end; at += kLanes<T>) {
        GVASSM_UNROLL for (int j = kFrom; j < kTo; ++j) {
          const Pack<T> b = load(columns + j * stride + at);
          const Pack<T> diag = b * load(tile.row(kDiag) + at), sub = b * load(tile.row(kSub) + at);
          Pack<T>* row = totals + j * (j + 2);
          row[0] += b * load(tile.row(kRhs) + at);
          GVASSM_UNROLL for (int k = 0; k <= j; ++k) {
            const Pack<T> other = load(columns + k * stride + at);
            row[1 + 2 * k] += diag * other;
            row[2 + 2 * k] += sub * other;
          }
        }
      }
    };
    if constexpr (kPackBytes == 64) {  // which has registers for all the sums at once
      add_up(Fixed<0>{}, Fixed<4>{});
    } else {
      add_up(Fixed<0>{}, Fixed<2>{}), add_up(Fixed<2>{}, Fixed<3>{}), add_up(Fixed<3>{}, Fixed<4>{});
    }
    GVASSM_UNROLL for (Index at = 0; at < kSums; at += kLanes<T>) {
      const Pack<T> sums = sum_each<T, kLanes<T>>(totals + at);
      at + kLanes<T> <= kSums ? store(out + at, sums) : Partial<T>{at, kSums - at}.set(out, sums);
    }
  }

  // Entries (j, k) to (j, k + N - 1) of both weighted Gram matrices, which fit in registers.
  template <int N>
  GVASSM_INLINE void sum_strip(const Tile<T>& tile, Index j, Index k, T* rhs, T*& out) const {
    Pack<T> on[N] = {}, below[N] = {}, projected{};
    for (Index at = tile.begin; at < tile.end; at += kLanes<T>) {
      const Pack<T> b = load(columns + j * stride + at);
      const Pack<T> diag = b * load(tile.row(kDiag) + at), sub = b * load(tile.row(kSub) + at);
      projected += b * load(tile.row(kRhs) + at);
      for (int n = 0; n < N; ++n) {
        const Pack<T> other = load(columns + (k + n) * stride + at);
        on[n] += diag * other;
        below[n] += sub * other;
      }
    }
    *rhs = sum_lanes<T>(projected);
    for (int n = 0; n < N; ++n) {
      *out++ = sum_lanes<T>(on[n]);
      *out++ = sum_lanes<T>(below[n]);
    }
  }
};

}  // namespace gvassm::GVASSM_TARGET
