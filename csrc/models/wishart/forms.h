// The density of the states and returns given the static parameters, in each of the Wishart model's forms.
// Their reference is WishartVolatility.log_joint.
#pragma once

#include "models/wishart/terms.h"

namespace gvassm::GVASSM_TARGET {

// What the forms, and the priors after them, all work with.
struct WishartWork {
  SquareCarver carver;
  WishartTerms terms;
  WishartStatics statics;
  Square initial, slope, earlier_slope, one, two, three;

  WishartWork(double* workspace, Index k)
      : carver{workspace, k},
        terms(carver),
        statics(carver),
        initial(carver.square()),
        slope(carver.square()),
        earlier_slope(carver.square()),
        one(carver.square()),
        two(carver.square()),
        three(carver.square()) {}
};

// root[t] = H / sqrt(dof) G B, where G is the Cholesky factor of precision[t-1]^persistence and B is the
// Bartlett factor that the innovations give.
class InnovationsForm {
 public:
  // What the pass back through time needs of each step.
  struct Step {
    Power power;
    Square upper, root;  // G', and root[t]
    double* growth;      // exp(x / (2 sqrt(h))) for each innovation x on the diagonal and its shape h

    explicit Step(SquareCarver& carver)
        : power(carver), upper(carver.square()), root(carver.square()), growth(carver.vector()) {}
  };

  InnovationsForm(WishartWork& work, Index times)
      : w_(work), k_(work.carver.size), root_shapes_(work.carver.vector()), steps_(work.carver) {
    SquareCarver counter{nullptr, k_};
    [[maybe_unused]] const Step counted(counter);
    step_size_ = counter.used;
    work.carver.used += times * step_size_;
  }

  Step step(Index t) const {
    SquareCarver carver = steps_;
    carver.used += t * step_size_;
    return Step(carver);
  }

  // To be called whenever dof has changed.
  void prepare() const {
    for (Index i = 0; i < k_; ++i) root_shapes_[i] = __builtin_sqrt(w_.statics.shape(i));
  }

  // `before` may be the step's own root.
  template <class T>
  void advance(const Step& step, Square before, const T* innovations) const {
    const Power& power = step.power;
    w_.terms.raise(power, before, w_.statics.persistence);
    for (Index i = 0; i < k_; ++i) set_scaled(w_.one[i], power.powers[i], power.vectors[i], k_);
    multiply(step.upper, power.vectors.transposed(), w_.one);
    factorise(step.upper);
    for (Index i = 0; i < k_; ++i) step.growth[i] = innovations[diagonal_place(i)] / (2 * root_shapes_[i]);
    across(k_, [&](Index j) { store(step.growth + j, exp_lanes<double>(load(step.growth + j))); });
    set_bartlett(w_.one, step, innovations);
    multiply(w_.two, step.upper.transposed(), w_.one);
    multiply(step.root, w_.statics.root, w_.two);
  }

  template <class T>
  double log_density(const WishartArgs<T>& a) const {
    const Index p = packed_size(k_);
    const auto before = [&](Index t) { return t ? step(t - 1).root : w_.initial; };
    prepare();
    for (Index t = 0; t < a.times; ++t) advance(step(t), before(t), a.unknowns + t * p);

    double value = -a.times * (p - k_) * kLogTwoPi / 2;
    for (Index i = 0; i < k_; ++i) {
      const double h = w_.statics.shape(i), log_h = __builtin_log(h);
      value += a.times * ((h - 0.5) * log_h - __builtin_lgamma(h));
      w_.statics.dof_slope += a.times * (log_h + 1 - 0.5 / h - digamma(h)) / 2;
    }
    clear(w_.slope);
    for (Index t = a.times - 1; t >= 0; --t) {
      value += w_.terms.observe(w_.slope, step(t).root, a.returns + t * k_);
      value += retreat(step(t), before(t), a.unknowns + t * p, a.gradient + t * p);
    }
    return value;
  }

 private:
  static constexpr double kRootTwo = 1.41421356237309504880;

  template <class T>
  void set_bartlett(Square out, const Step& step, const T* innovations) const {
    clear(out);
    for (Index i = 0; i < k_; ++i, ++innovations) {
      for (Index j = 0; j < i; ++j) out[i][j] = *innovations++;
      out[i][i] = kRootTwo * root_shapes_[i] * step.growth[i];
    }
  }

  // Turns the slope of this step's root into that of the one before. Returns the innovations' log density,
  // less the part that is the same at every time.
  template <class T>
  double retreat(const Step& step, Square before, const T* innovations, T* gradient) const {
    WishartStatics& statics = w_.statics;
    const Square turned_bartlett = w_.earlier_slope;
    set_bartlett(w_.one, step, innovations);
    transpose(turned_bartlett, w_.one);
    multiply(w_.two, turned_bartlett, step.upper);
    multiply(statics.root_slope, w_.slope, w_.two, 1, true);
    multiply(w_.two, statics.root.transposed(), w_.slope);
    multiply(w_.one, step.upper, w_.two);
    const double value = score(step, w_.one, innovations, gradient);

    // With S the symmetric form of the lower triangle of G' slope(G), the power's slope is G^-T S G^-1 / 2.
    // For the eigenvectors V, V G^-T is V G over the powers, so nothing is solved.
    multiply(w_.two, w_.one, turned_bartlett);
    for (Index i = 0; i < k_; ++i)
      for (Index j = 0; j < i; ++j) w_.two[j][i] = w_.two[i][j];
    for (Index i = 0; i < k_; ++i) {
      const double inverse = 1 / step.power.powers[i];
      for (Index j = 0; j < k_; ++j) w_.three[j][i] = inverse * step.power.vectors[i][j];
    }
    multiply(w_.one, step.upper, w_.three);
    multiply(w_.three, w_.two, w_.one);
    multiply(w_.two, w_.one.transposed(), w_.three, 0.5);
    clear(w_.slope);
    statics.persistence_slope +=
        w_.terms.raise_backward(w_.slope, w_.two, step.power, before, statics.persistence);
    return value;
  }

  // The innovations' own density, and their gradient given the slope of the Bartlett factor.
  template <class T>
  double score(const Step& step, Square slope, const T* innovations, T* gradient) const {
    double value = 0, shape_slope = 0;
    for (Index i = 0; i < k_; ++i) {
      double squares = 0;
      for (Index j = 0; j < i; ++j) {
        const double x = *innovations++;
        squares += x * x;
        *gradient++ = T(slope[i][j] - x);
      }
      const double h = w_.statics.shape(i), inverse = 1 / root_shapes_[i], u = *innovations++ * inverse;
      const double exp_u = step.growth[i] * step.growth[i];
      const double by_log = slope[i][i] * kRootTwo * root_shapes_[i] * step.growth[i];
      const double by_u = h * (1 - exp_u) + by_log / 2;
      *gradient++ = T(by_u * inverse);
      value += h * (u - exp_u) - squares / 2;
      shape_slope += u - exp_u + (by_log - by_u * u) * inverse * inverse / 2;
    }
    w_.statics.dof_slope += shape_slope / 2;
    return value;
  }

  WishartWork& w_;
  Index k_;
  double* root_shapes_;
  SquareCarver steps_;
  Index step_size_;
};

// The state is the covariance's factor C, so root[t] = C^-T. A state's gradient is whole after the next step.
class CholeskyForm {
 public:
  explicit CholeskyForm(WishartWork& work)
      : w_(work),
        k_(work.carver.size),
        power_(work.carver),
        root_(work.carver.square()),
        earlier_(work.carver.square()),
        inverse_(work.carver.square()) {}

  template <class T>
  double log_density(const WishartArgs<T>& a) const {
    WishartStatics& statics = w_.statics;
    const Index p = packed_size(k_);
    const double constant = log_diagonal(statics.root) + k_ * kLogTwo / 2;
    double value = a.times * (k_ * kLogTwo - statics.dof * constant - (p - k_) * (kLogTwoPi - kLogTwo) / 2);
    statics.dof_slope -= a.times * constant;
    for (Index i = 0; i < k_; ++i) {
      value -= a.times * __builtin_lgamma(statics.shape(i));
      statics.dof_slope -= a.times * digamma(statics.shape(i)) / 2;
      statics.root_slope[i][i] -= a.times * statics.dof / statics.root[i][i];
    }
    invert_lower(inverse_, statics.root);
    fill(earlier_, Entries(w_.initial));
    clear(w_.earlier_slope);
    for (Index t = 0; t < a.times; ++t) {
      unpack(w_.one, a.unknowns + t * p);
      invert_lower(w_.two, w_.one);
      transpose(root_, w_.two);
      clear(w_.slope);
      value += w_.terms.observe(w_.slope, root_, a.returns + t * k_);
      value += transition(a.unknowns + t * p);
      if (t) finish(a.unknowns + (t - 1) * p, a.gradient + (t - 1) * p);
      for (Index i = 0; i < k_; ++i) {
        set_scaled(earlier_[i], 1, root_[i], k_);
        set_scaled(w_.earlier_slope[i], 1, w_.slope[i], k_);
      }
    }
    finish(a.unknowns + (a.times - 1) * p, a.gradient + (a.times - 1) * p);
    return value;
  }

 private:
  // The part of the Wishart density and the Jacobian that varies in time.
  template <class T>
  double transition(const T* state) const {
    WishartStatics& statics = w_.statics;
    const double d = statics.persistence, dof = statics.dof;
    w_.terms.raise(power_, earlier_, -d);
    multiply(w_.one, inverse_, root_);
    multiply(w_.two, power_.vectors, w_.one);
    double value = 0;
    for (Index i = 0; i < k_; ++i) {
      const double log_factor = state[diagonal_place(i)], half_log = power_.logs[i] / 2;
      value -=
          (dof + i) * log_factor + dof * d * half_log + power_.powers[i] * dot(w_.two[i], w_.two[i], k_) / 2;
      statics.dof_slope -= log_factor + d * half_log;
      statics.persistence_slope -= dof * half_log;
      w_.slope[i][i] += (dof + i) / root_[i][i];
      w_.earlier_slope[i][i] -= dof * d / earlier_[i][i];
    }
    transpose(w_.three, w_.two);
    multiply(w_.one, w_.two, w_.three, -0.5);
    statics.persistence_slope -= w_.terms.raise_backward(w_.earlier_slope, w_.one, power_, earlier_, -d);

    // With Z = V (H / sqrt(dof))^-1 root, now in `two` and turned in `three`, the trace is |Z|^2 by powers.
    for (Index i = 0; i < k_; ++i) set_scaled(w_.two[i], power_.powers[i], w_.two[i], k_);
    multiply(w_.one, power_.vectors.transposed(), w_.two);
    multiply(w_.two, inverse_.transposed(), w_.one);
    for (Index i = 0; i < k_; ++i) add_scaled(w_.slope[i], -1, w_.two[i], k_);
    multiply(w_.one, w_.three, power_.vectors);
    multiply(statics.root_slope, w_.two, w_.one, 1, true);
    return value;
  }

  // From the earlier root's slope to its state's gradient.
  template <class T>
  void finish(const T* state, T* gradient) const {
    multiply(w_.one, w_.earlier_slope.transposed(), earlier_);
    multiply(w_.two, earlier_, w_.one, -1);
    unpack(w_.one, state);
    pack_slope(gradient, w_.two, w_.one);
  }

  WishartWork& w_;
  Index k_;
  Power power_;
  Square root_, earlier_, inverse_;
};

}  // namespace gvassm::GVASSM_TARGET
