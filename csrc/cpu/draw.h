// A draw from the family with its log density. The gradient kernel reuses its factorisation.
//
// With z = C^-T omega the drawn factors, d = K^-1 (C omega - W' A' (eps / delta)) is z less its conditional
// mean given the state, and the quadratic form is |noise|^2 - d' K d. The state itself is never
// differenced against its mean, so a tiny scale loses no accuracy.
#pragma once

#include <initializer_list>

#include "cpu/panel.h"

namespace gvassm::GVASSM_TARGET {

// The scratch rows of a draw and, once that is over, of its gradient. kColumnGradient is the first of q.
enum : Index { kResidual = kWeightRows, kVariance, kMovement, kDrawGain, kDrawRows };
enum : Index { kScore, kAdjoint, kTotal, kGradientGain, kColumnGradient };

template <class T>
struct FamilyWorkspace {
  Carver<T> carver;
  Panel<T> panel;
  T* scale;                  // (unknowns,)
  T *residual, *variance;    // (T, p): e and its variance
  T* diag;                   // (T, q, q): C's diagonal blocks
  Blocks<T> capacitance;     // the Cholesky factor of K
  T *z, *z_shift, *d;        // (T, q)
  T *statics, *static_work;  // (P,): L^-T noise, and scratch
  T* row_totals;             // (strips, T)
  T* log_density;

  FamilyWorkspace(const FamilyShape& s, T* workspace)
      : carver{workspace}, panel(s.times, s.sites, s.factors, true, scratch_rows(s.factors), carver) {
    scale = carver.take(s.unknowns());
    for (T** piece : {&residual, &variance}) *piece = carver.take(s.times * s.sites);
    for (T** piece : {&diag, &capacitance.diag, &capacitance.sub})
      *piece = carver.take(s.times * s.factors * s.factors);
    for (T** piece : {&z, &z_shift, &d}) *piece = carver.take(s.times * s.factors);
    for (T** piece : {&statics, &static_work}) *piece = carver.take(s.statics);
    row_totals = carver.take(panel.tiles.strips * s.times);
    log_density = carver.take(1);
  }

  static Index scratch_rows(Index q) {
    return kColumnGradient + q > kDrawRows ? kColumnGradient + q : Index(kDrawRows);
  }

  Series<const T> factor(const Family<T>& f) const {
    return series<const T>({diag, f.covariance.factor.sub}, f.shape.times, f.shape.factors);
  }

  double sum_row_totals() const {
    double sum = 0;
    for (Index i = 0; i < panel.tiles.strips * panel.times; ++i) sum += row_totals[i];
    return sum;
  }
};

template <class T>
Index family_workspace(const FamilyShape& s) {
  return FamilyWorkspace<T>(s, nullptr).carver.used;
}

// x = L^-T noise for the static parameters
template <class T>
void solve_ties(const Family<T>& f, const T* noise, T* x) {
  copy(f.shape.statics, x, noise);
  for (Index n = f.shape.ties - 1; n >= 0; --n)
    x[f.tie_columns[n]] -= f.covariance.ties[n] * x[f.tie_rows[n]];
}

// Returns the static parameters' part of sum(log scale + noise^2 / 2).
template <class T>
double draw_statics(const DrawArgs<T>& a, const FamilyWorkspace<T>& work) {
  const Family<T>& f = a.family;
  const Index start = f.shape.static_start();
  solve_ties(f, a.noise + start, work.statics);
  if (a.shift) solve_ties<T>(f, a.shift + start, work.static_work);
  Pack<T> total{};
  for_each_pack<T>(0, f.shape.statics, [&](auto lanes) GVASSM_LAMBDA {
    const Pack<T> log_scale = lanes.get(f.covariance.log_scale + start), scale = exp_lanes<T>(log_scale);
    const Pack<T> noise = lanes.get(a.noise + start);
    Pack<T> mean = lanes.get(a.mean + start);
    if (a.shift) lanes.set(a.mean + start, mean += scale * lanes.get(work.static_work));
    lanes.set(work.scale + start, scale);
    lanes.set(a.unknowns + start, mean + scale * lanes.get(work.statics));
    total += log_scale + T(0.5) * noise * noise;
  });
  return sum_lanes<T>(total);
}

// A short row would wait for its own exp, so all the scales are found first. A lane beyond the last site has
// a log scale of zero, and still gets a scale of one.
GVASSM_INLINE bool has_short_rows(const FamilyShape& s) { return s.sites < 2 * kRowAlignment; }

template <class T>
void exponentiate(Index count, const T* x, T* result, const Launch& launch) {
  parallel_for(padded(count) / kRowAlignment, 4 * count, launch, [=](Index begin, Index end) {
    for_each_pack<T>(begin * kRowAlignment, std::min(end * kRowAlignment, count),
                     [=](auto lanes) GVASSM_LAMBDA { lanes.set(result, exp_lanes<T>(lanes.get(x))); });
  });
}

// One tile of the state and auxiliary variables at time t. Returns its sum(log scale + noise^2 / 2).
template <bool Shifted, class T>
T draw_row(const DrawArgs<T>& args, const FamilyWorkspace<T>& work, Index t, const Tile<T> tile) {
  using V = Pack<T>;
  const DrawArgs<T> a = args;
  const Panel<T> panel = work.panel;
  const FamilyShape& s = a.family.shape;
  const Covariance<const T>& c = a.family.covariance;
  const Index p = s.sites, now = t * p, auxiliary_row = t - (s.times - s.auxiliary_times);
  const Index beside = s.auxiliary_start() + auxiliary_row * p;
  const bool linked = c.time_link && t + 1 < s.times;
  V total{};
  for_each_pack<T>(tile.begin, tile.end, [&](auto lanes) GVASSM_LAMBDA {
    // Moves the mean at `start`, and writes the unknown there. Takes and returns deviation and movement.
    const auto finish = [&](Index start, V deviation, V movement) GVASSM_LAMBDA {
      V mean = lanes.get(a.mean + start);
      if constexpr (Shifted) {
        lanes.set(a.mean + start, mean += movement);
        lanes.set(a.shift + start, V{});
      }
      lanes.set(a.unknowns + start, mean + deviation);
    };
    const auto scale_at = [&](Index start, V noise) GVASSM_LAMBDA {
      const V log_scale = lanes.get(c.log_scale + start);
      total += log_scale + T(0.5) * noise * noise;
      if (has_short_rows(s)) return log_scale == T(0) ? splat(T(1)) : lanes.get(work.scale + start);
      const V scale = exp_lanes<T>(log_scale);
      lanes.set(work.scale + start, scale);
      return scale;
    };

    const V eps = lanes.get(a.noise + now), delta = scale_at(now, eps);
    V link{}, residual = delta * eps, variance = delta * delta, movement{};
    if (linked) {
      link = lanes.get(c.time_link + now);
      residual += link * load(tile.row(kResidual) + lanes.at);
      variance += link * link * load(tile.row(kVariance) + lanes.at);
    }
    lanes.set(work.residual + now, residual);
    lanes.set(work.variance + now, variance);
    store(tile.row(kResidual) + lanes.at, residual);
    store(tile.row(kVariance) + lanes.at, variance);
    const V deviation = residual + panel.expand(work.z + t * s.factors, lanes.at);
    if constexpr (Shifted) {
      movement = delta * lanes.get(a.shift + now) + link * load(tile.row(kMovement) + lanes.at);
      store(tile.row(kMovement) + lanes.at, movement);
      movement += panel.expand(work.z_shift + t * s.factors, lanes.at);
    }
    finish(now, deviation, movement);
    const V root = T(1) / delta;
    push_weights(tile, lanes.at, link, root * root, root * eps);

    if (auxiliary_row < 0) return;
    const V noise = lanes.get(a.noise + beside), scale = scale_at(beside, noise);
    const V gain = c.auxiliary_link ? lanes.get(c.auxiliary_link + auxiliary_row * p) : V{};
    if constexpr (Shifted) movement = gain * movement + scale * lanes.get(a.shift + beside);
    finish(beside, gain * deviation + scale * noise, movement);
  });
  return sum_lanes<T>(total);
}

// Leaves in each tile's scratch what draw_row would have left at the time after its last.
template <class T>
void carry_draw(const DrawArgs<T>& a, const Tiles<T>& tiles, const Launch& launch) {
  using V = Pack<T>;
  const Covariance<const T>& c = a.family.covariance;
  const auto add = [](const Tile<T>& tile, Index at, V residual, V variance, V movement) GVASSM_LAMBDA {
    const V gain = load(tile.row(kDrawGain) + at);
    tile.add(kResidual, at, gain * residual);
    tile.add(kVariance, at, gain * gain * variance);
    tile.add(kMovement, at, gain * movement);
    return gain;
  };
  const auto add_row = [&](Index t, const Tile<T>& tile) {
    const Index now = t * tiles.sites;
    for_each_pack<T>(tile.begin, tile.end, [&](auto lanes) GVASSM_LAMBDA {
      const V delta = exp_lanes<T>(lanes.get(c.log_scale + now)), eps = lanes.get(a.noise + now);
      const V shift = a.shift ? lanes.get(a.shift + now) : V{};
      const V link = c.time_link && t + 1 < tiles.times ? lanes.get(c.time_link + now) : V{};
      store(tile.row(kDrawGain) + lanes.at,
            link * add(tile, lanes.at, delta * eps, delta * delta, delta * shift));
      if (t == tile.stop) push_weights(tile, lanes.at, link, T(1) / (delta * delta), eps / delta);
    });
  };
  const auto join = [&](const Tile<T>& tile, const Tile<T>& later) {
    for (Index at = tile.begin; at < tile.end; at += kLanes<T>)
      add(tile, at, load(later.row(kResidual) + at), load(later.row(kVariance) + at),
          load(later.row(kMovement) + at));
  };
  tiles.carry_between_spans(Direction::kBackwards, kDrawGain, launch, add_row, join);
}

// Finds d, and returns the factors' part of the log density.
template <class T>
double condition_factors(const DrawArgs<T>& a, const FamilyWorkspace<T>& work) {
  const FamilyShape& s = a.family.shape;
  const Index q = s.factors;
  const T* omega = a.noise + s.unknowns();
  const auto c = work.factor(a.family);
  const auto k = series(work.capacitance, s.times, q);
  work.panel.collect(k, work.d);
  with_block_size(q, [c, omega, d = work.d](auto n) {
    for (Index t = 0; t < c.times; ++t) {
      const T *diag = c.diagonal + t * n * n, *sub = c.sub(t - 1), *now = omega + t * n;
      for_each_index(n, [&](Index i) GVASSM_LAMBDA {
        T entry = -d[t * n + i];
        for (Index j = 0; j <= i; ++j) entry += diag[i * n + j] * now[j];
        if (sub) entry += dot<decltype(n)>(n, sub + i * n, now - n);
        d[t * n + i] = entry;
      });
    }
  });
  constexpr double kBroken = std::numeric_limits<double>::quiet_NaN();
  if (factorise_capacitance(c, q, k) != kNoFailure) return kBroken;
  if (solve_series<T>(k.view(), q, work.d, work.d, false) != kNoFailure) return kBroken;
  double total = log_determinant(c, q) - log_determinant(k.view(), q);
  Pack<T> squares{};
  for_each_pack<T>(0, s.times * q, [&](auto lanes) GVASSM_LAMBDA {
    squares += lanes.get(work.d) * lanes.get(work.d) - lanes.get(omega) * lanes.get(omega);
  });
  total += 0.5 * sum_lanes<T>(squares);
  return solve_series<T>(k.view(), q, work.d, work.d, true) == kNoFailure ? total : kBroken;
}

template <class T>
void draw(const DrawArgs<T>& a, const Launch& launch) {
  const FamilyShape& s = a.family.shape;
  const Index q = s.factors;
  const FamilyWorkspace<T> work(s, a.workspace);
  const Panel<T>& panel = work.panel;
  const FlushSubnormals flush;

  copy(s.times * q * q, work.diag, a.family.covariance.factor.diag);
  // The diagonals are gathered in d, which is not yet in use, so that exp runs on whole packs.
  for (Index t = 0; t < s.times; ++t)
    for (Index j = 0; j < q; ++j) work.d[t * q + j] = work.diag[(t * q + j) * q + j];
  exponentiate(s.times * q, work.d, work.d, launch);
  for (Index t = 0; t < s.times; ++t)
    for (Index j = 0; j < q; ++j) work.diag[(t * q + j) * q + j] = work.d[t * q + j];
  // A broken solve stops early, and must not leave an earlier draw's factors behind.
  const auto solve_factors = [&](const T* noise, T* z) {
    if (solve_series(work.factor(a.family), q, noise + s.unknowns(), z, true) != kNoFailure)
      fill(s.times * q, z, std::numeric_limits<T>::quiet_NaN());
  };
  solve_factors(a.noise, work.z);
  if (a.shift) solve_factors(a.shift, work.z_shift);

  if (has_short_rows(s)) exponentiate(s.static_start(), a.family.covariance.log_scale, work.scale, launch);
  panel.set_loadings(a.family.covariance.loadings, a.family.loading_unit);
  panel.tiles.clear_scratch();
  carry_draw(a, panel.tiles, launch);
  panel.tiles.sweep(Direction::kBackwards, launch, [&](Index t, const Tile<T>& tile) {
    work.row_totals[tile.strip * s.times + t] =
        a.shift ? draw_row<true>(a, work, t, tile) : draw_row<false>(a, work, t, tile);
    if (a.log_density) panel.sum_weights(tile, t);
  });
  const double statics = draw_statics(a, work);
  if (a.shift) fill<T>(s.noises() - s.static_start(), a.shift + s.static_start(), 0);
  if (!a.log_density) return;
  *a.log_density = *work.log_density =
      T(condition_factors(a, work) - work.sum_row_totals() - statics - 0.5 * kLogTwoPi * s.unknowns());
}

}  // namespace gvassm::GVASSM_TARGET
