// The terms that the Wishart model's two forms share. A `root` is any triangular R with precision R R', and a
// `slope` is the log joint's gradient, of which only the root's own triangle has a meaning.
#pragma once

#include "models/wishart/contract.h"
#include "models/wishart/spectrum.h"

namespace gvassm::GVASSM_TARGET {

constexpr double kLogTwo = 0.69314718055994530942;

// For x > 0: the recurrence up to 10, then the asymptotic series.
inline double digamma(double x) {
  double sum = 0;
  for (int n = 0; n < 10 && x < 10; ++n) sum -= 1 / x++;
  const double y = 1 / (x * x);
  return sum + __builtin_log(x) - 0.5 / x -
         y * (1. / 12 - y * (1. / 120 - y * (1. / 252 - y * (1. / 240 - y * (1. / 132 - y * 691 / 32760)))));
}

GVASSM_INLINE Index packed_size(Index k) { return k * (k + 1) / 2; }
GVASSM_INLINE Index diagonal_place(Index i) { return i * (i + 3) / 2; }

template <class T>
void unpack(Square out, const T* packed) {
  clear(out);
  for (Index i = 0; i < out.size; ++i) {
    for (Index j = 0; j < i; ++j) out[i][j] = *packed++;
    out[i][i] = __builtin_exp(*packed++);
  }
}

// From the slope of `factor` to that of its packed form.
template <class T>
void pack_slope(T* packed, Square slope, Square factor) {
  for (Index i = 0; i < slope.size; ++i) {
    for (Index j = 0; j < i; ++j) *packed++ = T(slope[i][j]);
    *packed++ = T(slope[i][i] * factor[i][i]);
  }
}

// A precision's spectrum, with the logarithms and a power of its values.
struct Power : Spectrum {
  double *logs, *powers;

  explicit Power(SquareCarver& carver)
      : Spectrum{carver.square(), carver.vector()}, logs(carver.vector()), powers(carver.vector()) {}
};

class WishartTerms {
 public:
  explicit WishartTerms(SquareCarver& carver)
      : solver_(carver),
        one_(carver.square()),
        two_(carver.square()),
        three_(carver.square()),
        filled_(carver.vector()),
        whitened_(carver.vector()),
        rates_(carver.vector()) {}

  void raise(const Power& out, Square root, double exponent) const {
    transpose(one_, root);
    multiply(two_, root, one_);
    solver_.solve(two_, out);
    for (Index i = 0; i < root.size; ++i) out.logs[i] = __builtin_log(out.values[i]);
    across(root.size,
           [&](Index j) { store(out.powers + j, exp_lanes<double>(exponent * load(out.logs + j))); });
  }

  // Given the power's symmetric slope in the eigenvectors' coordinates, which it overwrites, adds to the
  // root's slope and returns the exponent's. The weights are Daleckii and Krein's divided differences.
  double raise_backward(Square root_slope, Square slope, const Power& power, Square root,
                        double exponent) const {
    const Index k = root.size;
    double exponent_slope = 0;
    for (Index i = 0; i < k; ++i) exponent_slope += slope[i][i] * power.powers[i] * power.logs[i];
    across(k,
           [&](Index j) { store(rates_ + j, exponent * load(power.powers + j) / load(power.values + j)); });
    across(k, [&](Index j) {
      const Doubles values = load(power.values + j), powers = load(power.powers + j), near = kTie * values;
      for (Index i = 0; i < k; ++i) {
        const Doubles gap = values - power.values[i];
        const Doubles weight = (gap < near) & (gap > -near) ? (load(rates_ + j) + rates_[i]) / 2
                                                            : (powers - power.powers[i]) / gap;
        store(slope[i] + j, weight * load(slope[i] + j));
      }
    });
    multiply(one_, power.vectors, root);
    multiply(two_, slope, one_);
    multiply(root_slope, power.vectors.transposed(), two_, 2, true);
    return exponent_slope;
  }

  // The log density of the entries of `returns` that are not NaN. Adds to the root's slope.
  double observe(Square slope, Square root, const double* returns) const {
    const Index k = root.size;
    Index seen = 0;
    for (Index i = 0; i < k; ++i) {
      const bool present = returns[i] == returns[i];
      filled_[i] = present ? returns[i] : 0;
      seen += present;
    }
    if (seen == 0) return 0;
    combine_rows(whitened_, filled_, root);
    const double marginal = seen < k ? marginalise(slope, root, returns) : 0;
    for (Index i = 0; i < k; ++i) add_scaled(slope[i], -filled_[i], whitened_, k);
    for (Index i = 0; i < k; ++i) slope[i][i] += 1 / root[i][i];
    return marginal + log_diagonal(root) - (dot(whitened_, whitened_, k) + seen * kLogTwoPi) / 2;
  }

 private:
  // Closer than this, the mean of two derivatives is more exact than the quotient. Either errs by 1e-11.
  static constexpr double kTie = 1e-5;

  // p(seen) = p(seen, gaps) / p(gaps | seen), at the gaps' conditional mean. This puts that mean in place and
  // deals with the denominator, whose precision is the gaps' block of the whole one.
  double marginalise(Square slope, Square root, const double* returns) const {
    const Index k = root.size;
    const auto gap = [returns](Index i) { return returns[i] != returns[i]; };
    fill(one_, [&](Index i, Index j) { return gap(i) && gap(j) ? dot(root[i], root[j], k) : i == j; });
    factorise(one_);
    const double log_density = -log_diagonal(one_);
    invert_lower(two_, one_.transposed());
    for (Index i = 0; i < k; ++i) two_[i][i] *= gap(i);
    multiply(one_, two_, root);
    multiply(three_, two_.transposed(), one_);
    for (Index i = 0; i < k; ++i) {
      filled_[i] -= dot(three_[i], whitened_, k);
      add_scaled(slope[i], -1, three_[i], k);
    }
    combine_rows(whitened_, filled_, root);
    return log_density;
  }

  SpectrumSolver solver_;
  Square one_, two_, three_;
  double *filled_, *whitened_, *rates_;
};

// The static parameters, and the slopes that the forms add up for them.
struct WishartStatics {
  Square root, root_slope;  // H / sqrt(dof)
  double persistence = 0, persistence_slope = 0, dof = 0, dof_slope = 0;

  explicit WishartStatics(SquareCarver& carver) : root(carver.square()), root_slope(carver.square()) {}

  // Half the square of a Bartlett factor's i-th diagonal entry is gamma with this shape.
  double shape(Index i) const { return (dof - i) / 2; }
};

}  // namespace gvassm::GVASSM_TARGET
