// The Wishart model's kernels. Compiled once for each instruction set.
#include "cpu/dispatch.h"
#include "cpu/parallel.h"
#include "models/wishart/forms.h"

namespace gvassm::GVASSM_TARGET {
namespace {

Index workspace(Index times, Index series) {
  WishartWork work(nullptr, series), other(nullptr, series);
  [[maybe_unused]] const InnovationsForm innovations(work, times);
  [[maybe_unused]] const CholeskyForm cholesky(other);
  return work.carver.used > other.carver.used ? work.carver.used : other.carver.used;
}

// log(1 / (1 + exp(-x))), without overflow.
double log_sigmoid(double x) { return (x < 0 ? x : 0) - __builtin_log1p(__builtin_exp(-__builtin_fabs(x))); }

template <class T>
void set_statics(WishartStatics& statics, const T* unknowns) {
  const Index k = statics.root.size, p = packed_size(k);
  statics.persistence = __builtin_exp(log_sigmoid(unknowns[p]));
  statics.dof = k + __builtin_exp(unknowns[p + 1]);
  unpack(statics.root, unknowns);
  for (Index i = 0; i < k; ++i)
    set_scaled(statics.root[i], 1 / __builtin_sqrt(statics.dof), statics.root[i], k);
  clear(statics.root_slope);
}

// Returns the priors' log density with their Jacobians, less its constant, and writes the whole gradient of
// the static parameters.
template <class T>
double finish_statics(const WishartArgs<T>& a, WishartWork& w, const T* unknowns, T* gradient) {
  WishartStatics& statics = w.statics;
  const Index k = a.series, p = packed_size(k);
  const Square slope = statics.root_slope, factor = w.slope, inverse = w.earlier_slope;
  for (Index i = 0; i < k; ++i) {
    statics.dof_slope -= dot(slope[i], statics.root[i], i + 1) / (2 * statics.dof);
    set_scaled(slope[i], 1 / __builtin_sqrt(statics.dof), slope[i], k);
  }
  unpack(factor, unknowns);
  invert_lower(inverse, factor);
  fill(w.one, Entries{a.prior_root, k, 1});
  multiply(w.two, inverse, w.one);
  transpose(w.three, w.two);
  multiply(w.one, w.two, w.three);
  multiply(slope, inverse.transposed(), w.one, 1, true);
  double value = 0;
  for (Index i = 0; i < k; ++i) {
    value -= double(k + 1 + i) * unknowns[diagonal_place(i)] + w.one[i][i] / 2;
    slope[i][i] -= (k + 1 + i) / factor[i][i];
  }
  pack_slope(gradient, slope, factor);

  const double d = statics.persistence, log_odds = unknowns[p], log_excess = unknowns[p + 1];
  const double excess = __builtin_exp(log_excess);
  gradient[p] = T(statics.persistence_slope * d * (1 - d) + 1 - 2 * d);
  gradient[p + 1] = T((statics.dof_slope - a.dof_rate) * excess + a.dof_shape);
  return value + log_sigmoid(log_odds) + log_sigmoid(-log_odds) + a.dof_shape * log_excess -
         a.dof_rate * excess;
}

template <class T>
void log_joint(const WishartArgs<T>& a, const Launch&) {
  const FlushSubnormals flush;
  const Index states = a.times * packed_size(a.series);
  WishartWork work(a.workspace, a.series);
  fill(work.initial, Entries{a.initial_root, a.series, 1});
  set_statics(work.statics, a.unknowns + states);
  const double value =
      a.innovations ? InnovationsForm(work, a.times).log_density(a) : CholeskyForm(work).log_density(a);
  *a.value = T(a.constant + value + finish_statics(a, work, a.unknowns + states, a.gradient + states));
}

template <class T>
void paths(const WishartPathArgs<T>& a, const Launch&) {
  const FlushSubnormals flush;
  const Index k = a.series;
  WishartWork work(a.workspace, k);
  const InnovationsForm form(work, 1);
  const InnovationsForm::Step step = form.step(0);
  fill(work.initial, Entries{a.initial_root, k, 1});
  for (Index draw = 0, row = 0; draw < a.draws; ++draw) {
    work.statics.persistence = a.persistence[draw];
    work.statics.dof = a.dof[draw];
    const double scale = 1 / __builtin_sqrt(work.statics.dof);
    fill(work.statics.root, [&](Index i, Index j) { return scale * a.root[(draw * k + i) * k + j]; });
    form.prepare();
    for (Index t = 0; t < a.times; ++t, ++row) {
      form.advance(step, t ? step.root : work.initial, a.innovations + row * packed_size(k));
      invert_lower(work.one, step.root);
      multiply(work.two, work.one.transposed(), work.one);
      for (Index i = 0; i < k; ++i)
        for (Index j = 0; j < k; ++j) a.covariances[(row * k + i) * k + j] = T(work.two[i][j]);
    }
  }
}

}  // namespace

template <class T>
WishartKernels<T> wishart_table() {
  return {workspace, log_joint<T>, paths<T>};
}

}  // namespace gvassm::GVASSM_TARGET

GVASSM_OFFER(WishartKernels<float>, wishart_table<float>)
GVASSM_OFFER(WishartKernels<double>, wishart_table<double>)
