// The reverse of a draw, with the family's score folded into the same pass over the panel.
#pragma once

#include "cpu/draw.h"

namespace gvassm::GVASSM_TARGET {

// Each function here returns the sum of squares of what it wrote, which is finite only if all of that is.

template <class T>
double static_gradient(const GradientArgs<T>& a, const FamilyWorkspace<T>& work) {
  const Family<T>& f = a.family;
  const Index start = f.shape.static_start(), count = f.shape.statics;
  const T *scale = work.scale + start, *noise = a.noise + start, *ties = f.covariance.ties;
  T* adjoint = work.static_work;
  // The score is -(L noise) / scale.
  copy(count, adjoint, noise);
  for (Index n = 0; n < f.shape.ties; ++n) adjoint[f.tie_rows[n]] += ties[n] * noise[f.tie_columns[n]];
  for (Index i = 0; i < count; ++i) {
    adjoint[i] = scale[i] * a.unknowns_gradient[start + i] - *a.density_weight * adjoint[i];
    a.gradient.log_scale[start + i] = adjoint[i] * work.statics[i];
    if (!a.natural) a.mean_gradient[start + i] = adjoint[i] / scale[i];
  }
  for (Index n = 0; n < f.shape.ties; ++n) {
    adjoint[f.tie_rows[n]] -= ties[n] * adjoint[f.tie_columns[n]];
    a.gradient.ties[n] = -work.statics[f.tie_rows[n]] * adjoint[f.tie_columns[n]];
  }
  if (a.natural) copy(count, a.mean_gradient + start, adjoint);
  const auto squares = [](Index n, const T* x) { return dot<Index>(n, x, x); };
  return squares(count, a.mean_gradient + start) + squares(count, a.gradient.log_scale + start) +
         squares(f.shape.ties, a.gradient.ties);
}

// One tile at time t. Leaves the gradient for the state's deviation in the tile's kTotal.
template <bool Natural, class T>
T gradient_row(const GradientArgs<T>& args, const FamilyWorkspace<T>& work, Index t, const Tile<T> tile) {
  using V = Pack<T>;
  const GradientArgs<T> a = args;
  const Panel<T> panel = work.panel;
  const FamilyShape& s = a.family.shape;
  const Covariance<const T>& c = a.family.covariance;
  const Index p = s.sites, q = s.factors, now = t * p, auxiliary_row = t - (s.times - s.auxiliary_times);
  const Index beside = s.auxiliary_start() + auxiliary_row * p;
  const bool linked = c.time_link && t + 1 < s.times;
  const T weight = *a.density_weight;
  V squares{};
  for_each_pack<T>(tile.begin, tile.end, [&](auto lanes) GVASSM_LAMBDA {
    const auto emit = [&](T* array, V value) GVASSM_LAMBDA {
      lanes.set(array, value);
      squares += value * value;
    };
    // Lanes beyond the last site read zero, and must not be divided by.
    const auto positive = [&](const T* array) GVASSM_LAMBDA {
      const V value = lanes.get(array);
      if constexpr (std::is_same_v<decltype(lanes), Whole<T>>) return value;
      return value == T(0) ? splat(T(1)) : value;
    };

    V incoming = lanes.get(a.unknowns_gradient + now), through_auxiliary{};
    if (auxiliary_row >= 0) {
      const V scale = positive(work.scale + beside), noise = lanes.get(a.noise + beside);
      const V outer = lanes.get(a.unknowns_gradient + beside), whitened = scale * outer - weight * noise;
      emit(a.mean_gradient + beside, Natural ? whitened : whitened / scale);
      emit(a.gradient.log_scale + beside, whitened * noise);
      if (c.auxiliary_link) {
        // The auxiliary variable's score reaches the state twice, with opposite signs.
        const V gain = lanes.get(c.auxiliary_link + auxiliary_row * p);
        const V common = panel.expand(work.z + t * q, lanes.at);
        const V pull = whitened * (lanes.get(work.residual + now) + common);
        incoming += gain * outer;
        if constexpr (!Natural) through_auxiliary = gain * whitened / scale;
        emit(a.gradient.auxiliary_link + auxiliary_row * p,
             Natural ? pull * scale / positive(work.variance + now) : pull / scale);
      }
    }

    const V delta = positive(work.scale + now), eps = lanes.get(a.noise + now);
    V link{}, leftover = panel.expand(work.d + t * q, lanes.at);
    if (linked) {
      link = lanes.get(c.time_link + now);
      leftover -= link * panel.expand(work.d + (t + 1) * q, lanes.at);
    }
    StateCarry<V> carry{load(tile.row(kScore) + lanes.at), load(tile.row(kAdjoint) + lanes.at)};
    const StateGradient<V> g = state_gradient(incoming, weight, link, T(1) / delta, eps, leftover, carry);
    store(tile.row(kScore) + lanes.at, carry.score);
    store(tile.row(kAdjoint) + lanes.at, carry.adjoint);
    store(tile.row(kTotal) + lanes.at, g.total);
    emit(a.mean_gradient + now, Natural ? delta * g.adjoint : g.total - through_auxiliary);
    emit(a.gradient.log_scale + now, delta * g.adjoint * eps);
    if (linked) {
      const V pull = g.adjoint * lanes.get(work.residual + now + p);
      emit(a.gradient.time_link + now,
           Natural ? pull * delta * delta / positive(work.variance + now + p) : pull);
    }
  });
  return sum_lanes<T>(squares);
}

// Leaves in each tile's scratch what gradient_row would have left at the time before its first.
//
// The scores telescope in the adjoint's recursion. So kTotal gathers the gradients from outside, and the
// adjoint is that less the last score.
template <class T>
void carry_gradient(const GradientArgs<T>& a, const FamilyWorkspace<T>& work, const Launch& launch) {
  using V = Pack<T>;
  const FamilyShape& s = a.family.shape;
  const Covariance<const T>& c = a.family.covariance;
  const Panel<T>& panel = work.panel;
  if (!c.time_link) return;
  const auto add_row = [&](Index t, const Tile<T>& tile) {
    const Index now = t * s.sites, auxiliary = (t - (s.times - s.auxiliary_times)) * s.sites;
    for_each_pack<T>(tile.begin, tile.end, [&](auto lanes) GVASSM_LAMBDA {
      const V link = lanes.get(c.time_link + now), gain = link * load(tile.row(kGradientGain) + lanes.at);
      V incoming = lanes.get(a.unknowns_gradient + now);
      if (c.auxiliary_link && auxiliary >= 0)
        incoming += lanes.get(c.auxiliary_link + auxiliary) *
                    lanes.get(a.unknowns_gradient + s.auxiliary_start() + auxiliary);
      store(tile.row(kGradientGain) + lanes.at, gain);
      tile.add(kTotal, lanes.at, gain * incoming);
      if (t + 1 < tile.first) return;
      const T* d = work.d + t * s.factors;
      const V leftover = panel.expand(d, lanes.at) - link * panel.expand(d + s.factors, lanes.at);
      StateCarry<V> carry{};
      state_gradient(V{}, T(0), link, exp_lanes<T>(-lanes.get(c.log_scale + now)), lanes.get(a.noise + now),
                     leftover, carry);
      store(tile.row(kScore) + lanes.at, carry.score);
    });
  };
  const auto join = [&](const Tile<T>& tile, const Tile<T>& earlier) {
    for (Index at = tile.begin; at < tile.end; at += kLanes<T>) {
      tile.add(kTotal, at, load(tile.row(kGradientGain) + at) * load(earlier.row(kTotal) + at));
      tile.add(kAdjoint, at, load(tile.row(kTotal) + at) - *a.density_weight * load(tile.row(kScore) + at));
    }
  };
  panel.tiles.carry_between_spans(Direction::kForwards, kGradientGain, launch, add_row, join);
}

template <class T>
GVASSM_INLINE void project_usual_row(const FamilyWorkspace<T>& work, Index t, const Tile<T> tile) {
  const T *z = work.z + t * kUsualFactors, *columns = work.panel.columns;
  const Index stride = work.panel.stride;
  Pack<T> sums[kUsualFactors] = {};
  for (Index at = tile.begin; at < tile.end; at += kLanes<T>) {
    const Pack<T> total = load(tile.row(kTotal) + at);
    GVASSM_UNROLL for (int j = 0; j < kUsualFactors; ++j) {
      sums[j] += total * load(columns + j * stride + at);
      tile.add(kColumnGradient + j, at, z[j] * total);
    }
  }
  T* out = work.panel.sums_at(tile.strip, t);
  GVASSM_UNROLL for (int j = 0; j < kUsualFactors; ++j) out[j] = sum_lanes<T>(sums[j]);
}

// Passes kTotal on to the loadings, and to the factors as the tile's partial sum.
template <class T>
void project_row(const FamilyWorkspace<T>& work, Index t, const Tile<T> tile) {
  const Panel<T>& panel = work.panel;
  if (panel.factors == kUsualFactors) return project_usual_row(work, t, tile);
  for (Index j = 0; j < panel.factors; ++j) {
    const T z = work.z[t * panel.factors + j], *column = panel.columns + j * panel.stride;
    T* column_gradient = tile.row(kColumnGradient + j);
    Pack<T> sum{};
    for (Index at = tile.begin; at < tile.end; at += kLanes<T>) {
      const Pack<T> total = load(tile.row(kTotal) + at);
      sum += total * load(column + at);
      store(column_gradient + at, load(column_gradient + at) + z * total);
    }
    panel.sums_at(tile.strip, t)[j] = sum_lanes<T>(sum);
  }
}

template <class T>
double factor_gradient(const GradientArgs<T>& a, const FamilyWorkspace<T>& work) {
  const FamilyShape& s = a.family.shape;
  const Panel<T>& panel = work.panel;
  const Index q = s.factors;
  fill<T>(s.sites * q, a.gradient.loadings, 0);
  for (Index number = 0; number < panel.tiles.count(); ++number) {
    const Tile<T> tile = panel.tiles.at(number / panel.tiles.strips, number % panel.tiles.strips);
    for (Index i = tile.begin; i < tile.end; ++i)
      for (Index j = 0; j < q; ++j)
        a.gradient.loadings[i * q + j] += a.family.loading_unit[i] * tile.row(kColumnGradient + j)[i];
  }

  T* adjoint = a.natural ? a.mean_gradient + s.unknowns() : work.z_shift;
  fill<T>(s.times * q, adjoint, 0);
  with_block_size(q, [&](auto n) {
    for (Index number = 0; number < panel.tiles.strips; ++number)
      for (Index t = 0; t < s.times; ++t) add_scaled<T>(n, adjoint + t * n, 1, panel.sums_at(number, t));
  });
  const auto c = work.factor(a.family);
  if (solve_series<T>(c, q, adjoint, adjoint, false) != kNoFailure)
    fill(s.times * q, adjoint, std::numeric_limits<T>::quiet_NaN());

  const auto out = series(a.gradient.factor, s.times, q);
  with_block_size(q, [&](auto n) {
    for (Index t = 0; t < s.times; ++t) {
      const T* __restrict z = work.z + t * n, * __restrict pull = adjoint + t * n,
                          *given = c.diagonal + t * n * n;
      T* __restrict diag = out.diagonal + t * n * n, * __restrict sub = out.sub(t);
      for_each_index(n, [&](Index i) GVASSM_LAMBDA {
        const T own = -z[i], pivot = given[i * n + i];
        for_each_index(n, [&](Index j) GVASSM_LAMBDA {
          diag[i * n + j] = j < i ? own * pull[j] : j == i ? own * pull[j] * pivot : T(0);
        });
        if (sub) for_each_index(n, [&](Index j) GVASSM_LAMBDA { sub[i * n + j] = -z[n + i] * pull[j]; });
      });
    }
  });
  const auto squares = [](Index n, const T* x) { return dot<Index>(n, x, x); };
  return squares(s.sites * q, a.gradient.loadings) + squares(s.times * q * q, out.diagonal) +
         squares((s.times - 1) * q * q, out.below);
}

template <class T>
void gradient(const GradientArgs<T>& a, const Launch& launch) {
  const FamilyShape& s = a.family.shape;
  const FamilyWorkspace<T> work(s, a.workspace);
  const FlushSubnormals flush;
  work.panel.tiles.clear_scratch();
  carry_gradient(a, work, launch);
  work.panel.tiles.sweep(Direction::kForwards, launch, [&](Index t, const Tile<T>& tile) {
    work.row_totals[tile.strip * s.times + t] =
        a.natural ? gradient_row<true>(a, work, t, tile) : gradient_row<false>(a, work, t, tile);
    project_row(work, t, tile);
  });
  const T squares = T(work.sum_row_totals() + static_gradient(a, work) + factor_gradient(a, work));
  const T objective = *a.objective + *a.density_weight * *work.log_density;
  *a.objective = is_finite(squares) && is_finite(objective) ? objective : std::numeric_limits<T>::quiet_NaN();
}

}  // namespace gvassm::GVASSM_TARGET
